import numpy as np
import pytest
import torch
from skimage.transform import iradon

import eroc_lightning as eroc


def test_ct_projects_a_gaussian_to_its_closed_form():
    system, ct = eroc.System((48, 64)), eroc.Ct(24)
    image = eroc.GaussianSignal(1, 3, (40.3, 19.1)).render(system, torch.empty(1, 0))
    sinogram = ct.on(system).A(image)[0].numpy()
    angle, t = (
        np.arange(24)[:, None] * np.pi / 24,
        np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2,
    )
    exact = (
        3
        * np.sqrt(2 * np.pi)
        * np.exp(-((t - 8.3 * np.cos(angle) - 4.9 * np.sin(angle)) ** 2) / 18)
    )
    assert np.abs(sinogram - exact).max() < 0.012 * exact.max()


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_fbp_equals_scikit_images(name):
    system = eroc.System((49, 49))
    image = eroc.DiskSignal(1, 9, (30, 19)).render(system, torch.empty(1, 0))
    ct = eroc.Ct(80).on(system)
    sinogram = ct.A(image)
    theirs = iradon(sinogram[0].T.numpy(), np.arange(80) * 180 / 80, 49, name, circle=False)
    ours = eroc.Fbp(name)(sinogram, ct)[0].numpy()
    assert np.abs(ours - theirs).max() < 0.01
    assert np.abs(ours - image[0].numpy()).mean() < 0.02
