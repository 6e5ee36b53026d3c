"""Draws small tasks from every combination of parts, and checks what must hold for all of them.

Nothing beats the bound. A mirrored task gives the same area. Where all is Gaussian and known,
the Hotelling observer is ideal. The bound fails its calibration checks in about 1 run of 200.
"""

import argparse
import contextlib
import io
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import eroc_lightning as eroc
from eroc_lightning.analysis.calibration import calibration
from eroc_lightning.analysis.comparison import compare
from eroc_lightning.analysis.ratings import Ratings

STANDARD_ERRORS = 4  # so that some hundreds of draws raise no false alarm
FREQUENCY = np.linspace(0, 0.72, 60)
PATCH = np.outer([0.2, 0.7, 1, 0.6, 0.3], [0.1, 0.9, 1, 0.4, 0.0])


@dataclass(frozen=True)
class Draw:
    shape: tuple
    operator: str
    coils: int
    noise: str
    background: str
    signal: str
    unknown: str
    stage: str
    utility: str
    seed: int

    @classmethod
    def random(cls, seed: int) -> "Draw":
        rng = np.random.default_rng([20, seed])

        def pick(*choices: Any) -> Any:
            return choices[rng.integers(len(choices))]

        operator = pick("none", "mtf", "mri", "mri", "ct")
        background = pick(*["known", "power law"] * 2, "lumpy")  # chains cost ten times the rest
        noises = ["white"] + ["ramp", "low-pass"] * (operator != "mri")
        noises += ["poisson"] * 2 * (operator != "mri" and background != "power law")
        stages = {"mri": ("real", "magnitude", "own"), "ct": ("fbp",)}.get(
            operator, ("smooth", "clip")
        )
        unknown = pick("nothing", "nothing", "location", "location", "amplitude", "width")
        draw = cls(
            shape=tuple(int(side) for side in rng.integers(11, 21, 2)),
            operator=operator,
            coils=pick(0, 1, 3) if operator == "mri" else 0,
            noise=pick(*noises),
            background=background,
            signal=pick("gaussian", "dark", "disk", "patch"),
            unknown=unknown,
            stage=pick("none", pick(*stages)),
            utility="one"
            if unknown == "nothing"
            else pick("one", "l1", "quadratic", "gaussian", "hit"),
            seed=seed,
        )
        if rng.random() < 0.3:
            turns = unknown != "nothing" and pick(True, False)
            draw = replace(draw, signal="custom", unknown="angle" if turns else unknown)
        return draw


def comma(x: Any, y: Any, width: Any, angle: Any, side: Any) -> torch.Tensor:
    """A spot with a faint one beside it. A `side` of −1 mirrors it."""
    tail = (x * side - 2 * angle.cos()) ** 2 + (y - 2 * angle.sin()) ** 2
    return torch.exp(-(x**2 + y**2) / (2 * width**2)) + 0.7 * torch.exp(-tail / 2)


def build(
    draw: Draw, amplitude: float, mirrored: bool = False
) -> tuple[eroc.SimulatedTask, eroc.Utility]:
    """The task and the utility. Their mirror image has x reversed in every part."""
    rng, (rows, columns) = np.random.default_rng([21, draw.seed]), draw.shape
    x, y = rng.uniform(0.15, 0.85, 2) * (columns, rows)
    location = (columns - x if mirrored else x, y)
    width = rng.uniform(0.8, 1.3) if draw.signal == "patch" else rng.uniform(1, 2.2)
    amplitude = -amplitude if draw.signal == "dark" else amplitude
    if draw.unknown == "location":
        location = (eroc.Uniform(1, columns - 1), eroc.Uniform(2, rows - 2))
    elif draw.unknown == "amplitude":
        amplitude = eroc.Uniform(*sorted([0.4 * amplitude, 1.6 * amplitude]))
    elif draw.unknown == "width":
        width = eroc.Uniform(0.7 * width, 1.5 * width)
    if draw.signal == "patch":
        signal = eroc.PatchSignal(PATCH[:, ::-1] if mirrored else PATCH, amplitude, location, width)
    elif draw.signal == "custom":
        angle = eroc.Circular(0, 2 * np.pi) if draw.unknown == "angle" else 1
        shape = {"width": width, "angle": angle, "side": -1 if mirrored else 1}
        signal = eroc.CustomSignal(comma, amplitude, location, **shape)
    else:
        kind = eroc.DiskSignal if draw.signal == "disk" else eroc.GaussianSignal
        signal = kind(amplitude, width, location)
    backgrounds = {
        "known": eroc.KnownBackground(rng.uniform(0, 3)),
        "power law": eroc.PowerLawBackground(rng.uniform(1.5, 3.5), rng.uniform(0.5, 4), 5),
        "lumpy": eroc.LumpyBackground(rng.uniform(1, 3), rng.uniform(1, 3), rng.uniform(2, 4)),
    }
    level = 6 if draw.operator == "ct" else 1
    ramp = 8 * (0.003 + FREQUENCY) * np.exp(-6 * FREQUENCY**2)
    low_pass = 0.3 + 4 * np.exp(-((FREQUENCY / 0.15) ** 2))
    noises = {
        "white": eroc.GaussianNoise(level**0.5),
        "ramp": eroc.CorrelatedNoise(eroc.RadialTable(FREQUENCY, level * ramp, "pixel")),
        "low-pass": eroc.CorrelatedNoise(eroc.RadialTable(FREQUENCY, level * low_pass, "pixel")),
        "poisson": eroc.PoissonNoise(10, 15 * level),
    }
    stages = {
        "none": None,
        "real": eroc.ZeroFilled("real"),
        "magnitude": eroc.ZeroFilled("magnitude"),
        "own": sum_of_coils,
        "fbp": eroc.Fbp("hann"),
        "smooth": partial(gaussian_filter, sigma=0.8),
        "clip": partial(np.minimum, 7),
    }
    task = eroc.SimulatedTask(
        eroc.System(draw.shape, 1, rng.choice([0, 0.7])),
        signal,
        backgrounds[draw.background],
        noises[draw.noise],
        stages[draw.stage],
        operator=_operator(draw, rng, mirrored),
    )
    spread = max([prior.std for prior in signal.priors.values()], default=1)
    utilities = {
        "one": eroc.UnitUtility(),
        "l1": eroc.L1Utility(2 * spread),
        "quadratic": eroc.QuadraticUtility(3 * spread**2),
        "gaussian": eroc.GaussianUtility(spread * rng.choice([0.1, 0.5])),
        "hit": eroc.HitUtility(spread * rng.choice([0.1, 0.5, 2.5])),
    }
    return task, utilities[draw.utility]


def sum_of_coils(data: np.ndarray) -> np.ndarray:
    images = np.fft.ifft2(np.fft.ifftshift(data, (-2, -1)), norm="ortho")
    return images.reshape(-1, *images.shape[-2:]).sum(0).real


def _operator(draw: Draw, rng: np.random.Generator, mirrored: bool) -> Any:
    if draw.operator == "mtf":
        return eroc.Mtf(eroc.RadialTable(FREQUENCY, np.exp(-8 * FREQUENCY**2), "pixel"))
    if draw.operator != "mri":
        return eroc.Ct(int(rng.integers(4, 13))) if draw.operator == "ct" else None
    y, x = np.meshgrid(*((np.arange(n) + 0.5) / n for n in draw.shape), indexing="ij")
    coils = np.array(
        [
            (1 + ((x - 0.5 - 0.6 * np.cos(a)) ** 2 + (y - 0.5 - 0.6 * np.sin(a)) ** 2) / 0.4)
            ** -1.5
            * np.exp(1j * (a + 2 * x * np.cos(a) + y))
            for a in rng.uniform(0, 2 * np.pi, draw.coils)
        ]
    )
    mask = rng.random(draw.shape[1]) < rng.choice([0.4, 1])
    mask[[0, 1, -1]] = True
    if mirrored:
        mask, coils = np.roll(mask[::-1], 1), coils[..., ::-1].copy()
    return eroc.Mri(
        np.fft.fftshift(mask), coils=coils if draw.coils else None, mask_order="centred"
    )


def mirror_image(draw: Draw, raw: torch.Tensor) -> torch.Tensor:
    """The data that the mirrored task would have measured."""
    if draw.operator == "mri":
        images = torch.fft.ifft2(torch.fft.ifftshift(raw, (-2, -1))).flip(-1)
        return torch.fft.fftshift(torch.fft.fft2(images), (-2, -1))
    if draw.operator == "ct":  # the view at φ becomes that at π − φ
        return torch.cat([raw[:, :1].flip(2), raw[:, 1:].flip(1)], 1)
    return raw.flip(-1)


def examine(draw: Draw, count: int = 400) -> tuple[list[str], bool]:
    """The invariants that this draw breaks, and whether its bound passed calibration."""
    trial, _ = build(draw, 1.0)
    typical = trial.signal.render(trial.system, trial.signal.sample(8, np.random.default_rng(0)))
    d_prime = trial.information(typical.double()).mean().sqrt().item()
    amplitude = min((3 if draw.unknown == "location" else 1.8) / d_prime, 8)
    task, utility = build(draw, amplitude)
    chained = draw.background == "lumpy"
    count = count // 4 if chained else count
    cases = task.draw(count, count, np.random.default_rng([22, draw.seed]), "test")
    lab = eroc.Lab(task, utility, sampler=eroc.Sampler(retries=1))
    seen = {"bound": eroc.Mcmc(lab)(cases.origin.raw)}
    makers = {
        "npw": eroc.Npw,
        "hotelling": partial(eroc.CenteredSlo, samples=2000),
        "cho": eroc.Cho,
    }
    seen |= {name: make(lab)(cases.images) for name, make in makers.items()}
    # Reordering a sinogram's views does not keep noise that is correlated between them.
    if draw.operator != "ct" or draw.noise in ("white", "poisson"):
        other = eroc.Mcmc(replace(lab, task=build(draw, amplitude, mirrored=True)[0]))
        seen["mirrored"] = other(mirror_image(draw, cases.origin.raw))
        if draw.unknown == "location":
            seen["mirrored"].estimate[:, 0] = draw.shape[1] - seen["mirrored"].estimate[:, 0]
    present = cases.present.numpy()
    earned = {
        n: lab.utility(s.estimate.double(), cases.theta.double()).numpy() for n, s in seen.items()
    }
    ratings = {n: Ratings.of(s.rating.numpy(), present, earned[n]) for n, s in seen.items()}
    broken = []
    for gap in compare(ratings)["differences"][: len(seen) - 1]:
        name, lead = gap["b"], gap["difference"]
        allowed = STANDARD_ERRORS * gap["se"] + 0.002
        gaussian = not chained and draw.noise != "poisson"
        ideal = (
            name == "hotelling" and gaussian and (draw.unknown, draw.stage) == ("nothing", "none")
        )
        if (
            lead < -allowed
            or (name == "mirrored" and lead > allowed)
            or (ideal and abs(lead) > 1e-4)
        ):
            broken.append(f"bound less {name} is {lead:+.4f} ± {gap['se']:.4f}")
    columns = {n: getattr(seen["bound"], n).numpy() for n in ("log_lambda", "expected_utility")}
    checks = calibration(replace(ratings["bound"], columns=columns))
    return broken, all(check["passed"] for check in checks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    options, faults, alarms = parser.parse_args(), 0, 0
    for seed in range(options.first, options.first + options.draws):
        with contextlib.redirect_stderr(io.StringIO()):
            try:
                broken, calibrated = examine(draw := Draw.random(seed))
            except Exception as error:
                broken, calibrated = [repr(error)], True
        faults, alarms = faults + bool(broken), alarms + (not calibrated)
        if broken or not calibrated:
            print(draw, *broken, *["failed calibration"] * (not calibrated), sep="\n  ", flush=True)
    print(f"{options.draws} draws: {faults} broke an invariant, and {alarms} failed calibration")


if __name__ == "__main__":
    main()
