"""Where zero frequency lies in a 2-D spectrum, which users save in either order."""

import numpy as np

_DEEP = 0.45  # of the mean power; no smooth filter leaves such a pit at the highest frequencies


def is_cornered(power: np.ndarray) -> bool:
    """Whether a 2-D spectrum has zero frequency in its corner, and not in its middle.

    That is the place that is empty, if one is, or that lies in a deep pit, as in CT. Or else it is
    the one about which whole rings explain more of the spectrum's variation.
    """
    readings = [np.nan_to_num(own) for own in (np.fft.ifftshift(power), power)]
    empty = [not own[0, 0] > 1e-3 * abs(own[0, 1]) for own in readings]
    if empty[0] != empty[1]:
        return empty[1]
    f = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, power.shape), indexing="ij"))
    around = (f > 0.1) & (f < max(0.2, 1.5 / min(power.shape)))
    pits = [own[around].mean() - own[0, 0] > _DEEP * own.mean() for own in readings]
    if pits[0] != pits[1]:
        return bool(pits[1])
    ring = np.rint(f[f < 0.5] * min(power.shape)).astype(int)

    def explained(values: np.ndarray) -> float:
        means = np.bincount(ring, values) / np.bincount(ring).clip(min=1)
        return float(means[ring].var() / (values.var() + (1e-9 * values.mean()) ** 2 + 1e-300))

    centred, cornered = (explained(own[f < 0.5]) for own in readings)
    return cornered > centred + 0.02
