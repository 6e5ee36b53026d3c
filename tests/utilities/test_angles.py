"""Angles wrap around: in the utilities, and in every observer's estimate."""

import pytest
import torch
from helpers import draw, load, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.cli.main import main
from eroc_lightning.inference.grid import Grid
from eroc_lightning.learning.checkpoints import build_network, new_checkpoint

SIGNAL = eroc.LineSignal(1, 1, (8, 8), eroc.Uniform(4, 12), eroc.Uniform(0, 180))
GRID = Grid(SIGNAL, {"length": 8, "angle": 30})
SCALES = {"scales": {"angle": 10}}
UTILITIES = [
    eroc.QuadraticUtility(9, **SCALES),
    eroc.L1Utility(3, **SCALES),
    eroc.GaussianUtility(0.4, **SCALES),
    eroc.HitUtility(1.5, **SCALES),
    eroc.HitUtility(5, parameters=["angle"]),
    eroc.UnitUtility(),
]


def apart(first, second):
    return ((first - second + 90) % 180 - 90).abs()


def test_an_error_goes_the_short_way_round():
    utility = eroc.L1Utility(2, **SCALES).over(SIGNAL)
    assert utility(torch.tensor([5.0, 178]), torch.tensor([5.5, 3])) == pytest.approx(0.5, 1e-5)


@pytest.mark.parametrize("utility", UTILITIES)
def test_turning_the_posterior_turns_the_estimate_and_keeps_its_worth(utility):
    length, angle = GRID.centres.T
    bumps = (-((angle - 88) ** 2) / 150).exp() + 0.3 * (-((angle - 110) ** 2) / 90).exp()
    middle = (bumps * (-((length - 8.2) ** 2) / 4).exp()).view(8, 30)
    posterior = torch.stack([middle.roll(turn, 1).flatten() for turn in (0, 14, 15, 16)])
    posterior, utility = posterior / middle.sum(), utility.over(SIGNAL)
    estimate = utility.best_estimate(posterior, GRID)
    worth = utility.expected(estimate, posterior, GRID)
    # In the middle nothing wraps, so a signal that knows of no period must agree there.
    flat = eroc.CustomSignal(
        lambda x, y: x, 1, (8, 8), length=["uniform", 4, 12], angle=["uniform", 0, 180]
    )
    right = utility.over(flat).best_estimate(posterior[:1], Grid(flat, GRID.cells))[0, 1]
    assert apart(estimate[:, 1], right + torch.tensor([0, 84, 90, 96])).max() < 0.5
    assert ((estimate[:, 1] >= 0) & (estimate[:, 1] <= 180)).all()
    assert worth == pytest.approx([worth[0].item()] * 4, abs=0.005)


def plain(lab):
    sampler = eroc.Sampler("plain", chains=2, burn_in=15, sweeps=10, retries=0)
    return eroc.Mcmc(eroc.Lab(lab.task, lab.utility, sampler=sampler))


@pytest.mark.parametrize("make", [eroc.Mcmc, plain, eroc.Npw, eroc.Posterior, eroc.SubIdeal])
def test_observers_find_an_angle_at_the_seam(make):
    signal = eroc.EllipseSignal(3, 1.5, eroc.Uniform(7, 9), 3, eroc.Circular(0, 180))
    parts = eroc.System((16, 16)), signal, eroc.KnownBackground(), eroc.GaussianNoise(1)
    task = eroc.SimulatedTask(*parts, cells={"x": 6, "y": 6, "angle": 24})
    theta = torch.tensor([[8.0, 8, angle] for angle in (0.5, 179, 2, 60)])
    lab = tiny_lab(task, eroc.QuadraticUtility(9, **SCALES), 1)
    estimate = make(lab)(signal.render(task.system, theta)).estimate[:, 2]
    assert apart(estimate, theta[:, 2]).max() < (6 if make is plain else 2)
    assert ((estimate >= 0) & (estimate <= 180)).all()


def test_a_regressed_angle_is_a_direction():
    parts = eroc.System((8, 8)), SIGNAL, eroc.KnownBackground(), eroc.GaussianNoise(1)
    task, paper = eroc.SimulatedTask(*parts), eroc.Architecture("paper", channels=2)
    network = build_network(new_checkpoint("multitask", task, UTILITIES[0], paper), task)
    found = network.in_units(torch.tensor([[0, 0.1, -9], [0, -0.1, -9], [0, 9, 0]]))[:, 1]
    assert found == pytest.approx([179.7, 0.3, 135], abs=0.1)
    assert network(draw(task, 1).images)[1].shape == (2, 2)


def bar(x, y, turn, long):
    cos, sin = turn.cos(), turn.sin()
    return torch.exp(-(((x * cos + y * sin) / long) ** 2) - (y * cos - x * sin) ** 2)


def test_a_profile_runs_from_the_command_line(tmp_path, blank_figures):
    settings = f"""task=lumpy preset=smoke utility=l1 task.system.shape=[16,16] test_size=8
        task.signal.location=[uniform,6,10] signal=custom task.signal.profile={__name__}.bar
        +task.signal.turn=[circular,0,3.1416] +task.signal.long=[uniform,2,4] rival=ellipse
        +utility.scales.turn=0.2 +task.cells.turn=4 +task.cells.long=3 task.cells.x=4 task.cells.y=5
        observers=[mcmc,cho] bracket.size=0 hydra.run.dir={tmp_path}"""
    main(settings.split())
    header = (tmp_path / "ratings.csv").read_text().splitlines()[0].split(",")
    assert [name[5:] for name in header if name[:5] == "true_"] == ["x", "y", "turn", "long"]
    assert load(tmp_path / "results.json")["observers"]["mcmc"]["diagnostics"]["cells"]["turn"] == 4
    assert "The signal across its priors" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "settings", [{"sigma": 3}, {"sigma": 0.3}, {"sigma": 1, "parameters": ["angle", "x"]}]
)
def test_sums_along_one_axis_at_a_time_equal_sums_over_every_cell(settings):
    class CellByCell(eroc.GaussianUtility):
        """A subclass takes no short cut."""

    place = eroc.Uniform(4, 12), eroc.Uniform(6, 9)
    signal = eroc.LineSignal(eroc.Uniform(1, 3), 1, place, 5, eroc.Uniform(0, 180))
    grid = Grid(signal, {"x": 13, "y": 6, "amplitude": 4, "angle": 11})
    truth = grid.centres[[5, 900, 3000], None] + 0.3 * grid.steps
    posterior = (-(grid.errors(grid.centres, truth) / grid.steps).square().sum(2) / 4).softmax(1)
    kinds = eroc.GaussianUtility, CellByCell
    quick, slow = (kind(**settings, **SCALES).over(signal) for kind in kinds)
    estimate = quick.best_estimate(posterior, grid)
    worth = slow.expected(slow.best_estimate(posterior, grid), posterior, grid)
    torch.testing.assert_close(quick.expected(estimate, posterior, grid), worth, rtol=1e-4, atol=0)
    torch.testing.assert_close(quick.over_cells(estimate, grid), slow.over_cells(estimate, grid))
    torch.testing.assert_close(quick._scanned(posterior, grid), slow._scanned(posterior, grid))
