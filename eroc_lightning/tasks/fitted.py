"""Tests the signal that the user expects against finished images, corrects it, and says so."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from eroc_lightning.inference.spectrum import Spectrum, last_fifth
from eroc_lightning.measurement.axes import inner
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Task

_SIGMAS = 4.0  # how sure the images must be before they overrule the user
_WORTHWHILE = 0.04  # the least gain in d′² that is worth a change of shape
_RINGS = 24


@dataclass(frozen=True)
class FittedSignal:
    """The images' signal is `gain` (H, W) times the expected one in the spectrum's basis, plus
    the image `extra`. `strength` ± `error` is its amplitude over the expected one, and `blur`
    the Gaussian that it has passed, in pixels. `reshaped` says whether the shape was corrected.
    """

    spectrum: Spectrum
    gain: Tensor
    extra: Tensor
    strength: float
    error: float
    blur: float
    reshaped: bool

    @property
    def changes_template(self) -> bool:
        return self.reshaped or self.gain.flatten()[0].item() < 0

    def corrected(self, signals: Tensor) -> Tensor:
        return self.spectrum.basis.filtered(signals, self.gain) + self.extra.to(signals)


def gaussian_gain(spectrum: Spectrum, blur: float) -> Tensor:
    frequency = spectrum.basis.frequencies(tuple(spectrum.power.shape))
    return (-2 * (math.pi * blur * frequency) ** 2).clamp(min=-60).exp()


def fit_signal(
    absent: Tensor,
    present: Tensor,
    expected: Tensor,
    extent: float,
    stated: bool,
    fixed: bool,
    find_blur: Callable[[Spectrum, Tensor, Tensor], float] | None = None,
) -> FittedSignal:
    """Generalised least squares of present − absent (N, H, W) on `expected` (N or 1, H, W).

    Each step is taken only if the images demand it: a Gaussian blur, a gain for each ring of
    frequencies, and, where θ is `fixed`, whatever is left of the difference of the class means.
    With θ unknown, `expected` is the prior's mean signal, which says little of shape, and
    `find_blur` supplies the blur.
    """
    mean = absent.mean(0)
    absent, present = (absent - mean).float(), (present - mean).float()
    spectrum = Spectrum.of(absent, last_fifth(torch.arange(len(absent))))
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

    gain = gaussian_gain(spectrum, blur := 0.0)
    if find_blur:
        blur = find_blur(spectrum, absent, present)
    else:
        ladder = (extent * torch.logspace(-4, 1.6, 96, base=2)).tolist()
        best = max(ladder, key=lambda b: explained(gaussian_gain(spectrum, b)))
        other = gaussian_gain(spectrum, best)
        noise = spread(other) / (other**2 * energy).sum().item()
        margin = max(_SIGMAS**2 * noise, _WORTHWHILE * explained(gain))
        blur = best if explained(other) - explained(gain) > margin else 0.0
    gain = gaussian_gain(spectrum, blur)
    total = (gain**2 * energy).sum().clamp(min=1e-300).item()
    strength, error = (gain * cross).sum().item() / total, math.sqrt(spread(gain)) / total
    inflation, signal = spread(gain) / (gain**2 * variance).sum().clamp(min=1e-300), explained(gain)

    fitted = gain * strength
    if not (stated and not blur and abs(strength - 1) <= _SIGMAS * error):
        # A signal too faint to measure is taken to be bright.
        gain = gain * (strength if abs(strength) > 3 * error else max(abs(strength), error))
    extra, reshaped = torch.zeros_like(mean), blur > 0
    if not find_blur:
        frequency = spectrum.basis.frequencies(tuple(mean.shape))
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
    if fixed:
        left = found.mean(0) - fitted * model[0]
        squared = left**2 / (inflation * alike * (1 / len(found) + 1 / len(null)))
        step = left * (1 - 2 / spectrum.basis.smoothed(squared, 5)).nan_to_num(0, 0, 0).clamp(min=0)
        # With fewer images, the spectrum is too rough a test.
        enough = min(len(null), len(found)) >= 30 * alike.mean()
        if enough and _demanded(squared, 1.1) and step.square().sum() > _WORTHWHILE * signal:
            gain, reshaped = fitted, True
            extra = spectrum.basis.inverse(step[None] * spectrum.power.sqrt())[0]
    return FittedSignal(spectrum, gain, extra, strength, error, blur, reshaped)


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


def blur_by_scanning(task: Task, spectrum: Spectrum, absent: Tensor, present: Tensor) -> float:
    """With θ unknown: the blur with which a scanning matched filter parts the classes best."""
    signal, count = task.signal, min(1024, max(16, 2**23 // task.system.pixels))
    signals = signal.render(task.system, signal.sample(count, stream(0, "scan")))
    templates = spectrum.whitened(task.geometry.to_image(signals))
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
    values = {n: "random" if n in signal.names else p.mean for n, p in signal.parameters.items()}
    values |= {} if signal.states_amplitude else {"amplitude": "unstated"}
    expected = ", ".join(f"{name} {value}" for name, value in values.items())
    notes = [f"The observers expected a {type(signal).__name__} with {expected}."]
    if fitted is None:
        unchecked = "Signal and rival were taken as stated; the images could not check them."
        return notes + [unchecked] * bool(task.rival)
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
        how = f" (it seems blurred by {fitted.blur:.2g} pixels)" * (fitted.blur > 0)
        notes.append(
            f"The images' {found} has another shape or place than expected{how}, so the observers "
            f"corrected it from training images. Check {settings} and task.system.width."
        )
    elif not task.knows_truth:
        notes.append("Without task.theta, the signal's shape could only be checked for blur.")
    return notes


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
