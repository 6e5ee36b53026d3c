import math

import numpy as np
import pytest
import torch

import eroc_lightning as eroc
from eroc_lightning.seeds import stream


def test_fast_clustered_backgrounds_match_the_direct_sum():
    background, system = (
        eroc.ClusteredLumpyBackground(mean_clusters=15, spread=6),
        eroc.System((24, 32)),
    )
    radius = torch.fft.fftfreq(24)[:, None].hypot(torch.fft.fftfreq(32))

    def statistics(images):
        power = torch.fft.fft2(images).abs().square()
        rings = [power[:, (radius > f) & (radius <= f + 0.1)].mean(1) for f in np.arange(7) / 10]
        values = torch.stack([images.mean((1, 2)), images.var((1, 2)), *rings], 1)
        return values.mean(0), values.std(0) / math.sqrt(len(values))

    fast, fast_se = statistics(background.sample(1000, system, stream(0)))
    direct, direct_se = statistics(background.sample_direct(600, system, stream(1)))
    assert ((fast - direct).abs() < 4 * fast_se.hypot(direct_se)).all()


def test_flips_and_transposes_only_reorder_the_kinds_of_blob():
    offsets = torch.arange(-4.0, 5)
    kernels = eroc.ClusteredLumpyBackground().kernels(offsets, offsets)
    for moved in (kernels.flip(1), kernels.flip(2), kernels.mT):
        apart = (moved[:, None] - kernels).abs().amax((2, 3))
        assert sorted(apart.argmin(1).tolist()) == list(range(16))
        assert apart.amin(1).max() < 1e-5


def test_the_blob_follows_the_ellipse():
    phi, r = torch.tensor(0.9), 3.0
    length = 10 / (4 * phi.cos() ** 2 + 25 * phi.sin() ** 2).sqrt()
    blob = eroc.ClusteredLumpyBackground().blob(
        r * (phi + 0.4).cos(), r * (phi + 0.4).sin(), torch.tensor(0.4)
    )
    assert blob.item() == pytest.approx(math.exp(-2.1 * r**0.5 / length))
