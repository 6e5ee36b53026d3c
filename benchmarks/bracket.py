"""Whether the bracket holds, over many samples of tasks whose ideal area is known with no chain.

Cases are independent, so one long test set is cut into samples. The known area is that of the ideal
observer's own posteriors, on other images.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

import eroc_lightning as eroc
from eroc_lightning.analysis.bracket import Scored, best_possible, scored
from eroc_lightning.analysis.student import critical_value
from eroc_lightning.display.text import table
from eroc_lightning.mcmc.truth import Effort
from eroc_lightning.studies.bracket import Limits
from eroc_lightning.studies.pilot import plan
from eroc_lightning.studies.test_sets import draw_test_set

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from known_answers import KNOWN, UTILITY, guiding  # noqa: E402

COUNTS = {"40 + 40": (40, 40), "40 + 15": (40, 15)}


def margin(area: Scored) -> float:
    return critical_value(0.9, area.df) * area.se


def judge(name: str, samples: int, steps: int, gap: float | None) -> list[list[str]]:
    make, ideal = KNOWN[name]
    lab, size = eroc.Lab(make(), UTILITY, seed=1), 40 * samples
    observer, test = ideal(lab), draw_test_set(lab.task, size, lab.seed)
    other = draw_test_set(lab.task, 3 * size, lab.seed + 1)
    seen = observer(other.images)
    chance = seen.log_lambda.sigmoid().numpy()
    known = best_possible(chance * seen.expected_utility.numpy(), 1 - chance, other.present)

    answers = guiding(lab.task, observer(test.images))
    limits = Limits(lab, eroc.Bracket(size), test, {"": observer}, {"": answers})
    effort, rating, rows = Effort(steps, 1), answers.rating.numpy(), []
    if gap:  # the pilot starts from very short paths, and lengthens them
        settings = eroc.Bracket(budget=0.001, gap=gap)
        effort = Effort(math.inf, plan(lab, settings, 40, [40]).record["budget"])
    paths = limits.paths(effort)
    for length in (2, 8, steps) if not gap else paths.present.shape[1:]:
        q, best, own = limits.along(paths, length)
        for label, (absent, present) in COUNTS.items():
            found = []
            for start in range(0, size, 40):
                i = start + np.r_[:absent, size : size + present]
                lower = scored(rating[i], own[""][i], q[i], test.present[i])
                upper = best_possible(best[i], q[i], test.present[i])
                found.append([lower.value, margin(lower), upper.value, margin(upper)])
            low, below, high, above = np.transpose(found)
            alone = abs(low - known.value) <= below
            both = (low - below <= known.value) & (known.value <= high + above)
            errors = [
                f"{v.mean() - known.value:+.4f} ± {np.hypot(v.std() / samples**0.5, known.se):.4f}"
                for v in (low, high)
            ]
            rows.append(
                [name, label, str(length - 1), *errors, f"{alone.mean():.0%}", f"{both.mean():.0%}"]
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(KNOWN)}; by default all")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--steps", type=int, default=64)
    parser.add_argument("--gap", type=float, help="let a pilot choose the steps, for this gap")
    options = parser.parse_args()
    heading = [
        "task",
        "cases",
        "steps",
        "lower − ideal",
        "upper − ideal",
        "lower covers",
        "both cover",
    ]
    for name in options.names or KNOWN:
        print(
            table([heading, *judge(name, options.samples, options.steps, options.gap)]), flush=True
        )


if __name__ == "__main__":
    main()
