"""The README, the tutorial and the reference's examples, as a reader would type them."""

import doctest
import inspect
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, load

import eroc_lightning as eroc
from eroc_lightning.cli.main import main

pytestmark = pytest.mark.usefixtures("short_brackets")

README, TUTORIAL = (ROOT.joinpath(n).read_text("utf-8") for n in ("README.md", "docs/tutorial.md"))
MAKEFILE = (ROOT / "Makefile").read_text("utf-8")
BLOCK = re.compile(r"(?:^Save this as `(.+?)`.*\n\n)?^```(\w+)\n((?s:.*?))^```", re.MULTILINE)
SMALL = shlex.split(
    "preset=smoke test_size=8 trainer.max_steps=2 network.channels=4 training.validation_size=4 "
    "task.system.shape=[16,16] observer.slo.samples=64 observer.cho.samples=64 bracket.size=2"
)
# What else a command needs to be that small, by the first of these words that it holds.
SMALLER = {
    "mri_acceleration": "task.signal.location=[uniform,6,10] task.cells.x=8 task.cells.y=8 "
    "task.operator.acceleration=2",
    "capacity": "task.signal.location=[8,8] hydra.sweeper.max_layers=1",
    "clb": "task.signal.location=[8,8] task.background.mean_clusters=2",
    "bke": "task.signal.location=[8,8]",
    "reproduce": "task.signal.location=[8,8]",
    "": "task.signal.location=[uniform,6,10]",
}


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def scaled_down(arguments):
    if arguments[0] in ("score", "--help"):
        return arguments
    more = next(more for word, more in SMALLER.items() if word in " ".join(arguments))
    return [*arguments, *SMALL, *more.split()]


def type_in(words, scale=scaled_down):
    match words:
        case ["eroc", *arguments]:
            try:
                assert main(scale(arguments)) == 0
            except SystemExit as stop:  # as Hydra ends its help
                assert not stop.code
        case ["make", "run"]:
            type_in(["eroc", *re.search(r"^ARGS \?= (.*)", MAKEFILE, re.MULTILINE)[1].split()])
        case ["make", goal]:  # tests/cli/test_machines.py runs the Makefile itself
            assert f"\n{goal}: " in MAKEFILE
        case ["mkdir", "-p", folder]:
            Path(folder).mkdir(parents=True)
        case ["cd", folder]:
            os.chdir(folder)
        case _:
            assert words == ["source", ".venv/bin/activate"]


@pytest.fixture(autouse=True)
def _in_a_checkout(tmp_path, monkeypatch, blank_figures):
    (tmp_path / "tests" / "data").mkdir(parents=True)
    shutil.copy(ROOT / "tests/data/reader_study.csv", tmp_path / "tests" / "data")
    monkeypatch.chdir(tmp_path)


IN_README = [c for _, kind, text in BLOCK.findall(README) if kind == "sh" for c in commands(text)]
IN_README += map(shlex.split, re.findall(r"`((?:eroc|make docs)[^`]*)`", BLOCK.sub("", README)))


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("words", IN_README, ids=" ".join)
def test_each_command_of_the_readme_runs(words, monkeypatch, capsys):
    if "reproduce" in words:  # its five studies are each among these commands
        monkeypatch.setattr("eroc_lightning.cli.reproduce._STUDIES", {"bke": None})
        monkeypatch.setattr("shutil.copy", lambda *_: None)  # of the report's figures
    type_in(words)
    if words[0] == "eroc" or words == ["make", "run"]:
        assert re.search("AEROC|EROC curve|layers", capsys.readouterr().out)


def test_the_tutorial_runs_and_its_own_system_gives_the_figure_that_it_prints(capsys):
    def scale(arguments):
        if "experiment=speck" not in arguments:
            return scaled_down(arguments)
        small = ["test_size=60", "task.system.shape=[36,36]", "threshold.precision=0.5"]
        return (
            arguments + small[: 3 if "search=threshold" in arguments else 2 * ("-m" in arguments)]
        )

    for file, kind, text in BLOCK.findall(TUTORIAL):
        if file:
            Path(file).write_text(text, "utf-8")
        elif kind == "sh":
            for words in commands(text):
                type_in(words, scale)
        elif kind == "python":
            exec(text, {})
    assert "sharp over soft 0." in capsys.readouterr().out
    printed = float(re.search(r"AEROC of (\S+) \(mcmc;", TUTORIAL)[1])
    assert load("runs/sharp/results.json")["answer"]["aeroc"] == pytest.approx(printed, abs=0.002)


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("name", eroc.__all__)
def test_a_public_name_is_listed_explains_its_arguments_and_its_examples_hold(name):
    public = getattr(eroc, name)
    assert f"`{name}`" in (ROOT / "docs/api.md").read_text("utf-8")
    arguments = set() if name == "InputError" else set(inspect.signature(public).parameters)
    # Every observer takes a lab, which their base class explains.
    assert arguments - {"lab"} <= set(re.findall(r"^ +\**(\w+): ", public.__doc__, re.MULTILINE))
    for example in doctest.DocTestFinder().find(public, name, globs={}):
        doctest.DebugRunner().run(example)


def test_the_architecture_page_names_every_source_file():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    files = [p for p in (ROOT / "eroc_lightning").rglob("[a-z]*.py") if p.parent.name != "legacy"]
    assert not [path.name for path in files if not re.search(rf"[`/]{path.name}`", page)]
