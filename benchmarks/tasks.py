"""The family of lumpy tasks on which the chains are judged: a fixed suite, and random draws."""

import math
from typing import Any

import numpy as np
import torch

import eroc_lightning as eroc
from eroc_lightning.measurement.fourier import frequencies

_MTF = eroc.RadialTable(f := np.linspace(0, 0.75, 16), 1 / (1 + (f / 0.12) ** 2), "pixel")
SUITE: dict[str, dict[str, Any]] = {
    "paper": {},
    "wide signal": {"width": 6},
    "low noise": {"sigma": 160},
    "high noise": {"sigma": 640},
    "dark signal": {"amplitude": -6, "width": 4},
    "strong signal": {"amplitude": 12},
    "random size": {"width": (2, 6), "amplitude": (4, 8)},
    "1 lump": {"lumps": 1},
    "20 lumps": {"lumps": 20},
    "narrow lumps": {"lumps": 10, "lump_width": 3.5},
    "Poisson": {"noise": "poisson"},
    "correlated noise": {"noise": "ramp"},
    "MRI": {"operator": "mri"},
    "CT": {"operator": "ct"},
    "MTF": {"operator": "mtf"},
    "50 lumps": {"lumps": 50},
}


def lumpy(
    amplitude: Any = 6,
    width: Any = 3,
    sigma: float = 320,
    lumps: float = 5,
    lump_width: float = 7,
    noise: str = "white",
    operator: str | None = None,
) -> eroc.SimulatedTask:
    """The paper's task, with changes. A pair is a uniform prior."""
    amplitude, width = (eroc.Uniform(*v) if isinstance(v, tuple) else v for v in (amplitude, width))
    shape = torch.fft.fftshift(frequencies((64, 64))).numpy()
    noises = {
        "white": lambda: eroc.GaussianNoise(sigma * (25 if operator == "ct" else 1)),
        "poisson": lambda: eroc.PoissonNoise(0.005 * (320 / sigma) ** 2, 100),
        "ramp": lambda: eroc.CorrelatedNoise(sigma**2 * (0.5 + 12 * shape)),
        "low-pass": lambda: eroc.CorrelatedNoise(
            sigma**2 * (0.2 + 1.5 / (1 + (shape / 0.05) ** 2))
        ),
    }
    operators = {"mri": eroc.Mri(acceleration=4), "ct": eroc.Ct(32), "mtf": eroc.Mtf(_MTF)}
    return eroc.SimulatedTask(
        eroc.System((64, 64), 40, 0.5),
        eroc.GaussianSignal(amplitude, width, eroc.Uniform(16, 48)),
        eroc.LumpyBackground(lumps, 10, lump_width),
        noises[noise](),
        operator=operators.get(operator),
    )


def random_settings(rng: np.random.Generator) -> dict[str, Any]:
    def between(low: float, high: float) -> float:
        return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")

    lump_width, size = between(4, 9), between(4, 12) * rng.choice([1, 1, -1])
    kind = rng.choice(["white"] * 3 + ["poisson", "ramp", "low-pass", "mri", "ct", "mtf"]).item()
    settings = {
        "amplitude": abs(size).item() if kind == "poisson" else size.item(),
        "width": (2, lump_width) if rng.random() < 0.25 else between(2, lump_width),
        "sigma": between(160, 640),
        "lumps": between(1, 20),
        "lump_width": lump_width,
    }
    return settings | {"operator" if kind in ("mri", "ct", "mtf") else "noise": kind}
