"""Programs and settings written against a release keep working. Never edit a release's record."""

import inspect
from importlib import import_module
from pkgutil import resolve_name

import interface
import pytest
import torch
from helpers import ROOT, bke, draw, load, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.legacy.identity import describe
from eroc_lightning.legacy.names import CAME_FROM

RELEASES = {p.stem: load(p) for p in sorted((ROOT / "tests/data/interfaces").glob("*.json"))}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)

DOCUMENTED = (
    "analysis.areas.curve",
    "cli.main.main",
    "report.answer.run_for_terminal",
    "report.text.for_terminal",
    "report.text.observer_rows",
    "report.text.table",
    "studies.scoring.rate",
)
"""What a release's manual, notebooks or `eroc` script used, though it was not exported."""


def takes_the_same_calls(function, arguments):
    """By position and by name, with every argument and with the required ones alone."""
    signature, placed, named = inspect.signature(function), [], []
    signature = signature.replace(
        parameters=[p for p in signature.parameters.values() if p.name != "self"]
    )
    group = placed
    for name in arguments.split():
        if name[0] == "*":
            group = named
        else:
            group.append(name)

    def call(positional, keywords):
        return signature.bind(*positional, **{n.rstrip("="): n for n in keywords})

    try:
        call([], [name for name in placed + named if name[-1] != "="])
        by_name, by_place = call([], placed + named).arguments, call(placed, named).arguments
    except TypeError:
        return False
    return by_name == by_place or renamed(by_name, by_place)


def renamed(by_name, by_place):
    """Whether they differ only by an argument that two releases call by different names."""
    return len(by_name.keys() - by_place.keys()) == 1 and all(
        by_place[name] == value for name, value in by_name.items() if name in by_place
    )


@each_release
def test_exported_names_keep_their_members_and_arguments(release):
    now, broken = interface.exported(), set()
    assert release["exported"].keys() <= now.keys()
    for name, members in release["exported"].items():
        value = getattr(eroc, name)
        for member, arguments in members.items():
            found = getattr(value, member, None) if inspect.isclass(value) else value
            lost = member not in now[name] and found is None
            if lost or arguments is not None and not takes_the_same_calls(found, arguments):
                broken.add(f"{name}.{member}")
    assert not broken


@pytest.mark.parametrize(
    ("function", "kept"),
    [
        (lambda a, b=1, c=2: 0, True),
        (lambda x=0, b=1, *, a=0: 0, True),
        (lambda x, b=1: 0, False),
        (lambda a, b: 0, False),
        (lambda b=1, a=0: 0, False),
        (lambda a, *, b=1: 0, False),
    ],
)
def test_a_changed_signature_is_noticed(function, kept):
    assert takes_the_same_calls(function, "a b=") == kept


def missing(names):
    def resolves(name):
        try:
            return callable(resolve_name(name))
        except (ImportError, AttributeError):
            return False

    return [name for name in names if not resolves(name)]


@each_release
def test_every_target_of_its_settings_resolves(release):
    assert release["targets"]
    assert not missing(release["targets"])


def test_documented_names_resolve():
    assert not missing(f"eroc_lightning.{name}" for name in DOCUMENTED)


@each_release
def test_an_exported_name_is_still_found_in_the_module_that_defined_it(release):
    """A user's own `_target_` may have named it there."""
    homes = [n for n in release["definitions"] if n.rpartition(".")[2] in release["exported"]]
    assert len(homes) >= len(release["exported"])
    assert not missing(homes)


def test_every_forwarded_module_imports():
    for old in " ".join(CAME_FROM.values()).split():
        assert any(map(callable, vars(import_module(f"eroc_lightning.{old}")).values())), old


@pytest.mark.parametrize(
    "name",
    [
        "imaging.processing.smooth",
        "imaging.signals.GaussianSignal",
        "imaging.stored.StoredBackground",
        "imaging.seeds.stream",
        "io.stacks.open_stack",
        "measurement.ct.Fbp",
        "tasks.fitted.fit_signal",
    ],
)
def test_checkpoints_know_a_class_or_function_by_its_first_name(name):
    assert describe(resolve_name(f"eroc_lightning.{name}")) == f"eroc_lightning.{name}"


def test_the_hybrid_still_gives_its_networks_answers():
    lab = tiny_lab(bke((16, 16)), eroc.GaussianUtility(3), 2)
    hybrid, images = eroc.Hybrid(lab), draw(lab.task, 3).images
    seen = hybrid(images)
    with torch.no_grad():
        answers = hybrid.known_without_chains(images), hybrid.log_lambda_and_estimate(images)
        # In bfloat16, the last digits depend on an image's place in its batch.
        for log_lambda, estimate in (*answers, *hybrid.predict(images)):
            assert log_lambda.tolist() == pytest.approx(seen.log_lambda.tolist(), abs=0.05)
            assert torch.allclose(estimate, seen.estimate, atol=0.05)


def test_a_subclass_still_tells_the_chains_what_it_knows():
    class Told(eroc.Mcmc):
        def known_without_chains(self, images):
            return None, torch.full((len(images), 1), 7.0)

    lab = eroc.Lab(bke((16, 16)), eroc.GaussianUtility(3))
    images = draw(lab.task, 3).images
    told, plain = Told(lab)(images), eroc.Mcmc(lab)(images)
    assert eroc.Mcmc(lab).known_without_chains(images) == (None, None)
    assert (told.estimate == 7).all()
    assert torch.equal(told.log_lambda, plain.log_lambda)


def test_the_scanning_observer_still_gives_its_covariance():
    observer = eroc.CenteredSlo(eroc.Lab(bke((6, 6)), eroc.UnitUtility()))
    mean, factor = observer.statistics()
    assert torch.allclose(factor, 40 * torch.eye(36).double())
    assert not mean.any()
    signals = torch.ones(1, 6, 6).double()
    assert torch.allclose(observer.statistics(signals)[1](signals), signals / 1600)
    assert observer.task.processed(images=signals) is signals
