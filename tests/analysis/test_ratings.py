import numpy as np
import pytest

from eroc_lightning import InputError, score


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan], [0, 1]), r"rating\[1\] is nan"),
        (([1, 2], [0, 1], [1, np.nan]), r"utility\[1\] is nan"),
        (([1, 2], [1, 1]), "no signal-absent cases"),
        (([1, 2], [0, 2]), "0 or 1"),
        (([1, 2, 3], [0, 1]), "one value for each case"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        score(*arguments)
