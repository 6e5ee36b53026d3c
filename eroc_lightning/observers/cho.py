"""The channelized Hotelling observer, and its channels.

Each family maps pixel offsets (..., H, W) from the signal's centre to (..., channels, H, W).
`scale` is a length in pixels, by default the standard deviation of the signal's image.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.analysis.hotelling import exact_d_prime, training_loss
from eroc_lightning.errors import (
    SettingError,
    require_choice,
    require_count,
    require_non_negative,
    require_positive,
)
from eroc_lightning.inference.grid import Grid
from eroc_lightning.inference.hypotheses import joined
from eroc_lightning.measurement.axes import inner
from eroc_lightning.observers.base import Bench, Observation
from eroc_lightning.observers.scanning import Design, ScanningObserver, most_training_images

_LOSS_ALLOWED = 0.01  # of AUC, to a small training set
_LEAST_SEEN = 0.1  # of the signal's energy, by the channels
_SLICES_IN_EXTENTS = 2.5  # on each side of the signal
_MOST_BANDS = 1000  # or orders
_RADIAL = ("laguerre_gauss", "dog")


def _decay(x: Tensor) -> Tensor:
    return (-x).clamp(min=-30).exp()


def laguerre_gauss(dx: Tensor, dy: Tensor, scale: float, count: int) -> Tensor:
    """exp(−πr² / a²) · L_j(2πr² / a²), j < count, with a = √(2π) · scale."""
    x = ((dx**2 + dy**2) / scale**2).clamp(max=8 * count + 60)
    previous, current, channels = torch.zeros_like(x), (-x / 2).exp(), []
    for j in range(count):
        channels.append(current.where(current.abs() > 1e-12, 0))
        previous, current = current, ((2 * j + 1 - x) * current - j * previous) / (j + 1)
    return torch.stack(channels, -3)


def difference_of_gaussians(dx: Tensor, dy: Tensor, scale: float, count: int) -> Tensor:
    """Abbey and Barrett's dense bands (α = 1.4, Q = 1.67), the finest 0.6 · scale wide."""
    squared = dx**2 + dy**2

    def gaussian(width: float) -> Tensor:
        return _decay(squared / (2 * width**2)) / width**2

    widths = [0.6 * scale * 1.4**j for j in range(count)]
    return torch.stack([(gaussian(w) - gaussian(1.67 * w)) * w for w in widths], -3)


def _waves(dx: Tensor, dy: Tensor, envelope: Tensor, frequency: float, angles: Any) -> list[Tensor]:
    """A cosine and a sine under the envelope, at each angle."""
    phases = (2 * math.pi * frequency * (dx * math.cos(a) + dy * math.sin(a)) for a in angles)
    return [envelope * wave for phase in phases for wave in (phase.cos(), phase.sin())]


def gabor(dx: Tensor, dy: Tensor, scale: float, count: int) -> Tensor:
    """Octave bands down from 1 / (4 · scale) cycles a pixel, each at 4 angles and 2 phases."""
    channels = []
    for frequency in (min(0.25 / scale, 0.3) / 2**j for j in range(count)):
        envelope = _decay((dx**2 + dy**2) * (frequency / 0.562) ** 2 / 2) * frequency
        channels += _waves(dx, dy, envelope, frequency, np.arange(4) * math.pi / 4)
    return torch.stack(channels, -3)


def published_dog(
    dx: Tensor, dy: Tensor, sigma_0: float, alpha: float, q: float, count: int
) -> Tensor:
    """exp(−f² / 2(Q·σ_j)²) − exp(−f² / 2σ_j²) on the DFT's frequencies, σ_j = σ₀·α^j from j = 1."""

    def gaussian(offsets: Tensor, sigma: float, axis: int) -> Tensor:
        offsets = offsets.movedim(axis, -1).double()
        f = torch.fft.fftfreq(offsets.shape[-1], dtype=torch.float64)
        spectrum = (-(f**2) / (2 * sigma**2) + 2j * math.pi * f * offsets[..., :1]).exp()
        return torch.fft.ifft(spectrum).real.movedim(-1, axis)

    def both(sigma: float) -> Tensor:
        return gaussian(dy, sigma, -2) * gaussian(dx, sigma, -1)

    sigmas = [sigma_0 * alpha**j for j in range(1, count + 1)]
    channels = torch.stack([(both(q * s) - both(s)) / s for s in sigmas], -3)
    return channels.where(channels.abs() > 1e-15, 0).float()


def published_gabor(dx: Tensor, dy: Tensor, lowest: float, octaves: int, angles: int) -> Tensor:
    """Octaves up from `lowest` cycles a pixel, between half maxima, at each angle and 2 phases."""
    channels = []
    for band in (lowest * 2**j for j in range(octaves)):
        envelope = _decay((dx**2 + dy**2) * (math.pi * band) ** 2 / (4 * math.log(2))) * band
        channels += _waves(dx, dy, envelope, 1.5 * band, 2 * math.pi * np.arange(angles) / angles)
    return torch.stack(channels, -3)


PUBLISHED: dict[str, tuple[Callable[..., Tensor], dict[str, Any]]] = {
    "sparse_dog": (published_dog, {"sigma_0": 0.015, "alpha": 2.0, "q": 2.0, "count": 3}),
    "dense_dog": (published_dog, {"sigma_0": 0.005, "alpha": 1.4, "q": 1.67, "count": 10}),
    "gabor_octaves": (published_gabor, {"lowest": 1 / 64, "octaves": 4, "angles": 5}),
}
"""Abbey and Barrett's (2001) and Wunderlich and Noo's (2008) sets, in cycles a pixel."""
FAMILIES: dict[str, tuple[Callable[..., Tensor], int]] = {
    "laguerre_gauss": (laguerre_gauss, 5),
    "dog": (difference_of_gaussians, 6),
    "gabor": (gabor, 3),
}
"""Each family's function and its default number of orders or bands."""


class Cho(ScanningObserver):
    """The channelized Hotelling observer: the best linear filter that a few channels can form.

    Its filter is w = U·K⁻¹·Uᵀs, where the channels U are centred on each location and K is the
    covariance of their outputs Uᵀg. K comes from absent training images, and from as many present
    ones if θ is fixed. In finished images, s is then the difference of the class means, and the
    channels lie where those images show the signal to be.

    Args:
        lab: The task and the utility.
        channels: "laguerre_gauss", "dog" or "gabor", which are sized by the signal; or the
            published sets "sparse_dog", "dense_dog" or "gabor_octaves".
        count: The number of orders or bands, for the first three.
        scale: Their size in pixels; by default the signal's standard deviation.
        samples: The most training images of each class.
        internal_noise: The variance that is added to each channel, over its own.
        form: In a volume, "volumetric" takes a radial family's radius over all three axes, and is
            the default for those. "multi_slice" applies 2-D channels to each slice, and K is the
            covariance of all their outputs.
        slices: How many of those nearest the signal "multi_slice" reads. By default they reach 2.5
            standard deviations of the signal to each side.
    """

    seen = 1.0

    def __init__(
        self,
        lab: Bench,
        channels: str = "laguerre_gauss",
        count: int | None = None,
        scale: float | None = None,
        samples: int = 2000,
        internal_noise: float = 0.0,
        form: str | None = None,
        slices: int | None = None,
    ) -> None:
        super().__init__(lab)
        require_choice((*FAMILIES, *PUBLISHED), channels=channels)
        require_count(1, samples=samples)
        require_non_negative(internal_noise=internal_noise)
        self.name, self.samples, self.internal_noise = channels, samples, internal_noise
        if channels in PUBLISHED:
            if count is not None or scale is not None:
                raise SettingError("channels", f"is {channels}, which takes no count or scale")
            self.function, self.settings = PUBLISHED[channels]
        else:
            self.function, default = FAMILIES[channels]
            self.scale = self.task.signal_extent if scale is None else scale
            self.count = default if count is None else count
            require_count(1, count=self.count)
            if self.count > _MOST_BANDS:
                raise SettingError("count", f"is {count}; the limit is {_MOST_BANDS}")
            require_positive(scale=self.scale)
            self.settings = {"scale": self.scale, "count": self.count}
        self._geometry = self.task.geometry
        self.form, self.slices = self._resolved_form(form, slices)
        self.size = self.channels(*torch.zeros(len(self.axes), 1)).shape[1] * self.slices
        self.classes = (False,) if self.scans else (False, True)
        available = [min(samples, self.task.available("train", c)) for c in self.classes]
        self.trained_on = [min(count, most_training_images(self.task)) for count in available]
        self.measures_signal = bool(self.task.offer("nominal")) and not self.scans
        settings = "observer.cho.count and .slices" if self.slices > 1 else "observer.cho.count"
        self.require_images(
            self.size + 4,
            sum(available) if all(available) else 0,
            f" for {self.size} channels (see {settings})",
        )

    @property
    def scans(self) -> bool:
        """A known rival that lies elsewhere needs channels of its own."""
        places = {tuple(s.parameters[n].mean for n in s.axes) for s in self.task.signals}
        return super().scans or len(places) > 1

    def _resolved_form(self, form: str | None, slices: int | None) -> tuple[str | None, int]:
        require_choice((None, "volumetric", "multi_slice"), form=form)
        if not self.task.system.is_volume:
            if form is not None or slices is not None:
                raise SettingError("form" if form else "slices", "is for volumes; remove it")
            return None, 1
        form = form or ("volumetric" if self.name in _RADIAL and not slices else "multi_slice")
        if form == "volumetric":
            if slices is not None:
                raise SettingError("slices", "is for form=multi_slice; remove one of them")
            if self.name not in _RADIAL:
                raise SettingError(
                    "form",
                    f"is volumetric, but {self.name} channels are two-dimensional; use "
                    f"multi_slice, or the channels {' or '.join(_RADIAL)}",
                )
            return form, 1
        depth = self.task.image_shape[0]
        if slices is None:
            return form, min(depth, 2 * round(_SLICES_IN_EXTENTS * self._depth) + 1)
        require_count(1, slices=slices)
        if slices > depth:
            raise SettingError("slices", f"is {slices}, but the volume has {depth}; lower it")
        return form, slices

    @property
    def _depth(self) -> float:
        """The signal's standard deviation along z, in the image's slices. Sampling leaves ½."""
        signal, scale = self.task.signal, abs(self.task.geometry.scale[0])
        depth = signal.extents(self.task.system, signal.widths(self.task.system).typical)[0]
        return max(0.5, depth * scale)

    @property
    def axes(self) -> tuple[str, ...]:
        """The coordinates of a channel's centre, in the order in which `channels` takes them."""
        return ("y", "x", "z") if self.form == "volumetric" else ("y", "x")

    def resolved_settings(self) -> dict[str, Any]:
        own = {"channels": self.name, "size": self.size, "internal_noise": self.internal_noise}
        own |= {"form": self.form} if self.form else {}
        own |= {"slices": self.slices} if self.form == "multi_slice" else {}
        return own | self.settings | {"training_images": sum(self.trained_on)}

    def channels(self, y: Tensor, x: Tensor, z: Tensor | None = None) -> Tensor:
        """Centres (L) each → (L, channels, pixels): those of one slice, or with z of a volume."""
        geometry = self._geometry
        dy, dx = geometry.offsets(-2, y), geometry.offsets(-1, x)
        if z is not None and geometry.image_shape[0] > 1:
            # A radial channel needs only the distance from the x axis. It is as deep as the signal.
            dz = geometry.offsets(0, z) * (self.task.signal_extent / self._depth)
            dy = dz[:, :, None].hypot(dy[:, None]).flatten(1)
        return self.function(dx[:, None], dy[:, :, None], **self.settings).flatten(2)

    def _windows(self, grid: Grid) -> list[slice]:
        """The sheets that are read for each z of the grid. A sheet is what one channel covers:
        a slice in the multi-slice form, and otherwise the whole image."""
        if self.form != "multi_slice":
            return [slice(0, 1)]
        geometry = self._geometry
        middles = geometry.scale[0] * grid.nodes["z"] + geometry.shift[0]
        last = geometry.image_shape[0] - self.slices
        firsts = (middles - self.slices / 2 + 0.5).floor().clamp(0, last)
        return [slice(first, first + self.slices) for first in firsts.int().tolist()]

    def _sheets(self, images: Tensor) -> Tensor:
        """(N, ...) → (N, sheets, pixels)."""
        return images.flatten(2) if self.form == "multi_slice" else images.flatten(1)[:, None]

    def _centres(self, grid: Grid) -> Tensor:
        """Of the channels, (L, axes), in the grid's order."""
        names = [name for name in grid.axes if name in self.axes]
        centres = torch.cartesian_prod(*(grid.nodes[name] for name in names))
        return centres[:, [names.index(name) for name in self.axes]]

    def design(self, signals: Tensor) -> Design:
        if (fitted := self.task.offer("fitted")) and fitted.shift:  # channels follow the signal
            shift = np.add(self.task.geometry.shift, fitted.shift)
            self._geometry = replace(self.task.geometry, shift=tuple(shift.tolist()))
        samples = [self.training_images(self.samples, c) for c in self.classes]
        deviations = self._sheets(torch.cat([sample.deviations for sample in samples]))
        self.seen = self._share_seen(signals[: self.grid.places])
        if self.measures_signal:
            difference = samples[1].mean - samples[0].mean
            signals = (difference / self.task.signal.typical_amplitude).float()[None]
        parts = [self._filters(grid, bank, deviations) for grid, bank in self._by_grid(signals)]
        filters, jitter = (joined(part, 0) for part in zip(*parts, strict=True))
        energy = inner(filters, signals)
        return Design(samples[0].mean, filters, energy, jitter if self.internal_noise else None)

    def _filters(self, grid: Grid, signals: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
        """w (M, H, W) for the signals at a grid's nodes, and the internal noise (M) of each."""
        centres, windows = self._centres(grid), self._windows(grid)
        count, sheets, pixels = deviations.shape
        expected = signals.view(-1, len(windows), len(centres), sheets, pixels)
        filters = torch.zeros(expected.shape)
        jitter = torch.zeros(expected.shape[:3], dtype=torch.float64)
        size = max(1, 2**22 // (self.size // self.slices * max(pixels, count * sheets)))
        for block in (slice(start, start + size) for start in range(0, len(centres), size)):
            channels = self.channels(*centres[block].T)
            outputs = (channels @ deviations.flatten(0, 1).T).unflatten(2, (count, sheets)).mT
            for node, window in enumerate(windows):
                own = expected[:, node, block, window].permute(1, 3, 2, 0)  # (L, pixels, sheets, V)
                seen = (channels @ own.flatten(2)).view(len(own), self.size, -1)
                weights, noise = self._weights(outputs[:, :, window].flatten(1, 2), seen)
                by_sheet = weights.reshape(len(own), channels.shape[1], -1).mT @ channels.double()
                filters[:, node, block, window] = by_sheet.unflatten(1, own.shape[2:]).movedim(2, 0)
                jitter[:, node, block] = noise.T
        return filters.view(signals.shape), jitter.flatten()

    def _weights(self, outputs: Tensor, signals: Tensor) -> tuple[Tensor, Tensor]:
        """K⁻¹s (L, size, V), from the outputs (L, size, N) of images and those (L, size, V) of
        signals; and the standard deviation (L, V) that internal noise gives each response."""
        outputs = outputs.double()
        covariance = outputs @ outputs.mT / (outputs.shape[2] - len(self.classes))
        internal = self.internal_noise * covariance.diagonal(0, 1, 2)
        inverse = torch.linalg.pinv(covariance + internal.diag_embed(), hermitian=True, rtol=1e-10)
        weights = inverse @ signals.double()
        return weights, (weights.square() * internal[..., None]).sum(1).sqrt()

    def _share_seen(self, signals: Tensor) -> float:
        """How much of a template's energy its channels span, away from the grid's diagonal."""
        shape = dict(zip(self.grid.axes[1:], self.grid.sizes[1:], strict=True))
        node = {name: count // 2 for name, count in shape.items()}
        node |= {"y": shape["y"] // 4, "x": 3 * shape["x"] // 4}
        at_nodes = self._sheets(signals).unflatten(0, self.grid.sizes[1:])
        signal = at_nodes[tuple(node.values())].double()
        centre = (self.grid.nodes[name][node[name], None] for name in self.axes)
        channels = self.channels(*centre)[0].double()
        window = self._windows(self.grid)[node["z"] if self.form == "multi_slice" else 0]
        seen = signal[window] @ channels.T
        inverse = torch.linalg.pinv(channels @ channels.T, hermitian=True)
        return ((seen @ inverse * seen).sum() / signal.square().sum()).item()

    def rate(self, images: Tensor) -> Observation:
        observation = super().rate(images)
        if self.scans:
            return observation
        channels = self.channels(*self._centres(self.grid).T)[0].double()
        (window,) = self._windows(self.grid)
        outputs = self._sheets(images.double())[:, window] @ channels.T
        return replace(observation, details={"outputs": outputs.flatten(1)})

    def assess(
        self, observation: Observation, present: np.ndarray, independent: bool, confidence: float
    ) -> dict[str, Any]:
        found, d_prime = {}, None
        if "outputs" in observation.details and independent and not self.internal_noise:
            exact = exact_d_prime(observation.details["outputs"].numpy(), present, confidence)
            found, d_prime = ({"exact_d_prime": exact}, exact["estimate"]) if exact else ({}, None)
        rating = observation.rating.numpy()
        trained, best = training_loss(
            rating, present, self.size, self.trained_on, self.measures_signal, d_prime
        )
        warning = (
            f"{sum(self.trained_on)} training images for {self.size} channels bias its area down: "
            f"expect an AUC near {trained:.2f} where unlimited training gives {best:.2f}. Use "
            "more images or fewer channels" + (", or quote its exact d'." if found else ".")
        )
        few = sum(self.trained_on) < 5 * self.size
        warnings = [warning] if best - trained > _LOSS_ALLOWED or few else []
        if self.seen < _LEAST_SEEN and self.task.rival and not self.scans:
            warnings.append(
                f"its channels hold {self.seen:.0%} of the difference between signal and rival. "
                "Try observer.cho.channels=gabor, which have directions, or another scale."
            )
        elif self.seen < _LEAST_SEEN:
            warnings.append(
                f"its channels hold {self.seen:.0%} of the signal's energy. Check that the signal "
                "lies at task.signal.location in the images that it reads."
            )
        return found | {"warnings": warnings}
