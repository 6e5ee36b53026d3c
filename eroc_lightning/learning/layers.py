"""Building blocks of the compact networks: fixed matched filters, then learned layers."""

import math
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.spectrum import cosine_bases, mean_and_power
from eroc_lightning.inference.templates import Templates
from eroc_lightning.measurement.axes import PerAxis, transformed
from eroc_lightning.measurement.system import System, bell
from eroc_lightning.objects.signals import Signal
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.fitted import MovedBack
from eroc_lightning.units import wrapped

SAMPLES_PER_PATCH = 4
_PATCH_IN_SIGNAL_EXTENTS = 2.6
_CALIBRATION_IMAGES = 4000


class Filtered(NamedTuple):
    """`maps` (N, channels, h, w) cover the image; `correlation` (N, V, Y, X) covers the grid."""

    maps: Tensor
    correlation: Tensor


def channel_deviations(maps: Tensor) -> Tensor:
    """The standard deviation (channels, 1, 1) of each channel of maps (N, channels, h, w)."""
    return maps.std((0, *range(2, maps.ndim)), keepdim=True)[0]


def to_patches(maps: Tensor, patch: tuple[int, ...]) -> Tensor:
    """Move each patch's samples into the channels, as `pixel_unshuffle` does on two axes.

    The result has its channels last in memory, where convolutions are fastest.
    """
    sides = [n for size, p in zip(maps.shape[2:], patch, strict=True) for n in (size // p, p)]
    cut = maps.view(*maps.shape[:2], *sides)
    channels_last = cut.permute(0, *range(2, cut.ndim, 2), *range(1, cut.ndim, 2))
    return channels_last.flatten(1 + len(patch)).contiguous().movedim(-1, 1)


def from_patches(features: Tensor, patch: tuple[int, ...]) -> Tensor:
    """The inverse of `to_patches`."""
    cut, axes = features.unflatten(1, (-1, *patch)), len(patch)
    order = [place for axis in range(2, 2 + axes) for place in (axis + axes, axis)]
    sides = [size * p for size, p in zip(features.shape[2:], patch, strict=True)]
    return cut.permute(0, 1, *order).reshape(*cut.shape[:2], *sides)


class MatchedFilters(nn.Module):
    """c(θ) = sᵀK⁻¹(g − ḡ) and e(θ) = sᵀK⁻¹s, with K diagonal in the cosine basis.

    These give log Λ(g | θ) = A·c − A²·e / 2 for a Gaussian background, so a network starts as
    a good linear observer and learns only what is not Gaussian. All lengths follow the signal's
    size and all scales follow the images, so nothing is tied to one task.
    """

    mean: Tensor
    gain: Tensor
    energy: Tensor
    scale: Tensor

    def __init__(self, task: Task, grid: Grid, signal: Signal | None = None) -> None:
        """Of the task's signal, or of the `signal` that is its rival. Both get the same samples."""
        super().__init__()
        signal, system = signal or task.signal, task.system
        self.patch = tuple(SAMPLES_PER_PATCH if size > 1 else 1 for size in system.shape)
        """How many of the maps' samples make one patch, along each axis."""
        self.kernel = tuple(3 if size > 1 else 1 for size in system.shape)
        """The patches that a convolution spans."""
        self.nodes = _few_shapes(signal)
        self.shapes = math.prod(map(len, self.nodes.values()))
        """How many of the signal's shapes have maps. Those between them are interpolated."""
        typical = min(own.extents(system, own.widths(system).typical) for own in task.signals)
        blur = []
        for axis, (name, size) in enumerate(zip(system.axes, system.shape, strict=True)):
            patch = max(_PATCH_IN_SIGNAL_EXTENTS * typical[axis], SAMPLES_PER_PATCH)
            samples = self.patch[axis] * max(1, math.ceil(size / patch - 0.2))
            self.nodes[name] = (torch.arange(samples) + 0.5) * size / samples
            offsets = system.offsets(axis, self.nodes[name])[None, None]
            blur.append(bell(offsets, (0.6 * size / samples) ** 2))
        bases = cosine_bases(system.shape)
        self.blur, self.plain = Templates(*blur), _probes(signal, system, self.nodes)
        self.white = self.plain.in_basis(*bases)
        self.on_grid = Templates.at(signal, system, grid.nodes).in_basis(*bases)
        self.channels = 2 * self.shapes + 1
        self.bases, self.moved_back = PerAxis(*bases), MovedBack.of(task)
        self.register_buffer("mean", torch.zeros(system.shape, dtype=torch.float64))
        self.register_buffer("gain", torch.ones(system.shape))
        self.register_buffer("energy", torch.ones(grid.shape[1:]))
        self.register_buffer("scale", torch.ones(self.channels, *[1] * len(system.shape)))

    def calibrate(self, task: Task, seed: int) -> None:
        """Measure the mean, the power spectrum and the maps' scales on training images."""
        self.mean, power = mean_and_power(task.examples(_CALIBRATION_IMAGES, seed))
        passed = task.transfer(seed)
        self.gain = passed / power
        self.energy = self.on_grid.energy(passed.square() / power)
        maps = torch.cat([self(images).maps for images in task.examples(256, seed)])
        self.scale = self.scale * channel_deviations(maps).clamp(min=1e-30)

    def forward(self, images: Tensor) -> Filtered:
        centred = self.moved_back((images - self.mean.to(images.dtype)).float())
        whitened = transformed(centred, self.bases.each) * self.gain
        maps = [
            self.white.correlate(whitened),
            self.plain.correlate(centred),
            self.blur.correlate(centred),
        ]
        return Filtered(torch.cat(maps, 1) / self.scale, self.on_grid.correlate(whitened))


def _few_shapes(signal: Signal) -> dict[str, Tensor]:
    """Nodes for each parameter of the shape. A circle needs more, and its ends are one node."""
    random = [name for name in signal.shape_names if name in signal.names]
    nodes = {name: torch.tensor([signal.parameters[name].mean]) for name in signal.shape_names}
    for name in random:
        count, (low, high) = max(2, 5 - len(random)), signal.priors[name].bounds
        if high - low >= (period := signal.periods.get(name, math.inf)):
            nodes[name] = low + torch.arange(count + 2) * period / (count + 2)
        else:
            nodes[name] = torch.linspace(low, high, count)
    return nodes


def _probes(signal: Signal, system: System, nodes: dict[str, Tensor]) -> Templates:
    """Where only its width varies, Gaussians of the signal's extent stand in: one term each."""
    if not signal.width_alone:
        return Templates.at(signal, system, nodes)
    extents = torch.tensor([signal.extents(system, width) for width in nodes["width"].tolist()])
    variances = extents.clamp(min=0.5).T[..., None, None, None] ** 2
    offsets = (system.offsets(axis, nodes[name]) for axis, name in enumerate(system.axes))
    return Templates(*map(bell, offsets, variances))


class Conv(nn.Module):
    """A convolution whose weight is a matrix, as the Muon optimizer requires.

    `size` is the kernel's side along each axis, or one side for both of an image's.
    """

    def __init__(
        self, inputs: int, outputs: int, size: int | tuple[int, ...], gain: float = 1.0
    ) -> None:
        super().__init__()
        self.size = (size, size) if isinstance(size, int) else size
        fan_in = inputs * math.prod(self.size)
        self.matrix = nn.Parameter(torch.randn(outputs, fan_in) * gain / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, features: Tensor) -> Tensor:
        weight = self.matrix.view(len(self.matrix), *self.size, -1).movedim(-1, 1)
        padding = [side // 2 for side in self.size]
        if len(padding) == 2:
            return F.conv2d(features, weight, self.bias, padding=padding)
        if features.shape[2] < self.size[0]:
            # In bfloat16, torch's own padding of so few slices leaves memory unwritten.
            features, padding[0] = F.pad(features, [0, 0, 0, 0, padding[0], padding[0]]), 0
        return F.conv3d(features, weight, self.bias, padding=padding)


class Gated(nn.Module):
    """x + mix(SiLU(Conv3×3(tell(y))) · gate(y)), for y = LayerNorm(x) and 1×1 maps otherwise.

    Neighbouring patches exchange only a few channels, which makes depth cheap. The product lets
    what is known of the background choose how the image is filtered.
    """

    def __init__(self, channels: int, kernel: tuple[int, ...] = (3, 3)) -> None:
        super().__init__()
        told, hidden = (max(share * channels // 4, min(channels, 16)) for share in (1, 3))
        point = (1,) * len(kernel)
        self.tell, self.spread = Conv(channels, told, point), Conv(told, hidden, kernel)
        self.gate, self.mix = Conv(channels, hidden, point), Conv(hidden, channels, point, gain=0.3)

    def forward(self, features: Tensor) -> Tensor:
        even = F.layer_norm(features.movedim(1, -1), features.shape[1:2]).movedim(-1, 1)
        return features + self.mix(F.silu(self.spread(self.tell(even))) * self.gate(even))


def gated_layers(channels: int, layers: int, kernel: tuple[int, ...] = (3, 3)) -> list[nn.Module]:
    """A layer is two gated units, with fewer weights than one full 3 × 3 convolution."""
    return [Gated(channels, kernel) for _ in range(2 * layers)]


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16. Emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # torch 2.9 has no public way to ask either question. Should these go, float32 is always right.
    with suppress(AttributeError):
        native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
        # oneDNN, which runs the convolutions, may be absent or limited to older instructions.
        mkldnn = native and torch.backends.mkldnn.is_available()
        return mkldnn and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return False


def interpolation(source: Tensor, target: Tensor) -> Tensor:
    """The matrix (target, source) of linear interpolation between evenly spaced nodes."""
    if len(source) == 1:
        return target.new_ones(len(target), 1)
    position = ((target - source[0]) / (source[1] - source[0])).clamp(0, len(source) - 1)
    nodes = torch.arange(len(source), device=source.device)
    return (1 - (position[:, None] - nodes).abs()).clamp(min=0)


class Head(nn.Module):
    """Turns patch features (N, C, h/4, w/4) into `count` maps (N, count, shapes, h, w), from 0."""

    def __init__(self, channels: int, count: int, front: MatchedFilters, gain: float = 1) -> None:
        super().__init__()
        self.shape, self.patch = (count, front.shapes), front.patch
        self.gain = gain * channels**-0.5
        layer = nn.Conv2d if len(self.patch) == 2 else nn.Conv3d
        self.linear = layer(channels, count * front.shapes * math.prod(self.patch), 1)
        for parameter in self.linear.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        maps = from_patches(self.linear(features), self.patch)
        return maps.float().unflatten(1, self.shape) * self.gain


class ToGrid(nn.Module):
    """Resamples maps (..., shapes, h, w) onto the grid's nodes (..., V, Y, X)."""

    def __init__(self, front: MatchedFilters, grid: Grid) -> None:
        super().__init__()
        each = []
        for name in grid.axes[1:]:
            source, target, period = front.nodes[name], grid.nodes[name], grid.periods.get(name)
            low, high = grid.bounds[name]
            if period and high - low >= period and name in grid.shapes:
                distance = wrapped(target[:, None] - source, period).abs() * len(source) / period
                each.append((1 - distance).clamp(min=0))
            else:
                each.append(interpolation(source, target).contiguous())
        shapes = reduce(torch.kron, each[: len(grid.shapes)], torch.ones(1, 1))
        self.matrices = PerAxis(shapes, *each[len(grid.shapes) :])

    def forward(self, maps: Tensor) -> Tensor:
        shapes, *places = self.matrices.each
        for axis, matrix in enumerate(reversed(places), 1):
            maps = (maps.transpose(-axis, -1) @ matrix.T).transpose(-axis, -1)
        if shapes.shape == (1, 1):
            return maps
        resampled = torch.einsum("vk,...kp->...vp", shapes, maps.flatten(-len(places)))
        return resampled.unflatten(-1, maps.shape[-len(places) :])
