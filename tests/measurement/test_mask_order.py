import numpy as np
import pytest

import eroc_lightning as eroc

SHAPE = (24, 32)


def usual_masks(side):
    f = np.fft.fftshift(np.fft.fftfreq(side))
    radius, rng = np.hypot(f[:, None], f), np.random.default_rng(side)
    for acceleration, share in [(2, 0.16), (4, 0.08), (8, 0.08)]:
        for pattern in ("equispaced", "lowpass", *["random"] * (side > 33)):
            yield eroc.Mri(None, acceleration, pattern, share)._columns(side)
    yield f < 0.125  # partial Fourier
    yield np.broadcast_to((abs(f) < 0.1)[:, None], (side, side))
    yield rng.random((side, side)) < np.exp(-4 * radius)
    yield (radius < 0.08) | (rng.random((side, side)) < 0.2)


@pytest.mark.parametrize("side", [32, 33, 64, 320])
def test_a_mask_in_the_order_of_fft_is_centred_with_a_note(side):
    for mask in usual_masks(side):
        centred, shifted = eroc.Mri(mask), eroc.Mri(np.fft.ifftshift(mask))
        assert np.array_equal(centred.mask, mask)
        assert not centred.notes()
        assert np.array_equal(shifted.mask, mask)
        assert "fftshift" in shifted.notes()[0]


@pytest.mark.parametrize(("shape", "most"), [((32,), 0.03), ((256,), 0.01), (SHAPE, 0.005)])
def test_an_even_scatter_is_seldom_shifted(shape, most):
    masks = np.random.default_rng(0).random((1000, *shape)) < 0.4
    assert np.mean([not np.array_equal(eroc.Mri(m).mask, m) for m in masks]) < most
