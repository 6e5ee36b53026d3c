"""Simulated forced-choice studies: how often the 90% intervals cover the truth.

Give a number of studies for each design, or leave it at 1000.
"""

import sys
from typing import Any

import numpy as np

import eroc_lightning as eroc
from eroc_lightning.analysis.areas import d_prime_of

DESIGNS: dict[str, dict[str, Any]] = {
    "5 readers, 100 cases": {},
    "the same, equal modalities": {"shares": (0.8, 0.8)},
    "2 readers": {"readers": 2},
    "3 readers who differ widely": {"readers": 3, "spread": 0.4},
    "10 readers, 30 cases": {"readers": 10, "cases": 30},
    "a third of the trials missing": {"gaps": 1 / 3},
    "4 readers who share no case": {"readers": 4, "cases": 160, "blocks": 4},
    "new cases in each modality": {"paired": False},
    "20 patients with 5 cases each": {"slices": 5},
    "shares of 0.95 and 0.99": {"shares": (0.95, 0.99), "readers": 4, "cases": 50},
    "shares of 0.99 and 0.999": {"shares": (0.99, 0.999), "readers": 4, "cases": 50},
    "shares of 0.02 and 0.1": {"shares": (0.02, 0.1)},
    "0.95 and 0.99, readers who differ widely": {"shares": (0.95, 0.99), "spread": 0.4},
    "one reader, 100 cases": {"readers": 1},
    "one reader, 20 cases": {"readers": 1, "cases": 20},
    "one reader, 0.95 and 0.995": {"readers": 1, "cases": 40, "shares": (0.95, 0.995)},
}


def trials(
    rng: np.random.Generator,
    shares: tuple[float, float] = (0.75, 0.85),
    readers: int = 5,
    cases: int = 100,
    spread: float = 0.15,
    gaps: float = 0.0,
    blocks: int = 1,
    slices: int = 1,
    paired: bool = True,
) -> dict[str, np.ndarray]:
    """An answer is right if a sum of Gaussian effects is positive. `shares` are the population's.

    `spread` is the standard deviation of readers, and of modality × reader. One reader is fixed.
    """
    modality, reader, case = np.indices((2, readers, cases))
    case, spread = case + cases * modality * (not paired), spread * (readers > 1)

    def effect(*index: np.ndarray) -> np.ndarray:
        return rng.normal(size=[own.max() + 1 for own in index])[index]

    images = (effect(case // slices) + effect(case)) * 0.15**0.5 + effect(modality, case) * 0.2**0.5
    reading = effect(reader, case) * 0.2**0.5 + effect(modality, reader, case) * 0.3**0.5
    skill = spread * (effect(reader) + effect(modality, reader))
    mean = np.array([d_prime_of(share) for share in shares]) * (0.5 + spread**2) ** 0.5
    seen = (case % blocks == reader % blocks) & (rng.random(case.shape) >= gaps)
    columns = {"correct": mean[modality] + skill + images + reading > 0, "case": case}
    columns |= {"reader": reader, "modality": modality, "group": case // slices}
    return {name: values[seen] for name, values in columns.items()}


def coverage(count: int, **design: Any) -> np.ndarray:
    """Of the first share, the second and their difference."""
    rng, (a, b) = np.random.default_rng(0), design.get("shares", (0.75, 0.85))
    covered = np.zeros(3)
    for _ in range(count):
        found = eroc.score_choices(alternatives=2, **trials(rng, **design))
        entries = [*found["modalities"].values(), *found["modality_differences"]]
        low, high = np.transpose([entry["ci"] for entry in entries])
        covered += (low <= [a, b, a - b]) & (high >= [a, b, a - b])
    return covered / count


if __name__ == "__main__":
    print("first  second  difference")
    for name, design in DESIGNS.items():
        found = coverage(int(sys.argv[1]) if sys.argv[1:] else 1000, **design)
        print("{:.3f}  {:.3f}   {:.3f}".format(*found), name, flush=True)
