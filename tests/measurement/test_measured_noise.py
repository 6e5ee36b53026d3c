"""Noise spectra as they are really measured, against a region cut from a large field."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import eroc_lightning as eroc
from benchmarks.spectra import (
    SPECTRA,
    bound_d_primes,
    dense_d_prime,
    inputs,
    periodogram,
    radii,
    regions,
    rings,
)
from eroc_lightning.cli.main import main
from eroc_lightning.measurement.covariance import Region
from eroc_lightning.measurement.fourier import mirrored
from eroc_lightning.measurement.nps import Nps, Protocol

F = np.linspace(0, 0.71, 100)


def ready(spectrum, side=32, pixel_size=1, **settings):
    system = eroc.System((side, side), pixel_size=pixel_size)
    return eroc.CorrelatedNoise(spectrum, **settings).on(system, system.shape)


@cache
def right(name, side):
    return dense_d_prime(SPECTRA[name], side, 3)


def error(given, name, side=32):
    noise = given if isinstance(given, eroc.CorrelatedNoise) else ready(given, side)
    return bound_d_primes(noise, side, [3])[0] / right(name, side) - 1


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(2, 9), st.integers(2, 9), st.integers(0, 99))
def test_a_region_is_inverted_as_its_matrix_is(rows, columns, seed):
    generator = torch.Generator().manual_seed(seed)
    field = torch.rand(2 * rows, 3 * columns, generator=generator).double() ** 4
    region = Region(field := field + mirrored(field), (rows, columns))
    y, x = np.divmod(np.arange(rows * columns), columns)
    matrix = torch.fft.ifft2(field).real[y[:, None] - y, x[:, None] - x]
    data = torch.randn(3, rows, columns, generator=generator).double()
    assert torch.allclose(region.times(data).flatten(1), data.flatten(1) @ matrix)
    assert torch.allclose(region.solve(data).flatten(1), data.flatten(1) @ matrix.inverse())


def test_drawn_noise_is_white_under_its_own_covariance_and_does_not_wrap():
    noise = ready(eroc.RadialTable(F, SPECTRA["low-pass"](F), "pixel"), 12)
    drawn = noise.apply(torch.zeros(4000, 12, 12), np.random.default_rng(0)).double()
    chi_squared = -2 * noise.log_likelihood(drawn, 0).mean()
    assert chi_squared == pytest.approx(144, abs=4 * (2 * 144 / 4000) ** 0.5)
    near, across = ((drawn[..., 0] * drawn[..., c]).mean() / drawn.var() for c in (1, -1))
    assert near > 0.4 and abs(across) < 0.04


@pytest.mark.parametrize("order", [0, 2])
def test_a_protocol_foretells_the_periodogram(order):
    cut = regions(SPECTRA["ramp"], 16, 8000, np.random.default_rng(0))
    expected = Protocol(np.ones((16, 16)), order).periodogram(Nps(F, SPECTRA["ramp"](F)))
    ratio = np.fft.ifftshift(periodogram(cut, order)).flat[1:] / expected.flat[1:]
    assert np.abs(ratio - 1).max() < 4.5 * (2 / 8000) ** 0.5


@pytest.mark.parametrize(("name", "side"), [("white", 24), ("ramp", 32), ("low-pass", 40)])
def test_every_way_to_give_a_spectrum_has_the_regions_d_prime(name, side):
    spectrum, rng = SPECTRA[name], np.random.default_rng(1)
    cut, scans = regions(spectrum, side, 1000, rng), regions(spectrum, 96, 50, rng)
    scans[0] -= 37
    ways = {
        "table": eroc.RadialTable(F, spectrum(F), "pixel"),
        "measured table": rings(periodogram(cut, 2)),
        "2-D": np.fft.fftshift(spectrum(radii(side))),
        "2-D of another size": np.fft.fftshift(spectrum(radii(64))),
        "measured": periodogram(cut, 0),
        "detrended, not centred": np.fft.ifftshift(periodogram(cut, 2)),
        "scans": scans,
    }
    errors = {way: error(spectrum, name, side) for way, spectrum in ways.items()}
    assert max(map(abs, errors.values())) < 0.05, errors


@pytest.mark.parametrize(
    ("name", "side", "order", "nominal", "middle"),
    [
        ("ramp", 24, 2, False, 0),
        ("ramp", 24, 0, False, 0.5),
        ("ramp", 48, 2, True, 0.5),
        ("bare ramp", 32, 0, False, 0),
        ("low-pass", 24, 2, True, 0),
        ("low-pass", 32, 2, False, 0),
    ],
)
def test_a_table_tells_how_it_was_measured(name, side, order, nominal, middle):
    cut = regions(SPECTRA[name], side, 1000, np.random.default_rng(2))
    noise = ready(rings(periodogram(cut, order), nominal, middle))
    trend = "second-order" if order else "mean"
    assert ("so small" in noise.notes()[0]) == (side < 48)
    assert f"{side} × {side} pixels, each less its {trend}" in noise.notes()[0]
    assert abs(error(noise, name)) < 0.05


@pytest.mark.parametrize("form", [periodogram, None])
def test_the_fit_reaches_a_ramp_that_is_under_the_leak_of_small_regions(form):
    cut = regions(SPECTRA["bare ramp"], 24, 2000, np.random.default_rng([24, 2000, 0]))
    assert abs(error(form(cut, 2) if form else cut, "bare ramp", 24)) < 0.05


@pytest.mark.parametrize("form", [rings, np.asarray])
@pytest.mark.parametrize(("side", "padded_to", "region"), [(24, 48, None), (24, 32, 24)])
def test_regions_may_be_padded_with_zeros(form, side, padded_to, region):
    cut = regions(SPECTRA["low-pass"], side, 1000, np.random.default_rng(3))
    noise = ready(form(periodogram(cut, 2, padded_to)), region=region)
    assert "24 × 24 pixels, each less its second-order" in noise.notes()[0]
    assert abs(error(noise, "low-pass")) < 0.05


def test_a_stated_trend_is_believed():
    measured = periodogram(regions(SPECTRA["white"], 24, 300, np.random.default_rng(4)), 1)
    for form in (rings, np.asarray):
        true, false = (ready(form(measured), trend=order) for order in (1, 0))
        assert abs(error(true, "white")) < 0.02 and error(false, "white") > 0.05
        assert "less its plane" in true.notes()[0] and "less its mean" in false.notes()[0]
        assert true.identity()["trend"] == 1 and "trend" not in ready(form(measured)).identity()
    for wrong in ({"trend": 4}, {"trend": True}, {"trend": 2, "region": 0}):
        with pytest.raises(eroc.InputError, match="trend"):
            eroc.CorrelatedNoise(measured, **wrong)


def test_a_measured_table_holds_its_last_value_beyond_its_end():
    table = rings(periodogram(regions(SPECTRA["ramp"], 64, 256, np.random.default_rng(5)), 0), True)
    noise = ready(eroc.RadialTable(table.frequency[:33], table.values[:33], "pixel"))
    assert noise.eigenvalues[16, 16] == pytest.approx(SPECTRA["ramp"](0.5), rel=0.05)
    assert "so small" not in noise.notes()[0]


def test_the_leak_is_not_taken_for_a_dependence_on_direction():
    rng = np.random.default_rng(0)
    inputs(SPECTRA["Hann"], 32, 2000, rng)  # the benchmark's next draw is one that tempts the fit
    cut = regions(SPECTRA["Hann"], 64, 2000, rng)
    assert abs(error(periodogram(cut, 0), "Hann", 64)) < 0.03


def test_noise_that_depends_on_direction_keeps_it():
    along_x = np.fft.fftfreq(256)
    nps = SPECTRA["ramp"](radii(256)) * (1.1 + np.cos(2 * np.pi * along_x))
    white = np.random.default_rng(0).normal(size=(30, 256, 256))
    cut = np.fft.ifft2(np.fft.fft2(white) * nps**0.5).real.reshape(30, 8, 32, 8, 32)
    measured = periodogram(cut.swapaxes(2, 3).reshape(-1, 32, 32), 0)
    ratio = ready(measured).eigenvalues.numpy().flat[1:] / nps[::8, ::8].flat[1:]
    assert np.abs(np.log(ratio)).mean() < 0.06


def test_dips_and_padding_are_mended_unless_the_spectrum_is_called_exact():
    f = np.arange(129) / 128
    values = 100.0 * (f < 0.6)
    values[:4] = 0, 10, 40, 70
    table = eroc.RadialTable(f, values, "pixel")
    assert abs(error(table, "white")) < 0.02
    assert "zero frequency" in ready(table).notes()[0]
    assert ready(table, 64, region=0).eigenvalues[0, 1] == pytest.approx(40)


@pytest.mark.parametrize("side", [32, 33])
@pytest.mark.parametrize("name", ["ramp", "low-pass"])
def test_a_spectrum_is_read_alike_centred_or_not(name, side):
    power = SPECTRA[name](radii(side))
    cornered, centred = ready(power, side), ready(np.fft.fftshift(power), side)
    assert torch.equal(cornered.eigenvalues, centred.eigenvalues)
    assert "fftshift" in cornered.notes()[0] and not centred.notes()


@pytest.mark.parametrize("widths", [(0.08, 0.24), (0.45, 0.15), (0.15, 0.22)])
@pytest.mark.parametrize(("rise", "side"), [(0, 32), (0, 64), (1, 32), (1, 64)])
def test_a_streaky_spectrum_is_read_as_given_centred_or_not(widths, rise, side):
    y, x = np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij")
    f = np.hypot(x / widths[0], y / widths[1])
    power = 100 * f**rise * np.exp(-(f**2)) + 3
    for saved in (power, np.fft.fftshift(power)):
        read = ready(saved, side).eigenvalues.numpy().ravel()
        # The first value is the mean over the bin around zero, which a ramp does not share.
        assert read[1:] == pytest.approx(power.ravel()[1:], rel=0.02)


def test_std_scales_a_spectrum_and_a_missing_pixel_size_is_noted():
    noise = ready(eroc.RadialTable(F, SPECTRA["ramp"](F) / 7, "pixel"), std=12)
    drawn = noise.apply(torch.zeros(200, 32, 32), np.random.default_rng(0))
    assert drawn.std() == pytest.approx(12, rel=0.01)
    assert "pixel_size" in ready(np.ones((32, 32)), pixel_size=None).notes()[0]


def test_a_large_image_is_close_to_the_infinite_plane():
    f = (np.arange(50000) + 0.5) * 1e-5
    signal = (2 * np.pi * 16 * np.exp(-2 * np.pi**2 * 16 * f**2)) ** 2
    plane = np.sqrt((signal / SPECTRA["ramp"](f) * 2 * np.pi * f).sum() * 1e-5)
    found = bound_d_primes(ready(eroc.RadialTable(F, SPECTRA["ramp"](F), "pixel"), 160), 160, [4])[
        0
    ]
    assert found == pytest.approx(plane, rel=0.02)


def test_settings_state_how_a_spectrum_was_measured(tmp_path):
    cut = regions(SPECTRA["white"], 16, 200, np.random.default_rng(6))
    np.save(file := tmp_path / "nps.npy", periodogram(cut, 1))
    given = ["task=bke", "noise=correlated", f"task.noise.spectrum={file}", "task.noise.trend=1"]
    notes = eroc.load_lab(*given, folder=tmp_path / "run").task.noise.notes()
    assert "each less its plane" in notes[-1]


def test_inspect_and_the_report_draw_what_was_read(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = np.c_[F, np.full(100, 25.0), np.exp(-9 * F**2)]
    np.savetxt("both.csv", table, delimiter=",", header="frequency (1/mm),nps,mtf", comments="")
    given = ["task=bke", "task.system.shape=[16,16]", "task.signal.location=[8,8]"]
    given += ["noise=correlated", "task.noise.spectrum=both.csv", "task.system.pixel_size=0.7"]
    given += ["operator=mtf", "task.operator.table=both.csv"]
    assert main(["inspect", *given, "--out", "system.png"]) == main(["inspect", "both.csv"]) == 0
    said = capsys.readouterr().out
    assert "deviation of 7.143" in said and "mtf: 100 rows" in said
    assert (tmp_path / "system.png").stat().st_size and (
        tmp_path / "runs/inspect/both.csv.png"
    ).exists()
    lab = eroc.load_lab(*given, folder=tmp_path / "run")
    assert np.allclose(lab.task.shown()["spectrum"], 25)
    eroc.Study(lab, {"analytic": eroc.Analytic}, 20).run()
    assert "standard deviation of 7.143" in (tmp_path / "run/report.html").read_text("utf-8")
