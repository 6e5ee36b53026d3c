"""Plain descriptions of a task's parts, by which checkpoints and caches are matched to it."""

import functools
import inspect
from collections.abc import Collection
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch

from eroc_lightning.hidden import Contents, array_key, is_ours
from eroc_lightning.moved import released_name
from eroc_lightning.storage import content_key


def describe(value: Any, depth: int = 8) -> Any:
    """JSON-like data that is equal for equal settings, whatever the process or the machine.

    An object stands for its class's name and public attributes, or for what its `identity()`
    returns. Arrays and weights stand for a digest of their values. Where that is not all, as with
    a closure or a user's class, the result is {"public": that, "hidden": digests of the rest}.
    """
    untold: list[Any] = []
    return with_hidden(_public(value, depth, untold), untold)


def with_hidden(public: Any, untold: list[Any], known: Collection[Any] = ()) -> Any:
    """A description, with the `Contents` of the objects of which it does not tell all."""
    if not untold:
        return public
    contents = Contents(*known)
    # Digests of digests keep the code of an inner description apart from its values.
    inner = [part["hidden"] for part in untold if _has_hidden(part)]
    values = contents.digest([part for part in untold if not _has_hidden(part)])
    hidden = {
        "values": content_key(values, [digests["values"] for digests in inner]),
        "code": content_key(contents.code, [digests["code"] for digests in inner]),
    }
    return {"public": public, "hidden": hidden}


def _has_hidden(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"public", "hidden"}


def keeping(description: Any, digests: Collection[str] = ()) -> Any:
    """The description with only these hidden `digests`, of "values" and "code"."""
    if _has_hidden(description):
        public, hidden = keeping(description["public"], digests), description["hidden"]
        return {"public": public, "hidden": {n: hidden[n] for n in digests}} if digests else public
    if isinstance(description, dict):
        return {name: keeping(part, digests) for name, part in description.items()}
    if isinstance(description, list):
        return [keeping(part, digests) for part in description]
    return description


def _public(value: Any, depth: int, untold: list[Any]) -> Any:
    """All that checkpoints of formats 1 and 2 know. What it does not do justice joins `untold`."""

    def inner(part: Any) -> Any:
        return _public(part, depth - 1, untold)

    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, str | Path):
        return str(value)
    if isinstance(value, np.ndarray | torch.Tensor):
        if value.ndim > 1 and value.shape[-1] == 1:  # a column has the digest of a row
            untold.append(tuple(value.shape))
        return array_key(value)
    if _has_hidden(value):
        untold.append(value)
        return _public(value["public"], depth, untold)
    if inspect.ismethod(value) and depth > 0:
        return [value.__name__, inner(value.__self__)]
    named = inspect.isroutine(value) or inspect.isclass(value)
    container = type(value) in (list, tuple, dict, functools.partial)
    if depth == 0 or not (container or is_ours(value if named else type(value))):
        untold.append(value)
    if named:
        return f"{released_name(getattr(value, '__module__', ''))}.{value.__qualname__}"
    if depth == 0:
        return type(value).__name__
    if untold and untold[-1] is value:
        untold = []  # its contents hold those of its parts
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
    """As `describe`, whose public part knows a torch module by its layers and weights alone, as
    the first checkpoints did; this adds the public attributes of the module and those inside it."""
    if not isinstance(value, torch.nn.Module):
        return describe(value)
    attributes = [
        {name: part for name, part in vars(module).items() if name[0] != "_" and name != "training"}
        for module in value.modules()
    ]
    return with_hidden(_public([value, attributes], 8, []), [value])


def differences(ours: Any, theirs: Any, path: str) -> list[str]:
    """The places where two descriptions differ, each as "path (theirs, not ours)"."""
    if ours != theirs and (_has_hidden(ours) or _has_hidden(theirs)):
        ours, theirs = (side["public"] if _has_hidden(side) else side for side in (ours, theirs))
        return differences(ours, theirs, path) or [
            f"{path} (other code, or other private or enclosed values)"
        ]
    if isinstance(ours, dict) and isinstance(theirs, dict):
        if ours.get("class") != theirs.get("class"):
            return differences(ours.get("class"), theirs.get("class"), path)
        names = dict.fromkeys([*ours, *theirs])
        return [d for n in names for d in differences(ours.get(n), theirs.get(n), f"{path}.{n}")]
    return [] if ours == theirs else [f"{path} ({theirs}, not {ours})".replace(".parameters", "")]
