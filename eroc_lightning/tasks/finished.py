"""The task of the user's finished images, where nothing is simulated."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from eroc_lightning.errors import InputError, SettingError, require_count
from eroc_lightning.identity import describe
from eroc_lightning.inference.spectrum import COSINE
from eroc_lightning.measurement.axes import image_axes, inner
from eroc_lightning.measurement.system import System
from eroc_lightning.objects.crops import fingerprint
from eroc_lightning.objects.signals import Signal
from eroc_lightning.objects.splits import SPLITS, divide, group_numbers
from eroc_lightning.seeds import stream
from eroc_lightning.storage import Stack
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.cases import Cases, Origin
from eroc_lightning.tasks.fitted import FittedSignal, fit_signal, moved, shared_noise, signal_notes

DEFAULT_FOLDS = 5
_LEAST_CONTRAST = 0.25  # of the signal's energy, left once the mean rival is taken from it
Parts = list[dict[str, np.ndarray]]


class StackTask(Task):
    """A task whose images you supply, some with the signal and some without.

    Observers that learn are cross-validated, so that every image is tested. If a network is among
    them, all use one split instead. Cases are numbered through the absent stack, then the present
    one.

    Args:
        absent: The images without the signal: an array, or a stack from `open_stack` (M, H, W).
        present: Those with it (N, H, W).
        signal: What the observers should expect.
        system: Gives the pixel size, and any blur of that signal. By default it has the images'
            shape and no blur.
        theta: The true θ of each present image (N, D). Without it, only detection can be scored.
        folds: Into how many runs of consecutive images to divide each stack; five by default. With
            1, there is one split.
        shares: Of the images, in order, for training, validation and test in that one split.
        process: A denoiser or other stage, applied to each image first.
        cells: By name, how many values of a parameter of θ are tried.
        groups: Which cases share a patient: the length of each run of them, or a name for each
            case.
        rival: A signal that the absent images hold in place of nothing.

    Example:
        >>> import numpy as np
        >>> import eroc_lightning as eroc
        >>> absent, present = np.random.default_rng(0).normal(size=(2, 20, 16, 16))
        >>> present[:, 6:10, 6:10] += 3
        >>> task = eroc.StackTask(absent, present, eroc.DiskSignal(3, width=2, location=(8, 8)))
        >>> results = eroc.Study(eroc.Lab(task, eroc.UnitUtility()), {"npw": eroc.Npw}).run()
        >>> results["observers"]["npw"]["auc"]
        1.0
    """

    _cleared: Tensor | None = None
    """What to take from each absent image, so that on average it holds nothing."""

    def __init__(
        self,
        absent: Stack,
        present: Stack,
        signal: Signal,
        system: System | None = None,
        theta: np.ndarray | None = None,
        folds: int | None = None,
        shares: tuple[float, ...] = (0.5, 0.1, 0.4),
        process: Callable[..., Any] | None = None,
        cells: Mapping[str, int | None] | None = None,
        groups: Any = None,
        rival: Signal | None = None,
    ) -> None:
        self.signal, self.rival = signal, rival
        self.stacks, self.fold_count = (absent, present), folds
        sizes = {name: getattr(absent, name, None) for name in ("pixel_size", "slice_spacing")}
        self.system = system or System(absent.shape[1:], **sizes)  # type: ignore[arg-type]
        self.process, self.cells = process, cells or {}  # type: ignore[assignment]
        if not tuple(absent.shape[1:]) == tuple(present.shape[1:]) == self.system.shape:
            raise InputError(
                f"task.absent has images {absent.shape[1:]}, task.present {present.shape[1:]} and "
                f"task.system.shape is {self.system.shape}; they must be equal (see task.roi)"
            )
        self._validate()
        if folds is not None:
            require_count(1, folds=folds)
        self.theta, self.grouped = self._checked_truth(theta), groups is not None
        self.groups = np.split(group_numbers(groups, (len(absent), len(present))), [len(absent)])
        self.parts = self._divided(partial(divide, shares=shares))
        self._check_amplitudes()
        if self.process:
            self.image_shape = self.process.examine(self._raw(False, np.array([0, -1])))

    def _check_amplitudes(self) -> None:
        """Images show only the difference of two signals, which cannot give both amplitudes."""
        stated = [signal.states_amplitude for signal in self.signals]
        known = not any(signal.names for signal in self.signals)
        if self.rival and not all(stated) and (any(stated) or not known):
            raise InputError(
                "task.signal.amplitude and task.rival.amplitude must both be set. Only two signals "
                "with no random parameter may leave both null, and are then taken to be as bright"
            )

    @property
    def detections(self) -> list[Self]:
        """Their absent images are less the mean rival, but still vary as it does."""
        if self.rival is None:
            return [self]
        (signal, rival), fitted = super().detections, self.fitted
        # Whatever the fit adds to the difference belongs to the signal alone.
        plain = fitted and replace(fitted, extra=torch.zeros_like(fitted.extra))
        mean = self.nominal(self.mean_rival[None])
        cleared = plain.corrected(mean) if plain else mean
        for task, own in ((signal, fitted), (rival, plain)):
            vars(task).update(fitted=own, _stage=self._stage, _cleared=cleared)
        return [signal, rival]

    def _checked_truth(self, theta: np.ndarray | None) -> Tensor:
        shape = (len(self.stacks[1]), len(self.signal.names))
        theta = np.empty((shape[0], 0)) if theta is None else np.asarray(theta, dtype=float)
        if theta.shape[-1] == 0:
            return torch.full(shape, torch.nan)
        if theta.shape != shape or not np.isfinite(theta).all():
            raise SettingError(
                "theta",
                f"has shape {theta.shape} or gaps; give {', '.join(self.signal.names)} for each "
                f"of the {shape[0]} present images",
            )
        if problem := self.signal.implausible(theta):
            raise SettingError("theta", f"{problem}; count pixels from the corner of any task.roi")
        return torch.from_numpy(theta).float()

    def offer(self, name: str) -> Any:
        return getattr(self, name) if name in ("nominal", "fitted") else None

    @property
    def knows_truth(self) -> bool:
        return not self.theta.isnan().any()

    def _divided(self, rule: Callable[[int], dict[str, np.ndarray]]) -> Parts:
        """Divide the groups of both classes, and those of one alone, each kind by the rule."""
        absent, present = self.groups
        alone = np.setdiff1d(absent, present), np.setdiff1d(present, absent)
        kinds = np.intersect1d(absent, present), *alone
        chosen = {s: np.concatenate([kind[rule(len(kind))[s]] for kind in kinds]) for s in SPLITS}
        return [{s: np.flatnonzero(np.isin(own, chosen[s])) for s in SPLITS} for own in self.groups]

    def folds(self, holdout: bool) -> list[Task]:
        if holdout and (self.fold_count or 1) > 1:
            raise InputError("task.folds would train every network once a fold; set it to 1")
        both = len(np.intersect1d(self.groups[0], self.groups[1]))
        most = min(max(both, len(np.unique(own)) - both) for own in self.groups)
        count = min(self.fold_count or DEFAULT_FOLDS, most)
        if holdout or count == 1 == self.fold_count:
            return [self]

        def rule(size: int, fold: int) -> dict[str, np.ndarray]:
            test = np.array_split(np.arange(size), count)[fold]
            train = np.setdiff1d(np.arange(size), test)
            return {"train": train, "validation": test[:0], "test": test}

        return [self.variant(parts=self._divided(partial(rule, fold=f))) for f in range(count)]

    def _raw(self, present: bool, index: np.ndarray) -> Tensor:
        # Double precision, so that a large constant offset costs no digits.
        return torch.from_numpy(np.asarray(self.stacks[present][index], dtype=np.float64))

    def _read(self, present: bool, index: np.ndarray, seeds: np.ndarray) -> Cases:
        raw, labels = self._raw(present, index), torch.full((len(index),), present)
        unknown = torch.full((len(index), self.theta.shape[1]), torch.nan)
        theta = self.theta[index] if present else unknown
        group = torch.from_numpy(self.groups[present][index]) if self.grouped else None
        images = self.processed(raw, seeds)
        images = images if present or self._cleared is None else images - self._cleared
        return Cases(images, labels, theta).of(Origin(raw, group=group))

    def draw(self, absent: int, present: int, rng: np.random.Generator, split: str) -> Cases:
        index = [rng.choice(self.parts[c][split], n) for c, n in enumerate((absent, present))]
        seeds = [rng.integers(2**32, size=len(own)) for own in index]
        classes = [self._read(c, index[c], seeds[c]) for c in (False, True)]
        return Cases.join(classes).of(Origin(torch.cat([own.origin.raw for own in classes])))

    def cases(self, split: str, present: bool, count: int, seed: int) -> Iterator[Cases]:
        index = self.parts[present][split]
        if split != "test":  # a patient's images follow one another, wherever the stack has them
            index = index[np.argsort(self.groups[present][index], kind="stable")][:count]
        seeds = stream(seed, "stage", present).integers(2**32, size=len(self.stacks[present]))
        for block in np.split(index, np.cumsum(self.block_sizes(len(index)))[:-1].astype(int)):
            yield self._read(present, block, seeds[block])

    def responses(self, signals: Tensor, rng: np.random.Generator) -> Tensor:
        known = self.parts[0]["train"]
        raw = self._raw(False, rng.choice(known if len(known) else 1, len(signals)))
        seeds = rng.integers(2**32, size=len(raw))
        # The stated amplitude may be in any units, so the probe takes its size from the noise.
        snr = signals.double().norm(dim=image_axes(signals)).mean().item() / self.noise_level()
        size = min(max(snr, 1.0), 30.0) / snr if self.signal.states_amplitude else 4 / snr
        return (self.processed(raw + size * signals, seeds) - self.processed(raw, seeds)) / size

    @cached_property
    def _stage(self) -> Tensor:
        return super().transfer(0)

    def nominal(self, signals: Tensor) -> Tensor:
        """Signals (M, H, W) as the user expects them, after any stage."""
        if not self.transforms:
            return signals
        return self._by_gain(signals) if self._gain_serves else super().expected(signals, 0)

    def _by_gain(self, signals: Tensor) -> Tensor:
        return COSINE.filtered(self.geometry.to_image(signals), self._stage)

    @cached_property
    def _gain_serves(self) -> bool:
        """Not if the stage shifts or turns the images: its response then repeats, but differs."""
        rng = stream(0, "gain serves")
        signals = self.signal.render(self.system, self.signal.sample(16, rng))
        signals = signals.expand(16, *self.system.shape)
        first, second = (self.responses(signals, rng).flatten().float() for _ in range(2))
        others = second, self._by_gain(signals).flatten()
        repeats, fits = (torch.cosine_similarity(first, other.float(), 0) for other in others)
        return bool(repeats < 0.5 or fits > 0.98 * repeats)

    @cached_property
    def fitted(self) -> FittedSignal | None:
        """The signal that the training images show, less any rival. None if they cannot say."""
        if min(self.available("train", present) for present in (False, True)) < 4:
            return None
        count, signal = min(1000, max(16, 2**23 // self.system.pixels)), self.signal
        absent, present = (
            Cases.join(list(self.cases("train", c, count, 0))) for c in (False, True)
        )
        known = self.knows_truth
        theta = present.theta if known else signal.sample(count, stream(0, "mean signal"))
        expected = self.nominal(signal.render(self.system, theta if signal.names else theta[:1]))
        if self.rival:
            whole, expected = expected, expected - self.nominal(self.mean_rival[None])
            # A gain that is found on a faint difference serves that difference, and no more.
            least = _LEAST_CONTRAST if signal.names or self.rival.names else 1e-10
            if not known or expected.square().sum() <= least * whole.square().sum():
                return None
        expected = expected if known else expected.mean(0, keepdim=True)
        return fit_signal(self, absent.images, present.images, expected)

    def expected(self, signals: Tensor, seed: int) -> Tensor:
        nominal = self.nominal(signals)
        if self.fitted is None:
            return nominal
        # `extra` was measured at the stated amplitude, and only where θ is fixed.
        amplitude = self.signal.typical_amplitude
        return self.fitted.corrected(nominal * amplitude) / amplitude

    def transfer(self, seed: int) -> Tensor:
        """A gain cannot move a signal, so this is that of images which have been `MovedBack`."""
        signals = self.signal.render(self.system, self.signal.sample(64, stream(seed, "transfer")))
        unit = signals / self.signal.typical_amplitude
        back = tuple(-distance for distance in self.fitted.shift) if self.fitted else ()
        before, after = COSINE.forward(unit), COSINE.forward(moved(self.expected(unit, seed), back))
        energy = before.square().sum(0)
        return (before * after).sum(0) / (energy + 1e-9 * energy.max())

    def available(self, split: str, present: bool) -> float:
        return len(self.parts[present][split])

    def case_numbers(self, count: int) -> np.ndarray:
        return np.r_[self.parts[0]["test"], len(self.stacks[0]) + self.parts[1]["test"]]

    def noise_level(self) -> float:
        """From differences of neighbouring pixels, which cancel a smooth background."""
        return self._raw(False, np.arange(1)).diff().std().item() / math.sqrt(2) or 1.0

    def information(self, changes: Tensor) -> Tensor:
        if self.fitted is None:
            return inner(changes, changes) / self.noise_level() ** 2
        seen = self.fitted.spectrum.whitened(self.nominal(changes)) * self.fitted.gain
        return inner(seen, seen)

    def notes(self, cases: int) -> list[str]:
        notes = [note for stack in self.stacks for note in getattr(stack, "notes", [])]
        if cases < (total := sum(map(len, self.stacks))):
            notes.append(f"{cases} of the {total} images were tested; the rest served to train.")
        elif isinstance(getattr(self.process, "function", None), torch.nn.Module):
            notes.append(
                "Every image was tested. If the stage was trained on some of them, the areas are "
                "too high; set task.folds=1, which tests only the last share."
            )
        everything = [{"train": np.arange(len(stack))} for stack in self.stacks]
        notes += super().notes(cases)
        return notes + signal_notes(self, self.variant(parts=everything).fitted)

    def warnings(self) -> list[str]:
        count = min(200, *map(len, self.stacks), max(8, 2**23 // self.system.pixels))
        first = (self._raw(present, np.arange(count)) for present in (False, True))
        paired = np.array_equal(self.groups[0][:count], self.groups[1][:count])
        return super().warnings() + ([] if paired else shared_noise(*first))

    def identity(self) -> dict[str, Any]:
        parts = {name: describe(getattr(self, name)) for name in ("system", "signal", "process")}
        parts |= {"rival": describe(self.rival)} if self.rival else {}
        sizes = [[len(part[split]) for split in SPLITS] for part in self.parts]
        absent, present = map(fingerprint, self.stacks)
        parts |= {"theta": describe(self.theta.nan_to_num()), "shares": sizes}
        parts |= {"groups": describe(self.groups)} if self.grouped else {}
        return parts | {"absent": absent, "present": present}

    def __str__(self) -> str:
        stage = f", after {self.process}" if self.process else ""
        return f"{self._sought()} in {sum(map(len, self.stacks))} finished images{stage}"
