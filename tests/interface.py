"""What a release offers to programs and settings, as plain data.

To record a release, unpack it and run this file on its package:

    PYTHONPATH=UNPACKED python tests/interface.py tests/data/interfaces/NAME.json
"""

import ast
import inspect
import json
import re
import sys
from functools import cache
from pathlib import Path

import eroc_lightning

PACKAGE = Path(eroc_lightning.__file__).parent


def arguments(function):
    """Their names in order, as a signature writes them; a trailing = marks a default."""
    names = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(name[0] == "*" for name in names):
            names.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        names.append(stars + p.name + "=" * (p.default is not p.empty))
    return " ".join(name for name in names if name != "self")


@cache
def _declared(kind):
    """What one class defines, with the attributes that its methods give an instance."""
    assigned = {
        node.attr
        for node in ast.walk(ast.parse(inspect.getsource(kind)))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", "") == "self"
    }
    return {*vars(kind), *inspect.get_annotations(kind), *assigned}


def members(kind):
    """Each public method's arguments, and None for each public attribute."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("eroc_lightning")]
    names = {name for base in ours for name in _declared(base)}
    found = {name: getattr(kind, name, None) for name in sorted(names)}
    return {
        name: arguments(value) if inspect.isfunction(value) or inspect.ismethod(value) else None
        for name, value in found.items()
        if name[0] != "_" or name in ("__init__", "__call__")
    }


def exported():
    """The members of each name in `__all__`. A function has `__call__` alone."""
    values = {name: getattr(eroc_lightning, name) for name in eroc_lightning.__all__}
    return {
        name: members(value) if inspect.isclass(value) else {"__call__": arguments(value)}
        for name, value in values.items()
    }


def targets():
    files = (PACKAGE.parent / "conf").rglob("*.yaml")
    text = "\n".join(file.read_text("utf-8") for file in files)
    return sorted(set(re.findall(r"_target_: *([\w.]+)", text)))


def definitions():
    """The dotted name of every public class and function of every module."""
    names = []
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        names += (
            f"{module}.{node.name}"
            for node in ast.parse(file.read_text("utf-8")).body
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name[0] != "_"
        )
    return sorted(names)


if __name__ == "__main__":
    record = {"exported": exported(), "targets": targets(), "definitions": definitions()}
    Path(sys.argv[1]).write_text(json.dumps(record, indent=1) + "\n", "utf-8")
