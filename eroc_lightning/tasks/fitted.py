"""Tests the signal that the user expects against finished images, corrects it, and says so."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from eroc_lightning.inference.spectrum import Spectrum, last_fifth
from eroc_lightning.legacy.shifts import unmoved_unless_stored
from eroc_lightning.measurement.axes import image_axes, inner, transformed
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Task

_SIGMAS = 4.0  # how sure the images must be before they overrule the user
_WORTHWHILE = 0.04  # the least gain in d′² that is worth a change of shape
_RINGS = 24
_STEPS_IN_A_PIXEL = 20

Shift = tuple[float, ...]
"""A distance along each axis of the observer's image, in its pixels. It is empty for none."""


@dataclass(frozen=True)
class FittedSignal:
    """The images' signal is the expected one, moved by `shift`, times `gain` (H, W) in the
    spectrum's basis, plus the image `extra`.

    `strength` ± `error` is its amplitude over the expected one, and `blur` the Gaussian that it
    has passed, in pixels. `reshaped` says whether the shape or the place was corrected.
    """

    spectrum: Spectrum
    gain: Tensor
    extra: Tensor
    strength: float
    error: float
    blur: float
    reshaped: bool
    shift: Shift = ()

    @property
    def changes_template(self) -> bool:
        return self.reshaped or self.gain.flatten()[0].item() < 0

    def corrected(self, signals: Tensor) -> Tensor:
        passed = self.spectrum.basis.filtered(moved(signals, self.shift), self.gain)
        return passed + self.extra.to(signals)


def moved(images: Tensor, shift: Shift | Tensor) -> Tensor:
    """Images (N, H, W) moved by any fraction of a pixel, by sinc interpolation."""
    if len(shift) == 0:
        return images
    pixels = [
        torch.arange(size, dtype=images.dtype, device=images.device) for size in images.shape[1:]
    ]
    pairs = zip(pixels, shift, strict=True)
    return transformed(images, [torch.sinc(p[:, None] - p - distance) for p, distance in pairs])


def gaussian_gain(spectrum: Spectrum, blur: float) -> Tensor:
    frequency = spectrum.basis.frequencies(tuple(spectrum.power.shape))
    return (-2 * (math.pi * blur * frequency) ** 2).clamp(min=-60).exp()


class MovedBack(nn.Module):
    """A network's first layer, which moves images so that the signal lies at its stated place."""

    shift: Tensor

    def __init__(self, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("shift", shift)
        self.register_load_state_dict_pre_hook(unmoved_unless_stored)

    @classmethod
    def of(cls, task: Task) -> nn.Module:
        """It does nothing unless the signal lies elsewhere."""
        if not (fitted := task.offer("fitted")) or not fitted.shift:
            return nn.Identity()
        return cls(torch.tensor(fitted.shift))

    def forward(self, images: Tensor) -> Tensor:
        return moved(images, -self.shift)


def fit_signal(task: Task, absent: Tensor, present: Tensor, expected: Tensor) -> FittedSignal:
    """Generalised least squares of present − absent (N, H, W) on `expected` (N or 1, H, W).

    Each step is taken only if the images demand it: a shift, a Gaussian blur, a gain for each ring
    of frequencies, and, where θ is fixed, whatever is left of the difference of the class means.
    With θ unknown, `expected` is the prior's mean signal, which says little of shape.
    """
    mean = absent.mean(0)
    absent, present = (absent - mean).float(), (present - mean).float()
    spectrum = Spectrum.of(absent, last_fifth(torch.arange(len(absent))))
    as_stated = _fit_shape(task, spectrum, absent, present, expected, ())
    located = task.knows_truth or not set(task.signal.axes) & set(task.signal.names)
    if not located or not (shift := _likeliest_shift(spectrum, present, expected)):
        return as_stated
    elsewhere = _fit_shape(task, spectrum, absent, present, expected, shift)
    before, after = ((fit.strength / fit.error) ** 2 for fit in (as_stated, elsewhere))
    # The best of many places beats the stated one by chance, by about twice their logarithm.
    margin = max(_SIGMAS**2 + 2 * math.log(mean.numel()), _WORTHWHILE * before)
    return replace(elsewhere, reshaped=True) if after - before > margin else as_stated


def _likeliest_shift(spectrum: Spectrum, present: Tensor, expected: Tensor) -> Shift:
    """Where the images' cross-correlation with the expected signals peaks, if that is elsewhere."""
    # Full whitening would magnify the frequencies that a blur, still unknown, has emptied.
    weighted = spectrum.basis.filtered(present, 1 / (spectrum.power + spectrum.power.mean()))
    first, second = (torch.fft.fftn(i.double(), dim=image_axes(i)) for i in (weighted, expected))
    cross = (first * second.conj()).mean(0, keepdim=True)

    def correlation(*shifts: Tensor) -> Tensor:
        """At every combination of some shifts along each axis."""
        pairs = zip(shifts, cross.shape[1:], strict=True)
        turns = (along[:, None] * torch.fft.fftfreq(size).double() for along, size in pairs)
        return transformed(cross, [(2j * math.pi * turn).exp() for turn in turns])[0].real

    def peak(*shifts: Tensor) -> Tensor:
        size = correlation(*shifts).abs()
        index = torch.unravel_index(size.argmax(), size.shape)
        return torch.stack([along[i] for along, i in zip(shifts, index, strict=True)])

    whole = peak(*(torch.arange(size).double() - size // 2 for size in cross.shape[1:]))
    steps = torch.arange(-_STEPS_IN_A_PIXEL, _STEPS_IN_A_PIXEL + 1).double() / _STEPS_IN_A_PIXEL
    pairs = zip(whole, cross.shape[1:], strict=True)
    shift = peak(*(at + steps if size > 1 else at[None] for at, size in pairs))
    there, here, opposite = (correlation(*(k * shift[:, None])).squeeze() for k in (1, 0, -1))
    # A ring or a doublet about the stated place peaks on both sides of it, and has not moved.
    one_sided = opposite / there < (1 + here / there) / 2
    return tuple(shift.tolist()) if one_sided and (here / there).abs() < 1 - _WORTHWHILE / 2 else ()


def _fit_shape(
    task: Task, spectrum: Spectrum, absent: Tensor, present: Tensor, expected: Tensor, shift: Shift
) -> FittedSignal:
    """The steps that follow the shift, on whitened images less the absent ones' mean."""
    expected = moved(expected, shift)
    null, found, model = (spectrum.whitened(part).double() for part in (absent, present, expected))
    cross, energy = (model * found).mean(0), model.square().mean(0)
    alike = _design_effect(null, spectrum)
    variance = alike * (energy / len(found) + model.mean(0).square() / len(null))

    def explained(gain: Tensor) -> float:
        return ((gain * cross).sum() ** 2 / (gain**2 * energy).sum().clamp(min=1e-300)).item()

    def spread(gain: Tensor) -> float:
        """Var Σ gain · cross, from the images' own scatter if that is larger than the model's."""
        scores = inner(gain * model, found), inner(gain * model.mean(0), null)
        scatter = sum(part.var().item() / len(part) for part in scores)
        return max(scatter, (gain**2 * variance).sum().item(), 1e-300)

    # First a Gaussian blur.
    if not task.knows_truth:
        blur = _blur_by_scanning(task, spectrum, absent, present, shift)
    else:
        ladder = (task.signal_extent * torch.logspace(-4, 1.6, 96, base=2)).tolist()
        best = max(ladder, key=lambda b: explained(gaussian_gain(spectrum, b)))
        sharp, other = gaussian_gain(spectrum, 0.0), gaussian_gain(spectrum, best)
        noise = spread(other) / (other**2 * energy).sum().item()
        margin = max(_SIGMAS**2 * noise, _WORTHWHILE * explained(sharp))
        blur = best if explained(other) - explained(sharp) > margin else 0.0
    gain = gaussian_gain(spectrum, blur)

    # Then the amplitude. `inflation` is the images' own scatter over the model's.
    total = (gain**2 * energy).sum().clamp(min=1e-300).item()
    strength, error = (gain * cross).sum().item() / total, math.sqrt(spread(gain)) / total
    inflation, signal = spread(gain) / (gain**2 * variance).sum().clamp(min=1e-300), explained(gain)
    fitted = gain * strength
    if not (task.signal.states_amplitude and not blur and abs(strength - 1) <= _SIGMAS * error):
        # A signal too faint to measure is taken to be bright.
        gain = gain * (strength if abs(strength) > 3 * error else max(abs(strength), error))
    extra, reshaped = torch.zeros_like(spectrum.power), blur > 0

    # Then a gain for each ring of frequencies, shrunk towards 0 where it is mostly noise.
    if task.knows_truth:
        frequency = spectrum.basis.frequencies(tuple(extra.shape))
        ring = (frequency * 2 * _RINGS).round().long().flatten()
        left, size, scatter = (
            ring.bincount(part.flatten()) for part in (cross - fitted * energy, energy, variance)
        )
        size = size.clamp(min=1e-300)
        squared = left**2 / (scatter.clamp(min=1e-300) * inflation)
        step = left / size * (1 - 3 / squared).nan_to_num(0, 0, 0).clamp(min=0)
        if _demanded(squared) and (step**2 * size).sum() > _WORTHWHILE * signal:
            gain = fitted = fitted + step[ring].view_as(gain)
            reshaped = True

    # Last, whatever else parts the class means, shrunk likewise.
    if not any(own.names for own in task.signals):
        left = found.mean(0) - fitted * model[0]
        squared = left**2 / (inflation * alike * (1 / len(found) + 1 / len(null)))
        step = left * (1 - 2 / spectrum.basis.smoothed(squared, 5)).nan_to_num(0, 0, 0).clamp(min=0)
        # With fewer images, the spectrum is too rough a test.
        enough = min(len(null), len(found)) >= 30 * alike.mean()
        if enough and _demanded(squared, 1.1) and step.square().sum() > _WORTHWHILE * signal:
            gain, reshaped = fitted, True
            extra = spectrum.basis.inverse(step[None] * spectrum.power.sqrt())[0]
    return FittedSignal(spectrum, gain, extra, strength, error, blur, reshaped, shift)


def _design_effect(white: Tensor, spectrum: Spectrum) -> Tensor:
    """By how much neighbouring images (N, H, W) that are alike raise the variance of their mean."""
    blocks = white.tensor_split(min(5, len(white) // 2))
    between = sum(len(block) * block.mean(0).square() for block in blocks) / (len(blocks) - 1)
    ratio = spectrum.basis.smoothed(torch.as_tensor(between), 7)
    return (ratio / spectrum.basis.smoothed(white.var(0), 7)).nan_to_num(1, 1, 1).clamp(min=1)


def _demanded(squared: Tensor, slack: float = 1.0) -> bool:
    """Whether squared normal scores are too large, in sum or in their largest, to be noise."""
    count, squared = squared.numel(), squared / slack
    in_sum = squared.sum() > count + (_SIGMAS + 1) * math.sqrt(2 * count)
    return bool(in_sum or squared.max() > 2 * math.log(count) + _SIGMAS**2 + 4)


def _blur_by_scanning(
    task: Task, spectrum: Spectrum, absent: Tensor, present: Tensor, shift: Shift
) -> float:
    """With θ unknown: the blur with which a scanning matched filter parts the classes best."""
    signal, count = task.signal, min(1024, max(16, 2**23 // task.system.pixels))
    signals = signal.render(task.system, signal.sample(count, stream(0, "scan")))
    templates = spectrum.whitened(moved(task.geometry.to_image(signals), shift))
    images = spectrum.whitened(torch.cat([absent, present])).flatten(1)
    placements = {}
    for blur in (0.0, *(task.signal_extent * 2 ** (k / 2) for k in range(-5, 3))):
        filters = (templates * gaussian_gain(spectrum, blur).float()).flatten(1)
        rating = (images @ normalize(filters, eps=1e-30).T).amax(1)
        wins = (rating[len(absent) :] > rating[: len(absent), None]).float()
        placements[blur] = wins.mean(0), wins.mean(1)
    best = max(placements, key=lambda blur: placements[blur][0].mean().item())
    gains = [a - b for a, b in zip(placements[best], placements[0.0], strict=True)]
    error = math.sqrt(sum(gain.var().item() / len(gain) for gain in gains))
    return best if gains[0].mean() > 3 * error else 0.0


def signal_notes(task: Task, fitted: FittedSignal | None) -> list[str]:
    signal = task.signal
    notes = [f"The observers expected a {type(signal).__name__} with {signal.settings()}."]
    if fitted is None:
        if task.rival:
            notes.append("Signal and rival were taken as stated; the images could not check them.")
        return notes
    found = "difference of signal and rival" if task.rival else "signal"
    settings = "task.signal, task.rival" if task.rival else "task.signal"
    size, margin = fitted.strength, 3 * fitted.error
    if not signal.states_amplitude:
        notes.append(
            f"Its amplitude was estimated from training images; all of them give {size:.3g} ± "
            f"{fitted.error:.2g}."
        )
    elif size + margin < 0.5 or size - margin > 2:
        notes.append(
            f"The images' {found} is about {size:.3g} times the expected one, so the observers "
            f"took its amplitude from training images. Check {settings}."
        )
    if fitted.reshaped:
        notes.append(
            f"The images' {found} has another shape or place than expected{_changes(task, fitted)}"
            f", so the observers corrected it from training images. Check {settings} and "
            "task.system.width."
        )
    elif not task.knows_truth:
        notes.append("Without task.theta, the signal's shape could only be checked for blur.")
    return notes


def _changes(task: Task, fitted: FittedSignal) -> str:
    along = zip(task.system.axes, fitted.shift, task.geometry.scale, strict=False)
    distances = [f"{shift / scale:+.1f} in {name}" for name, shift, scale in along][::-1]
    changes = [f"moved by {', '.join(distances)}"] if distances else []
    if fitted.blur:
        changes.append(f"blurred by {fitted.blur:.2g} pixels")
    return f" (it seems {' and '.join(changes)})" if changes else ""


def shared_noise(absent: Tensor, present: Tensor) -> list[str]:
    """A warning if images (N, H, W) of the two classes have the same fine detail."""
    if len(absent) < 5:
        return []
    details = ((part - part.mean(0)).diff().diff(dim=-2) for part in (absent, present))
    first, second = (normalize(detail.flatten(1), eps=1e-300) for detail in details)
    likeness = first @ second.T
    chance = likeness.abs().median() * 1.5  # a robust standard deviation
    if likeness.amax(1).median() < max(0.3, min(0.9, 8 * chance.item())):
        return []
    return [
        "The absent and present stacks share their noise, so the cases are not independent, and "
        "the intervals are wrong. Give each pair one name in a task.groups table."
    ]
