"""Second-order statistics of a task's images, in the cosine basis.

The DCT nearly diagonalises the covariance of a stationary image without wrapping its edges.
"""

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

from eroc_lightning.seeds import stream
from eroc_lightning.tasks.base import Task


def cosine_bases(shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Orthonormal matrices (H, H) and (W, W): an image's coefficients are rows · g · columnsᵀ."""
    rows, columns = (torch.from_numpy(dct(np.eye(n), axis=0, norm="ortho")).float() for n in shape)
    return rows, columns


def mean_and_power(task: Task, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The mean absent image in float64, and the variance of each coefficient: (H, W) each."""
    rows, columns = (basis.double() for basis in cosine_bases(task.system.shape))
    seen, origin = 0, None
    total, squares = torch.zeros(2, *task.system.shape, dtype=torch.float64)
    for block in task.examples(count, seed):
        origin = block[0].double() if origin is None else origin  # offsets must cost no precision
        coefficients = rows @ (block - origin) @ columns.T
        seen, total = seen + len(block), total + coefficients.sum(0)
        squares = squares + coefficients.square().sum(0)
    power = (squares - total.square() / seen) / (seen - 1)
    power = power.clamp(min=1e-9 * power.max().item() + 1e-30)
    if seen < 500:  # too few images to trust single coefficients
        smooth = torch.nn.functional.avg_pool2d(power.log()[None], 3, 1, 1, count_include_pad=False)
        power = smooth[0].exp()
    return rows.T @ (total / seen) @ columns + origin, power.float()


def transfer(task: Task, seed: int, count: int = 256) -> Tensor:
    """The mean gain T (H, W) with which the task's processing passes each signal coefficient.

    It is the regression of process(g + s) − process(g) on s, and 1 with no processing.
    """
    if task.process is None:
        return torch.ones(task.system.shape)
    rows, columns = cosine_bases(task.system.shape)
    cross, energy = torch.zeros(2, *task.system.shape)
    for index, block in enumerate(task.unprocessed().examples(count, seed)):
        theta = task.signal.sample(len(block), stream(seed, "transfer", index))
        signals = task.signal.render(task.system, theta)
        change = (task.process(block + signals) - task.process(block)).float()
        signals, change = rows @ signals @ columns.T, rows @ change @ columns.T
        cross, energy = cross + (signals * change).sum(0), energy + signals.square().sum(0)
    return cross / (energy + 1e-6 * energy.max())
