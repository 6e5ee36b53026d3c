import pytest
from made_up_curves import even

import eroc_lightning as eroc
from eroc_lightning.readers.files import write_ratings
from eroc_lightning.storage import write_json


def sweep(folder, gaps):
    """Jobs of `mcmc` at doses of 1, 2 and 3, whose brackets have these gaps."""
    write_json(folder / "sweep.json", {"id": "made up", "arguments": [], "cwd": "."})
    for number, gap in enumerate(gaps):
        job, dose = folder / str(number), number + 1
        observer = {"family": "bound", "warnings": [], "absent": 200, "present": 200}
        results = {
            "observers": {"mcmc": observer},
            "bracket": {"gap": {"value": gap}, "advice": ["run for longer"]},
            "config": {"test_size": 200, "task": {"signal": {}, "system": {}}},
        }
        write_json(
            job / "job.json", {"sweep": "made up", "job": number, "overrides": [f"dose={dose}"]}
        )
        write_json(job / "results.json", results)
        write_ratings(job / "ratings.csv", {"mcmc": even(0.6 * dose, 200, number)})
    return folder


def test_an_area_is_called_only_a_lower_limit_where_its_bracket_is_wide(tmp_path):
    (note,) = eroc.find_thresholds(sweep(tmp_path, (0.002, 0.05, 0.004)), "dose", 0.8)["notes"]
    assert "at dose=2" in note
    assert "mcmc is only a lower limit" in note


def test_ratings_that_were_cut_short_give_no_threshold(tmp_path):
    path = sweep(tmp_path, (0, 0, 0)) / "1" / "ratings.csv"
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-50]))
    with pytest.raises(eroc.InputError, match="ratings.csv is missing or damaged"):
        eroc.find_thresholds(tmp_path, "dose", 0.8)
