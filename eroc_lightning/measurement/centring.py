"""Where zero frequency and z lie in a spectrum's array, which users save in any order. No torch."""

from functools import reduce

import numpy as np

_DEEP = 0.45  # of the mean power; no smooth filter leaves such a pit at the highest frequencies


def slices_first(power: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A spectrum with z as its first axis, though MATLAB has it last; and a note if it moved."""
    if power.ndim != 3 or not power.shape[0] == power.shape[1] != power.shape[2]:
        return power, []
    said = f"The noise spectrum is {power.shape}, and its"
    if power.shape[2] > power.shape[0]:
        return power, [f"{said} first axis was taken as z. If that is its last, save it z first."]
    return np.moveaxis(power, 2, 0), [f"{said} short last axis was taken as z."]


def uncentred(
    power: np.ndarray, centred: bool | None, setting: str
) -> tuple[np.ndarray, list[str]]:
    """A copy of the spectrum in the order of `fftn`, and a note on any doubtful guess of whether
    it came `centred`."""
    if centred is not None:
        return np.fft.ifftshift(power) if centred else power.copy(), []
    if is_cornered(power):
        return power.copy(), [
            "The noise spectrum looks uncentred, so fftshift was applied to it. If it was centred "
            f"already, set {setting}=true."
        ]
    power, radius = np.fft.ifftshift(power), _radii(power.shape)
    corners, middle = power[radius > 0.55], power[(radius > 0) & (radius < 0.3)]
    if corners.size and middle.size and corners.mean() > 2 * middle.mean():
        return power, [
            "The noise spectrum is highest in its corners. It was read as centred; if it needs "
            f"fftshift, set {setting}=false."
        ]
    return power, []


def is_cornered(power: np.ndarray) -> bool:
    """Whether a spectrum has zero frequency in its corner, and not in its middle.

    That is the place that is empty, if one is, or that lies in much the deeper pit, as in CT. Or
    else it is the one about which whole rings explain more of the spectrum's variation.
    """
    orders = [np.nan_to_num(own) for own in (np.fft.ifftshift(power), power)]
    empty = [not own.flat[0] > 1e-3 * abs(own.flat[1]) for own in orders]
    if empty[0] != empty[1]:
        return empty[1]
    f, side = _radii(power.shape), min(power.shape[-2:])
    around = (f > 0.1) & (f < max(0.2, 1.5 / side))
    depths = [own[around].mean() - own.flat[0] for own in orders]
    pits = [depth > max(_DEEP * orders[0].mean(), max(depths) / 2) for depth in depths]
    if pits[0] != pits[1]:
        return bool(pits[1])
    ring = np.rint(f[f < 0.5] * side).astype(int)

    def explained(values: np.ndarray) -> float:
        means = np.bincount(ring, values) / np.bincount(ring).clip(min=1)
        return float(means[ring].var() / (values.var() + (1e-9 * values.mean()) ** 2 + 1e-300))

    in_middle, in_corner = (explained(own[f < 0.5]) for own in orders)
    return in_corner > in_middle + 0.02


def mirrored(values: np.ndarray) -> np.ndarray:
    """v(−f), for a spectrum v in the order of `fftn`."""
    return np.roll(np.flip(values), 1, tuple(range(values.ndim)))


def _radii(shape: tuple[int, ...]) -> np.ndarray:
    return reduce(np.hypot, np.ix_(*map(np.fft.fftfreq, shape)))
