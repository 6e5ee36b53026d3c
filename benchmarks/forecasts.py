"""How good each stage's forecast is, once a tenth of the stage has run, on five studies.

Each figure is the time left that the bar showed, over the time that was really left.
"""

import time

import torch

import eroc_lightning as eroc
from eroc_lightning import progress

STUDIES = {
    "paper": (1000, []),
    "Poisson": (100, ["noise=poisson"]),
    "MRI": (200, ["operator=mri"]),
    "12 lumps": (100, ["task.background.mean_count=12", "trainer.max_steps=300"]),
    "wide signal": (200, ["task.signal.width=5", "task.signal.amplitude=3"]),
}
shown: dict[object, list[tuple[float, float]]] = {}


def record(bar: progress._Bar, n: float = 1) -> None:
    update(bar, n)
    state = bar.format_dict
    rate = state["rate"] or (state["n"] - state["initial"]) / state["elapsed"]
    left = (state["total"] - state["n"]) / rate if rate else 0
    shown.setdefault((bar.desc, bar.start_t), []).append((time.time() - bar.start_t, left))


if __name__ == "__main__":
    update, progress._Bar.update = progress._Bar.update, record
    torch.set_num_threads(2)
    for name, (size, settings) in STUDIES.items():
        shown.clear()
        lab = eroc.load_lab("task=lumpy", "utility=l1", *settings)
        trains = any("max_steps" in setting for setting in settings)
        observers = {"mcmc": eroc.Mcmc} | ({"sub_ideal": eroc.SubIdeal} if trains else {})
        eroc.Study(lab, observers, size, bracket=eroc.Bracket(100, 0.04)).run()
        for (stage, _), course in shown.items():
            if (whole := course[-1][0]) > 5:
                spent, left = next(point for point in course if point[0] >= whole / 10)
                print(f"{name}, {stage}: {whole:.0f} s, {left / (whole - spent):.2f}", flush=True)
