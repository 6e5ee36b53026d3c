"""Spectra, tables, patches, channels and the eye: a scanner and a reader as users describe them."""

import math

import numpy as np
import pytest
import torch
from helpers import SMALL, draw, filtered, frequency, image_of, load
from hypothesis import given
from hypothesis import strategies as st

import eroc_lightning as eroc
from benchmarks.spectra import SPECTRA, bound_d_primes, dense_d_prime, regions
from eroc_lightning.cli.main import main
from eroc_lightning.cli.parts import read_radial_table

SYSTEM = eroc.System((32, 32), pixel_size=0.5)
POWER = 1 + 20 * frequency(32)


def known(signal, noise=None, system=SYSTEM):
    task = eroc.SimulatedTask(
        system, signal, eroc.KnownBackground(), noise or eroc.GaussianNoise(1)
    )
    return eroc.Lab(task, eroc.UnitUtility())


@pytest.mark.parametrize("form", ["array", "mm", "cm", "pixel", "scans"])
def test_every_form_of_a_spectrum_gives_the_same_noise(form):
    f, rng = np.linspace(0, 0.75, 40), np.random.default_rng(0)
    given = {
        "array": np.fft.fftshift(POWER) * 0.25,
        "mm": eroc.RadialTable(f / 0.5, (1 + 20 * f) * 0.25, "mm"),
        "cm": eroc.RadialTable(f / 0.05, (1 + 20 * f) * 0.0025, "cm"),
        "pixel": eroc.RadialTable(f, 1 + 20 * f, "pixel"),
        "scans": filtered(rng.normal(size=(20, 128, 128)), np.sqrt(1 + 20 * frequency(128)))
        + 100 * rng.random((128, 128)),
    }[form]
    task = known(eroc.GaussianSignal(1, 2, (16, 16)), eroc.CorrelatedNoise(given)).task
    found = task.noise.as_gaussian().numpy().flat[1:] / POWER.flat[1:]
    assert found.mean() == pytest.approx(1, abs=0.02) and found.std() < 0.03
    assert draw(task, 200).images[:200].var() == pytest.approx(POWER.mean(), rel=0.02)


@given(
    st.sampled_from(
        [("Frequency (cycles/mm)", 1), ("f [lp/cm]", 10), ("freq mm^-1", 1), ("cycles_per_mm", 1)]
    ),
    st.sampled_from([("MTF", 1), ("TTF (%)", 100)]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.booleans(),
)
def test_a_table_reads_alike_in_any_stated_unit(tmp_path_factory, column, value, marks, backwards):
    rows = [(f * column[1], m * value[1]) for f, m in [(0.0, 1.0), (0.45, 0.55), (1.5, 0.05)]]
    lines = [marks[0].join(f"{x:.4f}".replace(".", marks[1]) for x in row) for row in rows]
    path = tmp_path_factory.mktemp("tables") / "mtf.csv"
    path.write_text(
        "\n".join([marks[0].join([column[0], value[0]]), *lines[:: -1 if backwards else 1]])
    )
    gain = read_radial_table(str(path), ("mtf", "ttf"), None).on((32, 32), 0.5)
    assert gain.numpy() == pytest.approx(
        np.interp(frequency(32) / 0.5, [0, 0.45, 1.5], [1, 0.55, 0.05])
    )


class Lopsided:
    def A(self, x):
        return x.roll(1, -1)

    def A_adjoint(self, y):
        return y


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("operator=mri task.operator.mask=ones.npy", "mask is (8, 8), but the images are (24, 32)"),
        ("operator=mri task.operator.acceleration=0.5", "acceleration is 0.5"),
        ("operator=mri noise=poisson", "complex data take white Gaussian noise"),
        ("noise=correlated task.noise.spectrum=hole.npy", "zero, negative or missing"),
        ("noise=correlated task.noise.spectrum=ones.npy", "task.noise.spectrum is (8, 8)"),
        ("noise=correlated", "task.noise.spectrum is not set"),
        ("operator=mtf task.operator.table=furlongs.csv", "unknown or conflicting units"),
        ("operator=mtf task.operator.table=short.csv", "short of the pixels' limit"),
        ("task.operator=test_descriptions.Lopsided", "fails the adjoint test"),
        ("process=fbp", "add operator=ct"),
        ("observers=[ceiling] test_set=test.npz", "must be told the true background"),
        ("observers=[npwe] observer.npwe.cycles_per_degree=2", "need a viewing distance"),
    ],
)
def test_a_bad_description_is_refused_in_one_line(tmp_path, monkeypatch, capsys, settings, words):
    monkeypatch.chdir(tmp_path)
    np.save("ones.npy", np.ones((8, 8)))
    np.save("hole.npy", 1 - np.eye(24, 32))
    np.savez("test.npz", images=np.ones((2, 24, 32)), present=[0, 1], theta=np.full((2, 2), 10))
    (tmp_path / "furlongs.csv").write_text("frequency (1/furlong),mtf\n0,1\n9,0\n")
    (tmp_path / "short.csv").write_text("frequency (1/mm),mtf\n0,1\n0.1,0.9\n")
    assert main([*SMALL, "observers=[npw]", *settings.split(), "hydra.run.dir=out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_raw_data_a_mask_and_a_patch_run_from_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("mask.npy", np.arange(32) % 3 > 0)
    np.save("patch.npy", np.eye(5))
    settings = [*SMALL, "background=power_law", "operator=mri", "task.operator.mask=mask.npy"]
    settings += [
        "signal=patch",
        "task.signal.image=patch.npy",
        "task.signal.amplitude=60",
        "process=zero_filled",
    ]
    cases = draw(eroc.load_lab(*settings).task, 20)
    np.savez("raw.npz", images=cases.origin.raw, present=cases.present, theta=cases.theta)
    assert (
        main([*settings, "test_set=raw.npz", "observers=[mcmc,npw,npw_raw]", "hydra.run.dir=out"])
        == 0
    )
    results = load(tmp_path / "out" / "results.json")
    assert results["config"]["task"]["signal"]["width"] == 1 and "MRI with 66%" in results["task"]
    assert all(entry["aeroc"] > 0.95 for entry in results["observers"].values())


def test_a_patch_of_a_gaussian_is_that_gaussian_anywhere():
    patch = image_of(eroc.GaussianSignal(1, 2, (10.5, 10.5)), 21)
    system, theta = (
        eroc.System((32, 40), 3, 1.2),
        torch.tensor([[17.3, 14.8, 1.0], [20.5, 16.5, 1.4]]),
    )
    ours = eroc.PatchSignal(patch, 5, eroc.Uniform(9, 22), eroc.Uniform(1, 2)).render(system, theta)
    exact = eroc.GaussianSignal(5, eroc.Uniform(2, 4), eroc.Uniform(9, 22))
    assert torch.allclose(ours, exact.render(system, theta * torch.tensor([1, 1, 2])), atol=0.05)


@pytest.mark.parametrize(
    ("name", "first", "alpha", "q"), [("sparse_dog", 0.015, 2, 2), ("dense_dog", 0.005, 1.4, 1.67)]
)
def test_the_published_dog_channels_have_their_spectra(name, first, alpha, q):
    cho = eroc.Cho(known(eroc.GaussianSignal(1, 2, (16, 16))), name)
    channels = cho.channels(torch.tensor([16.5]), torch.tensor([12.5]))[0].view(-1, 32, 32)
    assert len(channels) == {"sparse_dog": 3, "dense_dog": 10}[name]
    for j, channel in enumerate(channels.roll((-16, -12), (1, 2)), 1):
        sigma, f = first * alpha**j, frequency(32)
        wanted = np.exp(-(f**2) / (2 * (q * sigma) ** 2)) - np.exp(-(f**2) / (2 * sigma**2))
        assert np.fft.fft2(channel) * sigma == pytest.approx(wanted, abs=1e-5)


def test_the_published_gabor_channels_pass_their_octaves():
    lab = known(eroc.GaussianSignal(1, 2, (128, 128)), system=eroc.System((256, 256)))
    channels = eroc.Cho(lab, "gabor_octaves").channels(*torch.full((2, 1), 128.0))[0]
    assert len(channels) == 40
    for octave, low in enumerate((4, 8, 16, 32)):
        gain = abs(np.fft.fft2(channels[10 * octave].view(256, 256)))[0]
        assert gain[[low, 2 * low]] / gain.max() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "make", [eroc.Npw, eroc.Npwe, lambda lab, **more: eroc.Cho(lab, count=1, **more)]
)
def test_internal_noise_divides_d_prime_by_its_closed_form(make):
    lab = known(eroc.GaussianSignal(0.8, 2, (16, 16)))
    images = draw(lab.task, 3000).images

    def d_prime(ratio):
        absent, present = make(lab, internal_noise=ratio)(images).rating.view(2, -1)
        return (present.mean() - absent.mean()) / absent.std()

    assert d_prime(3) / d_prime(0) == pytest.approx(0.5, abs=0.04)


def test_the_eye_peaks_at_its_cycles_a_degree():
    npwe = eroc.Npwe(known(eroc.GaussianSignal(1, 2, (16, 16))), distance=600, cycles_per_degree=3)
    pixels_a_degree = 600 * math.tan(math.radians(1)) / 0.5
    assert npwe.resolved_settings()["peak"] == pytest.approx(3 / pixels_a_degree, rel=1e-3)


@pytest.mark.parametrize("count", [6, 10, 50])
def test_a_spectrum_from_few_scans_keeps_its_dip_at_low_frequencies(count):
    rng, right = np.random.default_rng(0), dense_d_prime(SPECTRA["ramp"], 32, 2)
    found = [bound_d_primes(regions(SPECTRA["ramp"], 32, count, rng), 32, [2]) for _ in range(12)]
    assert np.mean(found) / right == pytest.approx(1, abs=0.6 / count + 0.02)


def test_a_patch_that_is_made_smaller_keeps_its_integral_everywhere():
    patch = image_of(eroc.DiskSignal(1, 2, (16.5, 16.5)), 33)
    signal = eroc.PatchSignal(patch, 1, eroc.Uniform(10, 14), 0.25)
    totals = signal.render(SYSTEM, signal.sample(20, np.random.default_rng(0))).sum((1, 2))
    assert totals.numpy() == pytest.approx(patch.sum() / 16, rel=0.01)


@pytest.mark.parametrize(
    "header",
    [
        "f (1/pixel),nps (HU^2 mm^2)",
        "f (1/mm),NNPS (mm^2)",
        "f (1/mm),nps (dB)",
        "f (1/mm),nps (HU² µm²)",
    ],
)
def test_a_spectrum_in_other_units_is_refused(tmp_path, header):
    (tmp_path / "nps.csv").write_text(f"{header}\n0,1\n9,1\n", encoding="utf-8")
    with pytest.raises(eroc.InputError, match="values in unknown units"):
        read_radial_table(str(tmp_path / "nps.csv"), ("nps",), None)


def test_a_spectrums_area_may_be_in_another_length(tmp_path):
    (tmp_path / "nps.csv").write_text("f (1/cm),NPS (HU^2 mm^2)\n0,25\n90,25\n")
    noise = eroc.CorrelatedNoise(read_radial_table(str(tmp_path / "nps.csv"), ("nps",), None))
    assert noise.on(SYSTEM, (32, 32)).as_gaussian().numpy() == pytest.approx(100)
