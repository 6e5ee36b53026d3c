"""A covariance over all pixels, from fewer images than it has entries."""

from collections.abc import Callable

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from eroc_lightning.inference.spectrum import Spectrum, last_fifth


class ShrunkCovariance:
    """The sample covariance, shrunk towards the stationary spectrum as held-out images advise.

    Four fifths of the images give the spectrum, and the eigenvectors of the images that it
    whitens. The rest give the variance along each eigenvector, made monotone. Where the sample
    only shows its own noise these are all 1, and K is the spectrum; with enough images K tends
    to the true covariance, stationary or not.
    """

    def __init__(self, deviations: Tensor, source: Tensor) -> None:
        held_out = last_fifth(source)
        self.spectrum = Spectrum.of(deviations, held_out)
        white = self.spectrum.whitened(deviations).flatten(1)
        white = white.double() if min(white.shape) <= 2048 else white
        fitted, tested = white[~held_out], white[held_out]
        few = len(fitted) < fitted.shape[1]
        values, vectors = torch.linalg.eigh(fitted @ fitted.T if few else fitted.T @ fitted)
        resolved = values > 100 * torch.finfo(values.dtype).eps * values[-1]
        vectors = vectors[:, resolved]
        self.vectors = fitted.T @ (vectors * values[resolved].rsqrt()) if few else vectors

        along = tested @ self.vectors
        others = tested.shape[1] - along.shape[1]
        rest = (tested - along @ self.vectors.T).square().mean(0).sum()[None] / max(others, 1)
        variances = torch.cat([rest, along.square().mean(0)]).double().numpy()
        weights = [max(others, 1e-9)] + [1.0] * along.shape[1]
        monotone = torch.from_numpy(isotonic_regression(variances, weights=weights).x)
        # The spectrum's floor stands for white noise, so it bounds these variances too.
        floor = self.spectrum.floor / self.spectrum.power.flatten()
        least = torch.cat([floor.max()[None], floor @ self.vectors.double().square()])
        self.variances = monotone + least
        self.variances[0] = self.variances[0] if others else self.variances[1]

    def solve(self, signals: Tensor, least: float = 0.0) -> tuple[Tensor, Tensor]:
        """Filters w = K⁻¹s (M, H, W), and Var(wᵀg) (M).

        No direction counts as quieter than `least` times what the spectrum gives it.
        """
        white = self.spectrum.whitened(signals.to(self.vectors)).flatten(1)
        gain = 1 / self.variances.clamp(min=least).to(white)
        along = white @ self.vectors
        rest = white - along @ self.vectors.T
        solved = rest * gain[0] + (along * gain[1:]) @ self.vectors.T
        squares = torch.cat([rest.square().sum(1, keepdim=True), along.square()], 1)
        coefficients = solved.view(signals.shape) * self.spectrum.power.rsqrt().to(white)
        variance = squares @ (gain.square() * self.variances.to(white))
        return self.spectrum.basis.inverse(coefficients), variance

    def cautious(self, signals: Tensor, sums: Tensor, counts: Tensor) -> Callable[[Tensor], Tensor]:
        """s → K⁻¹s for signals that are estimates, whose errors a quiet direction would amplify.

        Present images show how far such frequencies and directions can be trusted: `sums`
        (M, H, W) adds up, less the absent mean, the `counts` (M) that hold each of the `signals`.
        """
        basis, power = self.spectrum.basis, self.spectrum.power
        cross = (basis.forward(signals) * basis.forward(sums)).sum(0)
        energy = (basis.forward(signals).square() * counts[:, None, None]).sum(0)

        def by_spectrum(ridge: float) -> float:
            gain = 1 / (power + ridge)
            return abs(((cross * gain).sum() / (energy * gain**2 * power).sum().sqrt()).item())

        ridges = [0.0, *(power.mean().item() * 10 ** (k / 2) for k in range(-14, -1))]
        damping = power / (power + _first_near_best(ridges, by_spectrum))

        def by_directions(least: float) -> float:
            filters, variance = self.solve(basis.filtered(signals, damping), least)
            return abs(((filters * sums).sum() / (variance * counts).sum().sqrt()).item())

        least = _first_near_best([0.0, 0.03, 1.0], by_directions)
        return lambda s: self.solve(basis.filtered(s, damping), least)[0]


def _first_near_best(choices: list[float], worth: Callable[[float], float]) -> float:
    values = [worth(choice) for choice in choices]
    return next((c for c, v in zip(choices, values, strict=True) if v >= 0.99 * max(values)), 0.0)
