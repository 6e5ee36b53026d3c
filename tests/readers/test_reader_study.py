import pytest

import eroc_lightning as eroc


def test_arrays_with_a_relabelled_or_repeated_case_are_refused():
    with pytest.raises(eroc.InputError, match="'a' has the opposite label"):
        eroc.ReaderStudy.of([1, 2, 3, 4], [0, 1, 1, 0], list("abac"), [1, 1, 2, 2])
    with pytest.raises(eroc.InputError, match="'a' was already rated"):
        eroc.ReaderStudy.of([1, 2, 3, 4], [0, 1, 0, 1], list("abab"), [1, 1, 1, 1])
