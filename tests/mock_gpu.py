"""A mock CUDA device. It computes on the CPU, and remembers which memory is meant to be the GPU's.

It raises where CUDA would, and counts kernel launches and waits for the device. It knows nothing
of time, memory, CUDA's arithmetic, other threads or a second device.
"""

from collections import Counter
from contextlib import contextmanager

import pytest
import pytorch_lightning  # noqa: F401  (it must not see a GPU while it is imported)
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from eroc_lightning import devices

GPU = torch.device("cuda", 0)
MOVES = {"to", "cpu", "cuda", "type_as"}
FROM_HOST = {"tensor", "as_tensor", "new_tensor"}
CUDA = {
    "is_available": True,
    "device_count": 1,
    "current_device": 0,
    "get_device_name": "mock",
    "get_device_capability": (7, 0),
    "is_bf16_supported": False,
    "is_current_stream_capturing": False,
    "get_rng_state_all": [],
    "set_rng_state_all": None,
    "set_device": None,
}


def _tensors(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def _memory(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def on_gpu(*values):
    return any(hasattr(_memory(tensor), "gpu") for tensor in _tensors(values))


def _placed(value, gpu):
    for tensor in _tensors(value) if gpu else ():
        _memory(tensor).gpu = True
    return value


class _Kernels(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts, self.called_on_gpu = counts, False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if torch.is_inference_mode_enabled() and op._can_decompose():
            with self:
                return op.decompose(*args, **kwargs)
        if not on_gpu(args, kwargs):
            # What a function makes from nothing lies where its arguments do.
            return _placed(op(*args, **kwargs), self.called_on_gpu and not _tensors(args, kwargs))
        indexes = name.lstrip("_").startswith(("index_put", "index")) and isinstance(args[1], list)
        operands = [args[0], *args[2:]] if indexes and on_gpu(args[0]) else args
        strays = [t for t in _tensors(operands, kwargs) if t.ndim and not on_gpu(t)]
        if strays and name != "copy_" and torch._C._current_graph_task_id() < 0:
            raise RuntimeError(f"{name} got tensors on the GPU and on the CPU")
        masked = indexes and any(index.dtype == torch.bool for index in _tensors(args[1]))
        sized = torch.Tag.dynamic_output_shape in op.tags and not indexes
        self.counts["waits"] += masked or sized or torch.Tag.data_dependent_output in op.tags
        self.counts["launches"] += not op.is_view
        result = op(*args, **kwargs)
        return result if op._schema.is_mutable else _placed(result, True)


class _Placement(TorchFunctionMode):
    def __init__(self, kernels):
        super().__init__()
        self.kernels, self.counts = kernels, kernels.counts

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        here = bool(args) and isinstance(args[0], torch.Tensor) and on_gpu(args[0])
        if name == "__get__" and here:
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            return answers.get(getattr(function.__self__, "__name__", ""), function(*args))
        if name in MOVES:
            return self._moved(name, here, *args, **kwargs)
        if here and name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read a tensor on the GPU")
        if here and name in ("tolist", "__deepcopy__"):
            self.counts["waits"] += name == "tolist"
            with _disable_current_modes():
                return _placed(function(*args), True)
        there = str(kwargs.get("device")).startswith("cuda") and name != "_parse_to"
        if there:
            kwargs["device"] = "cpu"
        self.kernels.called_on_gpu = here and "device" not in kwargs
        result = function(*args, **kwargs)
        self.kernels.called_on_gpu = False
        if name in FROM_HOST and (there or here and "device" not in kwargs):
            return _placed(result.clone(), True)
        return _placed(result, there)

    def _moved(self, name, here, tensor, *args, copy=False, **kwargs):
        device, dtype = name, None
        if name in ("to", "type_as"):
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            device = GPU if on_gpu(args) else device
        there = here if device is None else str(device).startswith("cuda")
        if there == here:
            return tensor.to(dtype or tensor.dtype, copy=copy)
        self.counts["waits"] += here
        with _disable_current_modes():
            return _placed(tensor.to(dtype or tensor.dtype, copy=True), there)


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        pass


@contextmanager
def mock_gpu():
    """Gives the counts of "launches" and "waits", which grow as the code inside runs."""
    counts, group = Counter(), torch._C._group_tensors_by_device_and_dtype

    def by_device(*arguments):  # optimizers ask C++ where their tensors are
        groups = group(*arguments).items()
        return {(own[0][0][0].device, dtype): own for (_, dtype), own in groups}

    with pytest.MonkeyPatch.context() as patch, _Kernels(counts) as kernels, _Placement(kernels):
        for name, answer in CUDA.items():
            patch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
        patch.setattr(torch, "Generator", _Generator)
        patch.setattr(torch._C, "_group_tensors_by_device_and_dtype", by_device)
        try:
            yield counts
        finally:
            devices.kernel_failure.cache_clear()
