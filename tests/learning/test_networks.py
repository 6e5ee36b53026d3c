import pytest
import torch
from helpers import bke, draw, lumpy, tiny_lab

import eroc_lightning as eroc
from eroc_lightning.analysis.areas import area
from eroc_lightning.learning.checkpoints import build_network, new_checkpoint
from eroc_lightning.learning.layers import Conv


@pytest.mark.parametrize("slices", [1, 2, 3])
def test_a_convolution_of_a_thin_volume_has_the_right_gradient_in_bfloat16(slices):
    torch.manual_seed(0)
    layer, features = Conv(16, 48, (3, 3, 3)), torch.randn(4, slices, 3, 3, 16).movedim(-1, 1)
    weight = layer.matrix.view(48, 3, 3, 3, 16).movedim(-1, 1)
    plain = torch.nn.functional.conv3d(features, weight, padding=1)
    (right,) = torch.autograd.grad(plain.square().sum(), layer.matrix)
    for _ in range(4):
        [torch.full((10**power,), torch.nan) for power in (2, 3, 4, 5) * 10]  # stale memory
        with torch.autocast("cpu", torch.bfloat16):
            output = layer(features)
        (found,) = torch.autograd.grad(output.float().square().sum(), layer.matrix)
        assert (found - right).norm() < 0.02 * right.norm()


def aeroc(observer, cases):
    found = observer(cases.images)
    utility = observer.utility(found.estimate, cases.theta)
    return area(found.rating.numpy(), cases.present.numpy(), utility.numpy())


@pytest.mark.parametrize(
    ("task", "shared", "estimation", "pool"),
    [("bke", 3, 2, None), ("lumpy", 7, 3, 150_000), ("clb", 8, 3, 200_000)],
)
def test_the_paper_preset_is_the_papers(task, shared, estimation, pool):
    lab = eroc.load_lab(f"task={task}", "preset=paper")
    network = build_network(
        new_checkpoint("multitask", lab.task, lab.utility, lab.architecture), lab.task
    )
    for block, layers in ((network.shared, shared), (network.estimation, estimation)):
        convolutions = [m for m in block.modules() if isinstance(m, torch.nn.Conv2d)]
        assert [(m.out_channels, m.kernel_size) for m in convolutions] == [(64, (5, 5))] * layers
    training = lab.training
    assert (training.steps, training.batch_size, training.learning_rate) == (200_000, 200, 1e-5)
    assert (training.pool, training.augment, training.validation_size) == (pool, False, 1000)


def assert_learns(bound, observers, lab_after, steps, cases):
    """They all start far below the bound, and end at it. The images are the same."""
    for count, low, high in ((1, 0, bound - 0.1), (steps, bound - 0.015, bound + 0.015)):
        lab = lab_after(count)
        for observer in observers:
            assert low < aeroc(observer(lab), cases) < high


def test_the_papers_network_learns_to_match_the_analytic_observer():
    task, utility = bke((16, 16)), eroc.GaussianUtility(3)
    cases, paper = draw(task, 500), eroc.Architecture("paper", 4, 1, 1)
    bound = aeroc(eroc.Analytic(eroc.Lab(task, utility)), cases)
    assert bound == pytest.approx(0.5714, abs=0.045)  # three standard errors

    def lab_after(steps):
        training = {"batch_size": 32, "learning_rate": 2e-3}
        return tiny_lab(task, utility, steps, training=training, architecture=paper)

    assert_learns(bound, (eroc.SubIdeal, eroc.Hybrid), lab_after, 200, cases)


def test_the_compact_networks_learn_what_no_matched_filter_can():
    plain, utility = bke((16, 16)), eroc.GaussianUtility(3)
    spot = plain.signal.render(plain.system, torch.ones(1, 1))

    class Decoy(eroc.Background):
        """Half of the images hold a copy of the signal, too bright to be taken for it.

        The ideal observer sees it and subtracts it, and so does as well as on no background.
        """

        def sample(self, count, system, rng):
            return 60 * spot * torch.tensor(rng.integers(2, size=(count, 1, 1)))

    task = plain.variant(background=Decoy())
    cases, small = draw(task, 500), eroc.Architecture(channels=16, shared_layers=1)
    subtracted = cases._replace(images=cases.images - cases.origin.background)
    bound = aeroc(eroc.Analytic(eroc.Lab(plain, utility)), subtracted)

    def lab_after(steps):
        training = {"batch_size": 32, "validation_size": 100}
        return tiny_lab(task, utility, steps, training=training, architecture=small)

    assert_learns(bound, (eroc.Posterior, eroc.SubIdeal), lab_after, 300, cases)


def test_the_posterior_network_beats_the_best_linear_observer_and_serves_any_utility():
    task, architecture = (
        lumpy((24, 24), sigma=200, mean_count=2, lump_width=3),
        eroc.Architecture(channels=32, shared_layers=2),
    )
    lab = tiny_lab(
        task, eroc.UnitUtility(), 300, training={"batch_size": 16}, architecture=architecture
    )
    lab.network("posterior")
    other = eroc.Lab(
        task, eroc.HitUtility(2), checkpoint=lab.path / "checkpoints" / "posterior.ckpt"
    )
    cases = draw(task, 500)
    assert aeroc(eroc.Posterior(other), cases) > aeroc(eroc.CenteredSlo(other), cases) + 0.05
