import json
import sys

import pytest
from helpers import ROOT, run

from eroc_lightning.cli.main import main

DATA = ROOT / "tests" / "data"  # the .json files hold FDA's IQmodelo's results for the tables
TABLES = ["ratings_five_point", "ratings_negative_utility"]
STUDY = ROOT / "tests" / "data" / "reader_study.csv"  # made up
TABLE = """present,rating,log_lambda,estimate_x,true_x,estimate_amplitude,true_amplitude
0,1,-2,,,,
0,2,-1,,,,
1,3,1,5,4,30,50
1,0,2,9,4,50,50
"""


def test_utilities_come_from_estimates_and_files_are_not_overwritten(tmp_path, capsys):
    table, out = tmp_path / "t.csv", tmp_path / "out"
    table.write_text(
        "observer,present,rating,estimate_x,true_x\n"
        + "".join(f"_$\\bad{{$,{row}\n" for row in ["0,1,4,", "0,3,,", "1,2,5,4", "1,4,7,4"])
    )
    arguments = [
        "score",
        str(table),
        "--json",
        "--utility",
        "l1",
        "--epsilon",
        "10",
        "--out",
        str(out),
    ]
    assert main(arguments) == 0
    (entry,) = json.loads(capsys.readouterr().out)["observers"].values()
    assert (entry["aeroc"], entry["auc"]) == pytest.approx(((0.9 / 2 + 0.7) / 2, 0.75))
    assert entry["d_prime"] == pytest.approx(0.95387, abs=1e-5)
    plots = {f"{name}.{kind}" for name in ("eroc", "estimates") for kind in ("png", "pdf")}
    assert {p.name for p in out.iterdir()} == {"results.json", "curves.csv", *plots}
    assert main(arguments) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_scoring_imports_nothing_heavy():
    code = "import sys, eroc_lightning.cli.main as m; m.main(); print(*sys.modules)"
    words = run(
        "score", DATA / f"{TABLES[0]}.csv", command=[sys.executable, "-c", code]
    ).stdout.split()
    assert "0.6659" in words
    assert not {"torch", "hydra", "scipy", "matplotlib"} & set(words)


def test_the_commands_print_modalities_and_write_their_figures(tmp_path, capsys):
    assert main(["score", str(STUDY), "--margin", "0.1", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "new is non-inferior to standard" in printed
    assert "R1 / " not in printed
    flags = ["--effect", "0.1", "--readers", "6", "--out", str(tmp_path)]
    assert main(["size", str(STUDY), *flags]) == 0
    plan = json.loads((tmp_path / "size.json").read_text())
    assert f"6 readers and {plan['cases']} cases" in capsys.readouterr().out
    written = {path.name for path in tmp_path.iterdir()}
    assert {"eroc.pdf", "readers.png", "modality_curves.csv", "power.png", "power.csv"} <= written


def test_reader_studies_from_python_need_no_torch():
    code = (
        "import sys, eroc_lightning as e; study = e.read_study(sys.argv[1])[0];"
        "e.score_study(study); e.size_study(study, 0.1); print(*sys.modules)"
    )
    words = run(STUDY, command=[sys.executable, "-c", code]).stdout.split()
    assert "numpy" in words
    assert not {"torch", "hydra", "matplotlib"} & set(words)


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
