"""Whether something new is worse than a reference by less than a margin."""

import math
from collections.abc import Mapping
from typing import Any

from eroc_lightning.analysis.comparison import listed
from eroc_lightning.analysis.student import upper_tail
from eroc_lightning.errors import SettingError, require_positive


def check_margin(margin: float | None, reference: str | None = None) -> None:
    if margin is not None:
        require_positive(margin=margin)
        if margin >= 1:
            raise SettingError("margin", f"is {margin:g}; give it as an area, such as 0.05")
    elif reference is not None:
        raise SettingError("reference", "needs a margin, such as 0.05")


def non_inferiority(
    results: Mapping[str, Any], margin: float, reference: str | None = None
) -> list[dict[str, Any]]:
    """Each modality, or else each observer, against `reference`, which is the first by default.

    The hypothesis new − reference ≤ −margin is rejected when the interval's lower limit is above
    −margin, so the test is one-sided at (1 − confidence) / 2.
    """
    check_margin(margin)
    study = "modalities" in results
    names = list(results["modalities" if study else "observers"])
    if len(names) < 2:
        raise SettingError("margin", "compares two modalities or observers, and there is only one")
    if (reference := names[0] if reference is None else reference) not in names:
        raise SettingError("reference", f"is {reference!r}; choose from {listed(names, 20)}")
    tests = []
    for entry in results["modality_differences" if study else "differences"]:
        if reference not in (entry["a"], entry["b"]):
            continue
        new, sign = (entry["a"], 1) if entry["b"] == reference else (entry["b"], -1)
        difference, lower, p = sign * entry["difference"], None, None
        if entry["se"]:
            lower = min(sign * limit for limit in entry["ci"])
            p = upper_tail((difference + margin) / entry["se"], entry.get("df") or math.inf)
        tests.append(
            {"new": new, "reference": reference, "margin": margin, "difference": difference}
            | {"lower": lower, "p": p, "alpha": round((1 - results["confidence"]) / 2, 12)}
            | {"non_inferior": None if lower is None else lower > -margin}
        )
    return tests
