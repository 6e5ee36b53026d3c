import json

import pytest

from eroc_lightning.cli.main import main

TABLE = """present,rating,log_lambda,estimate_x,true_x,estimate_amplitude,true_amplitude
0,1,-2,,,,
0,2,-1,,,,
1,3,1,5,4,30,50
1,0,2,9,4,50,50
"""


@pytest.mark.parametrize(
    ("flags", "aeroc", "mixed"),
    [
        ("--utility hit --radius 2", 0.5, False),
        ("--utility hit --radius 2 --parameters x,amplitude", 0, True),
        ("--utility l1 --epsilon 42", 0.25, True),
        ("--utility l1 --epsilon 10 --scale amplitude=5", 0.25, False),
        ("--utility l1 --epsilon 10 --parameters x", 0.45, False),
    ],
)
def test_score_names_parameters_and_scales(tmp_path, capsys, flags, aeroc, mixed):
    (tmp_path / "t.csv").write_text(TABLE)
    assert main(["score", str(tmp_path / "t.csv"), "--json", *flags.split()]) == 0
    results = json.loads(capsys.readouterr().out)
    entry = results["observers"]["observer"]
    assert entry["aeroc"] == pytest.approx(aeroc)
    assert (entry["auc"], entry["auc_from"]) == (1, "log_lambda")
    assert ("adds errors" in str(results["notes"])) is mixed


def test_an_unknown_parameter_is_refused(tmp_path, capsys):
    (tmp_path / "t.csv").write_text(TABLE)
    assert main(["score", str(tmp_path / "t.csv"), "--utility", "l1", "--parameters", "q"]) == 2
    assert "θ is x, amplitude" in capsys.readouterr().err
