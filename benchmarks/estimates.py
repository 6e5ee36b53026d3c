"""How often the 90% intervals of bias, RMSE, coverage and a mean over trainings hold the truth."""

import numpy as np
import torch
from scipy.stats import norm

import eroc_lightning as eroc
from eroc_lightning.analysis.estimation import estimation
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.analysis.repeats import pooled
from eroc_lightning.studies.scoring import rate

TRIALS = 2000
rng = np.random.default_rng(1)


def print_rates(title: str, tables: list[Ratings], name: str, truth: dict[str, float]) -> None:
    found = [estimation(table, 0.9)[name] for table in tables]
    rates = {
        k: np.mean([f[k]["ci"][0] <= v <= f[k]["ci"][1] for f in found]) for k, v in truth.items()
    }
    print(f"{title}: " + ", ".join(f"{key} {rate:.1%}" for key, rate in rates.items()))


def known_background() -> None:
    """The paper's BKE task, whose posterior is normal. Samples of one pool stand for whole runs."""
    lab = eroc.load_lab("task=bke")
    energy = lab.task.signal.render(lab.task.system, torch.ones(1, 1)).square().sum().item() / 40**2
    exact = {"bias": 0.0, "rmse": (1 / 16 + energy) ** -0.5, "coverage": 0.9}
    print(f"Closed form: {exact}")
    for observer in (eroc.Mcmc, eroc.Analytic):
        pool = rate(lab, observer, 20000)
        found = estimation(pool, 0.9)["amplitude"]
        print(
            observer.__name__,
            *(f"{k} {found[k]['value']:.4f} ± {found[k]['se']:.4f}" for k in exact),
        )
    for size in (50, 200):
        rows = rng.choice(np.flatnonzero(pool.present), (TRIALS, size))
        tables = [Ratings(**vars(pool.take(own)) | {"case": np.arange(size)}) for own in rows]
        print_rates(f"BKE, {size} present images", tables, "amplitude", exact)


def patients(count: int, shared: float) -> Ratings:
    """Each has 2 to 8 cases, and the share `shared` of the variance of their errors, N(0.5, 1)."""
    group = np.arange(count).repeat(rng.integers(2, 9, count))
    error = shared**0.5 * rng.normal(size=count)[group] + (1 - shared) ** 0.5 * rng.normal(
        size=len(group)
    )
    columns = {"estimate_x": error + 0.5, "true_x": 0 * error}
    columns |= {"credible_low_x": error - 1.645, "credible_high_x": error + 1.645}
    return Ratings(np.arange(len(group)), group >= 0, error, error, columns, group)


def trainings(count: int, spread: float, d_prime: float = 1, size: int = 200) -> float:
    """Each training's d′ is N(d_prime, spread²). All rate the same images, with some noise."""
    present, covered = np.arange(2 * size) >= size, 0
    truth = norm.cdf(d_prime / (2 + spread**2) ** 0.5)
    for _ in range(TRIALS):
        signals = present * rng.normal(d_prime, spread, (count, 1))
        noise = 0.96 * rng.normal(size=2 * size) + 0.28 * rng.normal(size=(count, 2 * size))
        tables = {str(i): [Ratings.of(own, present)] for i, own in enumerate(signals + noise)}
        low, high = pooled(tables, 0.9)["ci"]
        covered += low <= truth <= high
    return covered / TRIALS


if __name__ == "__main__":
    known_background()
    for count, shared in ((10, 0.3), (20, 0.3), (20, 0.7), (60, 0.7)):
        tables = [patients(count, shared) for _ in range(TRIALS)]
        truth = {"bias": 0.5, "rmse": 1.25**0.5, "coverage": 0.9}
        print_rates(f"{count} patients who share {shared:.0%}", tables, "x", truth)
    for count in (2, 3, 5):
        rates = (f"{trainings(count, spread):.1%} at {spread}" for spread in (0, 0.15, 0.5))
        print(f"{count} trainings, by the spread of their d′:", ", ".join(rates))
    for d_prime, size in (3, 32), (3, 100), (4, 100):
        print(f"d′ {d_prime} on {size} + {size} images: {trainings(3, 0.15, d_prime, size):.1%}")
