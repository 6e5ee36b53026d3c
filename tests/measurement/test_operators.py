import math

import numpy as np
import pytest
import torch
from helpers import PeriodicNoise, draw, filtered, frequency, image_of, load, lumpy, tiny_lab
from skimage.transform import iradon

import eroc_lightning as eroc
from eroc_lightning.inference.exact import ExactRatio
from eroc_lightning.measurement.acquisition import Acquisition
from eroc_lightning.studies.verdict import run_for_terminal

pytestmark = pytest.mark.usefixtures("no_report")

SHAPE = (12, 14)
RNG = np.random.default_rng(0)
MASK = RNG.random(SHAPE) < 0.5
COILS = RNG.normal(size=(3, *SHAPE)) + 1j * RNG.normal(size=(3, *SHAPE))
MTF = eroc.RadialTable(np.linspace(0, 0.8, 9), np.exp(-np.linspace(0, 2, 9)), "pixel")


class Projections:
    """Written for (N, H, W)."""

    matrix = torch.from_numpy(RNG.normal(size=(SHAPE[0] * SHAPE[1], 40))).float()

    def A(self, x):
        return x.flatten(1) @ self.matrix

    def A_adjoint(self, y):
        return (y @ self.matrix.T).view(-1, *SHAPE)


class Strided(torch.nn.Module):
    """Written for (N, channels, H, W), as DeepInverse's operators are."""

    def __init__(self, channels):
        super().__init__()
        self.kernel = torch.nn.Parameter(
            torch.from_numpy(RNG.normal(size=(1, channels, 2, 2))).float()
        )

    def A(self, x):
        return torch.nn.functional.conv2d(x, self.kernel, stride=2)

    def A_adjoint(self, y):
        return torch.nn.functional.conv_transpose2d(y, self.kernel, stride=2)


OPERATORS = {
    "mask": eroc.Mri(MASK),
    "pattern": eroc.Mri(acceleration=3, pattern="random"),
    "coils": eroc.Mri(MASK, coils=COILS),
    "ct": eroc.Ct(7),
    "mtf": eroc.Mtf(MTF),
    "own": Projections(),
    "one channel": Strided(1),
    "two channels": Strided(2),
}


def as_real(data):
    return (torch.view_as_real(data) if data.is_complex() else data).flatten(1)


def dense(acquisition):
    """H as a real matrix (data, pixels)."""
    return as_real(acquisition.forward(torch.eye(math.prod(SHAPE)).view(-1, *SHAPE).double())).T


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_has_its_adjoint(name):
    acquisition = Acquisition(eroc.System(SHAPE), OPERATORS[name], eroc.GaussianNoise(1))
    data = acquisition.noisy(acquisition.forward(torch.zeros(3, *SHAPE)), np.random.default_rng(1))
    back = acquisition.operator.A_adjoint(data).flatten(1).double()
    assert torch.allclose(back, as_real(data).double() @ dense(acquisition), atol=1e-4)


def circulant(power):
    return torch.from_numpy(filtered(np.eye(power.size).reshape(-1, *power.shape), power)).flatten(
        1
    )


@pytest.mark.parametrize("textured", [False, True])
@pytest.mark.parametrize("name", [None, *OPERATORS, "mtf, correlated", "ct, correlated"])
def test_the_bound_and_the_ceiling_equal_dense_brute_force(name, textured, monkeypatch):
    system, operator = eroc.System(SHAPE, 1, 0.5), OPERATORS.get(str(name).split(",")[0])
    noise, shape = (
        eroc.GaussianNoise(1.5),
        Acquisition(system, operator, eroc.GaussianNoise(1)).shape,
    )
    if correlated := "correlated" in str(name):
        power = 1 + 9 * np.hypot(np.fft.fftfreq(shape[0])[:, None], 2 * np.fft.fftfreq(shape[1]))
        noise = eroc.CorrelatedNoise(np.fft.fftshift(power))
    if name == "coils":  # this one solves for each image, as a large problem does
        monkeypatch.setattr("eroc_lightning.inference.exact._FILTER_PIXELS", 0)
    signal = eroc.DiskSignal(eroc.Uniform(0.3, 1), eroc.Uniform(1.5, 2.5), eroc.Uniform(4, 8))
    background = eroc.PowerLawBackground(2.5, 2, 5) if textured else eroc.KnownBackground(5)
    cells = {"x": 4, "y": 3, "width": 2, "amplitude": 2}
    task = eroc.SimulatedTask(system, signal, background, noise, cells=cells, operator=operator)
    lab, origin = eroc.Lab(task, eroc.UnitUtility()), draw(task, 3).origin
    h, g = dense(task.acquisition), as_real(origin.raw).double()
    k = 1.5**2 * torch.eye(len(h)).double()
    if correlated:
        y, x = np.divmod(np.arange(len(h)), shape[1])
        lags = torch.fft.ifft2(task.acquisition.covariance.field).real
        k = lags[y[:, None] - y, x[:, None] - x]
    s = signal.render(system, task.grid.centres.double()).flatten(1) @ h.T

    def log_lambda(covariance, mean):
        w = torch.linalg.solve(covariance, s.T)
        return ((g - mean.flatten(1).double() @ h.T) @ w - (s * w.T).sum(1) / 2).logsumexp(
            1
        ) - math.log(48)

    texture = h @ circulant(background.as_gaussian(system)[1].numpy()) @ h.T if textured else 0
    exact = log_lambda(k + texture, torch.full((1, *SHAPE), 5.0))
    assert torch.allclose(eroc.Mcmc(lab)(origin.raw).log_lambda, exact, atol=2e-3)
    pairs = torch.stack([origin.raw, task.acquisition.forward(origin.background)], 1)
    assert torch.allclose(
        eroc.Ceiling(lab)(pairs).log_lambda, log_lambda(k, origin.background), atol=2e-3
    )


@pytest.mark.parametrize("kind", ["mri", "correlated", "power law"])
def test_d_prime_has_its_closed_form(kind):
    f, signal = frequency(32), eroc.GaussianSignal(1.0, 1.5, (16, 16))
    mask, energy = (
        np.random.default_rng(0).random((32, 32)) < 0.4,
        abs(np.fft.fft2(image_of(signal, 32), norm="ortho")) ** 2,
    )
    texture = np.maximum(f, 1 / 32) ** -3.0
    parts, noise_only, total = {
        "mri": ({"operator": eroc.Mri(mask)}, np.fft.ifftshift(mask), None),
        "correlated": (
            {"noise": PeriodicNoise(30 * f + 1)},
            1 / (30 * f + 1),
            None,
        ),
        "power law": (
            {"background": eroc.PowerLawBackground(3, 0.5)},
            1,
            1 / (1 + texture / texture.mean() / 4),
        ),
    }[kind]
    parts = {"background": eroc.KnownBackground(3), "noise": eroc.GaussianNoise(1)} | parts
    lab = eroc.Lab(eroc.SimulatedTask(eroc.System((32, 32)), signal, **parts), eroc.UnitUtility())
    observers = {"mcmc": eroc.Mcmc, "analytic": eroc.Analytic, "ceiling": eroc.Ceiling}
    for name, found in eroc.Study(lab, observers, 3000).run()["observers"].items():
        weight = noise_only if total is None or name == "ceiling" else total
        auc = (1 + math.erf(math.sqrt((energy * weight).sum()) / 2)) / 2
        assert found["auc"] == pytest.approx(auc, abs=3.5 * found["se"]) and not found["warnings"]


@pytest.mark.parametrize("beta", [1.0, 3.0])
def test_burgess_contrast_detail_slope(beta):
    def threshold(width):
        signal = eroc.GaussianSignal(1, width, (128, 128))
        parts = eroc.PowerLawBackground(beta, 1), eroc.GaussianNoise(1e-3)
        task = eroc.SimulatedTask(eroc.System((256, 256)), signal, *parts)
        observer, blank = eroc.Mcmc(eroc.Lab(task, eroc.UnitUtility())), torch.zeros(1, 256, 256)
        return (-2 * observer(blank).log_lambda.item()) ** -0.5  # log Λ(0) = −d′² / 2

    assert math.log(threshold(8) / threshold(2), 4) == pytest.approx((beta - 2) / 2, abs=0.02)


@pytest.mark.parametrize("noise", [eroc.PoissonNoise(2, 1), eroc.TransmissionNoise(30, 0.05)])
def test_counting_noise_on_a_known_background_has_a_true_likelihood_ratio(noise):
    signal = eroc.GaussianSignal(0.9, 1.2, eroc.Uniform(4, 8))
    task = eroc.SimulatedTask(
        eroc.System(SHAPE),
        signal,
        eroc.KnownBackground(2),
        noise,
        operator=eroc.Ct(4),
        cells={"x": 6, "y": 6},
    )
    absent = draw(task, 4000).origin.raw[:4000]
    mean = task.acquisition.forward(torch.full((1, *SHAPE), 2.0))
    ratio = ExactRatio(signal, task.grid, task.acquisition)(absent, mean).exp().sum(1)
    assert ratio.std() > 0.3 and abs(ratio.mean() - 1) < 4 * ratio.std() / math.sqrt(4000)


def test_ct_projects_a_gaussian_to_its_closed_form():
    system, ct = eroc.System((48, 64)), eroc.Ct(24)
    image = eroc.GaussianSignal(1, 3, (40.3, 19.1)).render(system, torch.empty(1, 0))
    sinogram = ct.on(system).A(image)[0].numpy()
    angle, t = (
        np.arange(24)[:, None] * np.pi / 24,
        np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2,
    )
    exact = (
        3
        * np.sqrt(2 * np.pi)
        * np.exp(-((t - 8.3 * np.cos(angle) - 4.9 * np.sin(angle)) ** 2) / 18)
    )
    assert np.abs(sinogram - exact).max() < 0.012 * exact.max()


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_fbp_equals_scikit_images(name):
    system = eroc.System((49, 49))
    image = eroc.DiskSignal(1, 9, (30, 19)).render(system, torch.empty(1, 0))
    ct = eroc.Ct(80).on(system)
    sinogram = ct.A(image)
    theirs = iradon(sinogram[0].T.numpy(), np.arange(80) * 180 / 80, 49, name, circle=False)
    ours = eroc.Fbp(name)(sinogram, ct)[0].numpy()
    assert np.abs(ours - theirs).max() < 0.01 and np.abs(ours - image[0].numpy()).mean() < 0.02


def test_a_full_mask_reproduces_the_task_with_no_operator():
    def areas(**more):
        signal = eroc.GaussianSignal(2, 1.5, eroc.Uniform(5, 11))
        parts = eroc.PowerLawBackground(3, 2), eroc.GaussianNoise(2)
        lab = tiny_lab(
            eroc.SimulatedTask(eroc.System((16, 16)), signal, *parts, **more), eroc.L1Utility()
        )
        observers = {
            "mcmc": eroc.Mcmc,
            "cho": eroc.Cho,
            "posterior": eroc.Posterior,
            "ceiling": eroc.Ceiling,
        }
        return [
            entry["aeroc"] for entry in eroc.Study(lab, observers, 100).run()["observers"].values()
        ]

    assert areas(operator=eroc.Mri(), process=eroc.ZeroFilled()) == pytest.approx(areas(), abs=1e-3)


@pytest.mark.parametrize(
    "stage",
    [
        lambda g: g[4:-2, 3:],
        lambda g: np.kron(g, np.ones((2, 2))),
        lambda g: g.reshape(12, 2, 16, 2).mean((1, 3)),
    ],
    ids=["crop", "enlarge", "bin"],
)
def test_a_stage_may_change_the_shape(stage):
    signal = eroc.GaussianSignal(3, 2, (eroc.Uniform(10, 22), eroc.Uniform(9, 15)))
    task = eroc.SimulatedTask(
        eroc.System((24, 32)), signal, eroc.KnownBackground(), eroc.GaussianNoise(1), stage
    )
    lab, cases = tiny_lab(task, eroc.L1Utility(), 2), draw(task, 20)
    for make in (eroc.Npw, lambda lab: eroc.Cho(lab, samples=300), eroc.Posterior):
        assert (make(lab)(cases.images).estimate - cases.theta)[20:].abs().mean() < 0.35


def test_raw_data_and_their_reconstruction_are_read_in_one_run():
    signal = eroc.GaussianSignal(0.8, 1, (8, 8))
    parts = eroc.KnownBackground(), eroc.GaussianNoise(1), eroc.ZeroFilled("magnitude")
    task = eroc.SimulatedTask(
        eroc.System((16, 16)), signal, *parts, operator=eroc.Mri(acceleration=1.5)
    )
    observers = {"mcmc": eroc.Mcmc, "raw": eroc.on_raw(eroc.Posterior), "image": eroc.Posterior}
    results = eroc.Study(tiny_lab(task, eroc.UnitUtility(), 2), observers, 1000).run()
    raw, image = (results["observers"][name]["share_of_bound"] for name in ("raw", "image"))
    assert raw["value"] > 0.98 and image["ci"][1] < 0.9 and results["answer"]["kind"] == "bound"
    assert list(results["training"]) == ["posterior", "posterior_raw"]


def test_a_study_with_no_bound_states_its_bracket():
    lab = eroc.Lab(lumpy(), eroc.L1Utility())
    alone = eroc.Study(lab, {"npw": eroc.Npw}, 100).run()["answer"]
    listed = eroc.Study(
        eroc.Lab(lumpy(), eroc.L1Utility()), {"top": eroc.Ceiling, "npw": eroc.Npw}, 100
    )
    assert listed.run()["answer"]["ceiling"]["ci"] == pytest.approx(alone["ceiling"]["ci"])
    assert alone["kind"] == "bracket" and alone["aeroc"] < alone["ceiling"]["aeroc"]
    assert "top (ceiling)" in run_for_terminal(load(listed.lab.path / "results.json"))


@pytest.mark.parametrize("stage", [np.flipud, lambda g: np.roll(g, 5, 1), np.transpose])
def test_channels_follow_a_stage_that_moves_the_image_or_say_that_they_cannot(stage):
    lost = stage is np.transpose
    signal = eroc.GaussianSignal(0.75, 1.5, eroc.Uniform(3, 21) if lost else (15, 6))
    parts = eroc.KnownBackground(), eroc.GaussianNoise(1), stage, dict.fromkeys(signal.names, 8)
    lab = eroc.Lab(eroc.SimulatedTask(eroc.System((24, 24)), signal, *parts), eroc.UnitUtility())
    cho = eroc.Study(lab, {"cho": eroc.Cho}, 400).run()["observers"]["cho"]
    assert ("its channels hold" in str(cho["warnings"])) is lost and (lost or cho["auc"] > 0.89)


def test_a_checkpoint_brings_the_raw_network_too_and_knows_a_modules_attributes():
    class Dim(Strided):
        gain = 1

    def task(gain):
        (operator := Dim(1)).kernel.data.fill_(1)
        operator.gain = gain
        parts = eroc.KnownBackground(), eroc.GaussianNoise(1), np.abs
        return eroc.SimulatedTask(
            eroc.System(SHAPE), eroc.GaussianSignal(1, 2, (6, 6)), *parts, operator=operator
        )

    observers = {"image": eroc.Posterior, "raw": eroc.on_raw(eroc.Posterior)}
    eroc.Study(first := tiny_lab(task(1), eroc.UnitUtility(), 2), observers, 4).run()
    path = first.path / "checkpoints" / "posterior.ckpt"
    again = eroc.Study(
        tiny_lab(task(1), eroc.UnitUtility(), 1, checkpoint=path), observers, 4
    ).run()
    assert [record["steps_done"] for record in again["training"].values()] == [2, 2]
    with pytest.raises(eroc.InputError, match="another task"):
        tiny_lab(task(2), eroc.UnitUtility(), checkpoint=path)
