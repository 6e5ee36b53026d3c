"""Turns checkpoints of formats 1 to 3 into today's."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from eroc_lightning.learning.recipes import RECIPES
from eroc_lightning.legacy.identity import Translator
from eroc_lightning.legacy.networks import ResidualMultiTask, ResidualPosterior

_PLAIN = replace(RECIPES["refined"], average=False, most_steps=None)
OLD_RECIPES = {
    "residual posterior": replace(_PLAIN, network=ResidualPosterior),
    "residual multitask": replace(_PLAIN, network=ResidualMultiTask),
}
_PROTOCOL = ("seed", "network", "steps", "batch_size", "learning_rate", "pool")


def upgraded(
    checkpoint: dict[str, Any], task: Any, translator: Translator | None
) -> dict[str, Any]:
    if checkpoint["format"] > 3:
        return checkpoint
    # Formats 1 and 2 have no digests of code, and record only the first settings of the protocol.
    new: Any = {"python": None, "seed": 0, "design": _design(checkpoint)} | checkpoint
    if isinstance(new.get("protocol"), list):
        new["protocol"] = dict(zip(_PROTOCOL, new["protocol"], strict=True))
    if new["design"] != "paper" and (states := new.get("optimizer_states")):
        new["optimizer_states"] = [*states[:-2], {"parts": states[-2:]}]  # Muon's and Adam's
    return (translator or Translator(task=task))(new)


def _design(checkpoint: dict[str, Any]) -> str:
    kind = checkpoint["kind"]
    if kind == "multitask" and checkpoint["architecture"]["kind"] == "paper":
        return "paper"
    if checkpoint["format"] == 1:
        return f"residual {kind}"
    if kind == "posterior":
        return kind
    return "refined" if "steps_before" in checkpoint else "compact"


def holds_earlier_format(folder: Path) -> bool:
    """Whether a lab's folder has a checkpoint that began as format 1 or 2.

    A damaged one is refused later.
    """
    for path in (*folder.glob("checkpoints/*.ckpt"), *folder.glob("raw/checkpoints/*.ckpt")):
        with suppress(Exception):
            if not torch.load(path, map_location="meta", weights_only=True).get("python"):
                return True
    return False
