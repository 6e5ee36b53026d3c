"""A small stack, and what comes of reading a file that should hold it."""

import numpy as np
import pytest

from eroc_lightning import InputError, open_stack

STACK = np.random.default_rng(0).integers(0, 60000, (12, 6, 8)).astype(np.uint16)


def holds(path, expected=STACK, **options):
    return np.array_equal(open_stack(path, **options)[:], expected)


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        open_stack(path, **options)
    return str(caught.value)
