"""Plain descriptions of a task's parts, by which checkpoints and caches are matched to it."""

import functools
import inspect
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eroc_lightning.moved import released_name
from eroc_lightning.storage import content_key


def describe(value: Any, depth: int = 8) -> Any:
    """JSON-like data that is equal for equal settings, whatever the process or the machine.

    An object stands for its class's name and public attributes, or for what its `identity()`
    returns. Arrays and weights stand for a digest of their values.
    """

    def inner(part: Any) -> Any:
        return describe(part, depth - 1)

    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, str | Path):
        return str(value)
    if isinstance(value, torch.Tensor):
        wide = torch.complex128 if value.is_complex() else torch.float64
        return content_key(value.detach().cpu().to(wide).numpy())
    if isinstance(value, np.ndarray):
        return content_key(value)
    if inspect.ismethod(value) and depth > 0:
        return [value.__name__, inner(value.__self__)]
    if inspect.isroutine(value) or inspect.isclass(value):
        return f"{released_name(getattr(value, '__module__', ''))}.{value.__qualname__}"
    if depth == 0:
        return type(value).__name__
    if isinstance(value, list | tuple):
        return [inner(part) for part in value]
    if isinstance(value, dict):
        return {str(name): inner(part) for name, part in value.items()}
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, torch.nn.Module):
        return inner([repr(value), content_key(inner(value.state_dict()))])
    if callable(getattr(value, "identity", None)):
        return inner(value.identity())
    public = {name: part for name, part in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    return {"class": type(value).__name__, **inner(public)}


def describe_whole(value: Any) -> Any:
    """As `describe`, which knows a torch module by its layers and weights alone, as the first
    checkpoints did; this adds the public attributes of the module and of those inside it."""
    if not isinstance(value, torch.nn.Module):
        return describe(value)
    attributes = [
        {name: part for name, part in vars(module).items() if name[0] != "_" and name != "training"}
        for module in value.modules()
    ]
    return describe([value, attributes])


def differences(ours: Any, theirs: Any, path: str) -> list[str]:
    """The places where two descriptions differ, each as "path (theirs, not ours)"."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        if ours.get("class") != theirs.get("class"):
            return differences(ours.get("class"), theirs.get("class"), path)
        names = dict.fromkeys([*ours, *theirs])
        return [d for n in names for d in differences(ours.get(n), theirs.get(n), f"{path}.{n}")]
    return [] if ours == theirs else [f"{path} ({theirs}, not {ours})".replace(".parameters", "")]
