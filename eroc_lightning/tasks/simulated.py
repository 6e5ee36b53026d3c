"""The task whose images are simulated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError
from eroc_lightning.identity import describe
from eroc_lightning.inference.exact import Precision
from eroc_lightning.inference.spectrum import COSINE, mean_and_power
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.measurement.axes import image_axes, inner
from eroc_lightning.measurement.correlated import CorrelatedNoise
from eroc_lightning.measurement.noise import Noise
from eroc_lightning.measurement.nps import Doubt
from eroc_lightning.measurement.operators import Mtf
from eroc_lightning.measurement.processing import Processing, Reconstruction
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.backgrounds import Background
from eroc_lightning.objects.custom import CustomSignal
from eroc_lightning.objects.signals import GaussianSignal, RowSignal, Signal
from eroc_lightning.offers import offered
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases, Origin
from eroc_lightning.tasks.symmetry import Symmetry, signal_symmetries

_THINNEST = 0.4  # in slices


@dataclass(eq=False)
class SimulatedTask(Task):
    """A task whose images are simulated: background and signal, operator, noise, then any stage.

    With an operator and no stage, observers read the backprojection HᵀK⁻¹g, which in Gaussian noise
    holds all that the data say. If the data are themselves images, they read those.

    Args:
        system: The pixels, gain and blur.
        signal: What the present cases hold. Its random parameters are θ.
        background: What all cases hold.
        noise: What is added to the raw data.
        process: The stage: a reconstruction or a denoiser. A function gets one case as a NumPy
            array, and a torch module a batch of one.
        cells: By name, how many values of a parameter of θ are tried. By default they are as fine
            as the noise calls for.
        operator: Maps images to raw data, as `Mri` does.
        rival: A signal that the absent cases hold in place of nothing.

    Example:
        >>> import numpy as np
        >>> import eroc_lightning as eroc
        >>> task = eroc.SimulatedTask(
        ...     eroc.System(shape=(64, 64), height=40, width=0.5),
        ...     eroc.GaussianSignal(amplitude=6, width=3, location=eroc.Uniform(16, 48)),
        ...     eroc.LumpyBackground(mean_count=5, amplitude=10, width=7),
        ...     eroc.GaussianNoise(sigma=320),
        ... )
        >>> cases = task.draw(2, 3, np.random.default_rng(0), "test")
        >>> tuple(cases.images.shape), tuple(cases.theta.shape), cases.present.tolist()
        ((5, 64, 64), (5, 2), [False, False, True, True, True])
    """

    system: System
    signal: Signal
    background: Background
    noise: Noise
    process: Processing | Callable[..., Any] | None = None  # type: ignore[assignment]
    cells: Mapping[str, int | None] = field(default_factory=dict)
    operator: Any = None
    rival: Signal | None = None

    def __post_init__(self) -> None:
        self.background.check(self.system)
        self.acquisition = Acquisition(self.system, self.operator, self.noise)
        self.noise = self.acquisition.noise
        self.operator = getattr(self.acquisition.operator, "own", self.acquisition.operator)
        self._validate()
        for name, signal in self.named_signals.items():
            if not signal.states_amplitude:
                raise InputError(f"task.{name}.amplitude is not set; a simulated signal needs one")
        if isinstance(self.process, Processing):
            raw = self._raw(2, stream(0, "trial"))[0]
            self.image_shape = self.process.examine(raw, self.acquisition.operator, self.noise)
        if not self.acquisition.gaussian:  # it may refuse a mean that it cannot have
            self.draw(4 if self.rival else 0, 4, stream(0, "trial"), "train")

    @property
    def raw_shape(self) -> tuple[int, ...]:
        return self.acquisition.shape

    @property
    def transforms(self) -> bool:
        return super().transforms or self.operator is not None

    @property
    def may_move(self) -> bool:
        if isinstance(self.process, Processing):
            return not isinstance(self.process.function, Reconstruction)
        # A backprojection peaks where the object lies, whatever the operator does to it.
        return self.acquisition.gives_images and not isinstance(self.operator, Mtf | None)

    def variant(self, **changes: Any) -> Self:
        other = super().variant(**changes)
        parts = {"system", "signal", "rival", "background", "noise", "operator"}
        if changes.keys() & parts or changes.get("process"):
            other.__post_init__()
        elif "process" in changes:
            other.image_shape = self.system.shape
        return other

    @property
    def linear(self) -> bool:
        return not isinstance(self.process, Processing) or self.process.linear

    def offer(self, name: str) -> Any:
        if name == "acquisition":
            return self.acquisition
        method = offered(self.background, f"as_{name}", "sample")
        return method(self.system) if method else None

    def _sample(self, count: int, rng: np.random.Generator, split: str) -> tuple[Tensor, Any]:
        part = self.background.split(split)
        grouped = offered(part, "sample_with_groups", "sample")
        images, group = grouped(count, self.system, rng) if grouped else (None, None)
        images = torch.as_tensor(images if grouped else part.sample(count, self.system, rng))
        if images.shape != (count, *self.system.shape) or not images.sum().isfinite():
            raise InputError(
                f"task.background gave {tuple(images.shape)} images or non-finite pixels; its "
                f"sample() must return finite values of shape {(count, *self.system.shape)}"
            )
        return images.float(), group

    def backgrounds(self, count: int, rng: np.random.Generator, split: str) -> Tensor:
        return self._sample(count, rng, split)[0]

    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        """Simulate some cases, the absent ones first.

        Args:
            absent: How many without the signal.
            present: How many with it.
            rng: The source of all their randomness.
            split: "train", "validation" or "test", which matters for stored backgrounds.

        Returns:
            Their `images` (N, H, W), `present` (N) and true `theta` (N, D), which is NaN where
            absent.
        """
        # A stream each, so that systems compared under one seed share whatever they can.
        for_background, for_signal, for_noise = rng.spawn(3)
        backgrounds, group = self._sample(absent + present, for_background, split)
        cases = self.measure(backgrounds, self.signal.sample(present, for_signal), for_noise)
        return cases.of(cases.origin._replace(group=group))

    def measure(self, backgrounds: Tensor, theta: Tensor, rng: np.random.Generator) -> Cases:
        """Add signals θ (n, D) to the last n of the backgrounds (N, H, W), and any rival to the
        others, then acquire them."""
        absent, acquisition = len(backgrounds) - len(theta), self.acquisition
        mean = acquisition.forward(backgrounds)
        clean = mean.clone()
        if len(theta):
            clean[absent:] += acquisition.forward(self.signal.render(self.system, theta))
        rival = theta.new_full((len(mean), len(self.rival.names) if self.rival else 0), torch.nan)
        if self.rival and absent:
            # A stream of its own leaves the noise as it is with no rival.
            own = rng.bit_generator.jumped()  # type: ignore[attr-defined]
            rival[:absent] = self.rival.sample(absent, np.random.default_rng(own))
            clean[:absent] += acquisition.forward(self.rival.render(self.system, rival[:absent]))
        raw = acquisition.noisy(clean, rng)
        truth = torch.cat([theta.new_full((absent, theta.shape[1]), torch.nan), theta])
        images = self.processed(raw, rng.integers(2**32, size=len(raw)))
        residual = acquisition.backprojected(raw - mean)
        cases = Cases(images, torch.arange(len(raw)) >= absent, truth, residual)
        return cases.of(Origin(raw, backgrounds, rival=rival))

    def _as_images(self, raw: Tensor) -> Tensor:
        return raw if self.acquisition.gives_images else self.acquisition.backprojected(raw)

    def _raw(self, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Training data of backgrounds alone, with and without their noise."""
        clean = self.acquisition.forward(self.backgrounds(count, rng, "train"))
        return self.acquisition.noisy(clean, rng), clean

    def responses(self, signals: Tensor, rng: np.random.Generator) -> Tensor:
        change = self.acquisition.forward(signals)
        if self.linear:
            return self.processed(change)
        (raw, clean), seeds = self._raw(len(signals), rng), rng.integers(2**32, size=len(signals))
        shifted = self.noise.shifted(raw, clean, change, rng)
        return self.processed(shifted, seeds) - self.processed(raw, seeds)

    @cached_property
    def _noise_variance(self) -> Tensor:
        return self.noise.variance(self._raw(16, stream(0, "noise level"))[1])

    def noise_level(self) -> float:
        return self._noise_variance.median().sqrt().item()

    @cached_property
    def _precision(self) -> Precision:
        _, power = self.offer("gaussian") or (None, None)
        return Precision(self.acquisition, power)

    def information(self, changes: Tensor) -> Tensor:
        if self.acquisition.gaussian:
            return self._precision.energy(changes)
        variance = (
            self._noise_variance.median(0).values if self.operator else self.noise_level() ** 2
        )
        return (self.acquisition.forward(changes).square() / variance).flatten(1).sum(1)

    def _least_information(self, changes: Tensor) -> Tensor:
        """Of a background that offers nothing, a linear observer's, which any other can match."""
        if self.offer("gaussian") or self.offer("lumps"):
            return self.information(changes)
        plain = Task.variant(self.unprocessed(), rival=None)
        power = mean_and_power(plain.examples(min(128, 2**24 // self.system.pixels), 0))[1]
        passed = plain.processed(self.acquisition.forward(changes))
        return (COSINE.forward(passed).square() / power).sum(image_axes(passed))

    def symmetries(self) -> list[Symmetry]:
        if not (self.background.symmetric and self.linear) or self._resampling:
            return super().symmetries()
        kept = [signal_symmetries(signal, self.system) for signal in self.signals]
        return [s for s in kept[0] if s in kept[-1] and s in self._even]

    @cached_property
    def _even(self) -> list[Symmetry]:
        """The symmetries of the operator, the noise and the reconstruction."""
        acquisition = self.acquisition
        candidates = signal_symmetries(self.signal, self.system)
        if not acquisition.gaussian:
            return candidates[:1] if self.transforms else candidates
        probe = torch.randn(1, *self.system.shape, generator=torch.Generator().manual_seed(0))

        def through(images: Tensor) -> Tensor:
            both = torch.cat([acquisition.normal(images), self.responses(images, stream(0))])
            return both / inner(both, both, keepdim=True).sqrt()

        errors = {s: (through(s.apply(probe)) - s.apply(through(probe))).norm() for s in candidates}
        return [symmetry for symmetry, error in errors.items() if error < 1e-2]

    def notes(self, cases: int) -> list[str]:
        notes = [*getattr(self.background, "notes", []), *self.acquisition.notes()]
        notes += super().notes(cases)
        for name, signal in self.named_signals.items():
            notes += self._sampling_notes(name, signal)
        distinct = self.background.split("test").distinct(self.system)
        if distinct < cases:
            notes.append(
                f"The {cases} test cases reuse about {distinct:.0f} distinct backgrounds (source "
                "images, or patients), so their number limits the precision, not test_size."
            )
        return notes

    @cached_property
    def spectrum_doubt(self) -> Doubt | None:
        """The range of a typical signal's d′, if the noise spectrum's readings disagree on it."""
        if not isinstance(self.noise, CorrelatedNoise):
            return None
        signal, *rival = (own.typical(self.system)[None] for own in self.signals)
        change, (_, power) = signal - sum(rival), self.offer("gaussian") or (None, None)

        def d_prime(noise: Noise) -> float:
            acquisition = Acquisition(self.system, self.operator, noise)
            return Precision(acquisition, power).energy(change).sqrt().item()

        return self.noise.doubt(d_prime, self.acquisition.forward(change)[0])

    def warnings(self) -> list[str]:
        if not (doubt := self.spectrum_doubt):
            return super().warnings()
        known = "place" if self.offer("gaussian") else "place and background"
        return [
            *super().warnings(),
            f"The noise spectrum can be read in several ways, which the intervals leave out. With "
            f"its {known} known, a typical signal has an ideal d′ of {doubt.figure:#.3g} here, and "
            f"of {doubt.low:#.3g} to {doubt.high:#.3g} over them all. {doubt.advice}",
        ]

    def _sampling_notes(self, name: str, signal: Signal) -> list[str]:
        system = self.system
        depth = signal.extents(system, signal.widths(system).least)[0]
        sampled = isinstance(signal, GaussianSignal | RowSignal | CustomSignal)
        if not (sampled and system.is_deep and depth < _THINNEST):
            return []
        return [
            f"The {name}'s standard deviation along z is only {depth:.2g} slices, and a slice "
            "samples it at its middle, so it can fall between slices. For slices that average "
            "over their thickness, set task.system.slice_width=0.4."
        ]

    def shown(self) -> dict[str, np.ndarray]:
        acquisition, size = self.acquisition, self.system.millimetres
        parts = acquisition.operator.shown() if acquisition.operator else {}
        if acquisition.noise_power is not None and not acquisition.white:
            parts["spectrum"] = torch.fft.fftshift(acquisition.noise_power) * self.system.voxel
        facts = {"pixel_size": np.array(size), "noise_std": np.array(self.noise_level())}
        own = {name: part.numpy() for name, part in parts.items()} | facts if parts else {}
        return super().shown() | own

    def identity(self) -> dict[str, Any]:
        parts = ["system", *self.named_signals, "background", "noise", "process"]
        own = {} if self.operator is None else {"operator": describe(self.operator)}
        return {part: describe(getattr(self, part)) for part in parts} | own

    def __str__(self) -> str:
        through = "" if self.operator is None else f", through {self.acquisition.operator}"
        stage = f", then {self.process}" if self.process else ""
        return f"{self._sought()} on {self.background}{through}, in {self.noise}{stage}"
