"""What finished images say about their signal and their independence."""

import math

import torch
from torch import Tensor

from eroc_lightning.inference.spectrum import Spectrum
from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Task
from eroc_lightning.tasks.fitted import FittedSignal, gaussian_gain


def blur_by_scanning(task: Task, spectrum: Spectrum, absent: Tensor, present: Tensor) -> float:
    """With θ unknown: the blur with which a scanning matched filter parts the classes best."""
    signal, count = task.signal, min(1024, max(16, 2**23 // task.system.pixels))
    signals = signal.render(task.system, signal.sample(count, stream(0, "scan")))
    templates = spectrum.whitened(task.geometry.to_image(signals))
    images = spectrum.whitened(torch.cat([absent, present])).flatten(1)
    extent = signal.extent(task.system, signal.parameters["width"].mean) * task.geometry.zoom
    placements = {}
    for blur in (0.0, *(extent * 2 ** (k / 2) for k in range(-5, 3))):
        filters = (templates * gaussian_gain(spectrum, blur).float()).flatten(1)
        rating = (images @ torch.nn.functional.normalize(filters, eps=1e-30).T).amax(1)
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
        return notes
    size, margin = fitted.strength, 3 * fitted.error
    if not signal.states_amplitude:
        notes.append(
            f"Its amplitude was estimated from training images; all of them give {size:.3g} ± "
            f"{fitted.error:.2g}."
        )
    elif size + margin < 0.5 or size - margin > 2:
        notes.append(
            f"The images' signal is about {size:.3g} times the expected one, so the observers took "
            "its amplitude from training images. Check task.signal."
        )
    if fitted.reshaped:
        how = f" (it seems blurred by {fitted.blur:.2g} pixels)" * (fitted.blur > 0)
        notes.append(
            f"The images' signal has another shape or place than expected{how}, so the observers "
            "corrected it from training images. Check task.signal and task.system.width."
        )
    elif not task.knows_truth:
        notes.append("Without task.theta, the signal's shape could only be checked for blur.")
    return notes


def shared_noise(absent: Tensor, present: Tensor) -> list[str]:
    """A warning if images (N, H, W) of the two classes have the same fine detail."""
    if len(absent) < 5:
        return []
    first, second = (
        torch.nn.functional.normalize(
            (part - part.mean(0)).diff().diff(dim=1).flatten(1), eps=1e-300
        )
        for part in (absent, present)
    )
    likeness = first @ second.T
    chance = likeness.abs().median() * 1.5  # a robust standard deviation
    if likeness.amax(1).median() < max(0.3, min(0.9, 8 * chance.item())):
        return []
    return [
        "The absent and present stacks share their noise, so the cases are not independent, and "
        "the intervals are wrong. Give each pair one name in a task.groups table."
    ]
