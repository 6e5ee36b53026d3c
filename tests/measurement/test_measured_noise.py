"""Noise spectra as they are really measured, against a region cut from a large field."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import eroc_lightning as eroc
from benchmarks.spectra import (
    SPECTRA,
    bound_d_prime,
    dense_d_prime,
    draw,
    in_a_study,
    in_detectability,
    periodogram,
    plane,
    radii,
    random_spectrum,
    regions,
    rings,
    task_of,
)
from eroc_lightning.cli.main import main
from eroc_lightning.measurement.covariance import Region
from eroc_lightning.measurement.fourier import mirrored
from eroc_lightning.measurement.periodogram import Periodogram, Protocol

pytestmark = pytest.mark.usefixtures("short_brackets")

F = np.linspace(0, 0.71, 100)


def ready(spectrum, side=32, pixel_size=1, **settings):
    system = eroc.System((side, side), pixel_size=pixel_size)
    return eroc.CorrelatedNoise(spectrum, **settings).on(system, system.shape)


@cache
def right(name, side):
    return dense_d_prime(SPECTRA[name], side, 3)


def error(given, name, side=32):
    noise = given if isinstance(given, eroc.CorrelatedNoise) else ready(given, side)
    return bound_d_prime(task_of(noise, (side, side), 3)) / right(name, side) - 1


def holds_the_right_d_prime(noise, name):
    doubt = task_of(noise, (32, 32), 3).spectrum_doubt
    return doubt.low < right(name, 32) < doubt.high if doubt else abs(error(noise, name)) < 0.05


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
    assert near > 0.4
    assert abs(across) < 0.04


@pytest.mark.parametrize(
    ("depth", "order", "padded_to", "by_slice"),
    [(0, 0, 16, False), (0, 3, 24, False), (4, 2, 16, False), (4, 1, 32, True)],
)
def test_a_protocol_foretells_the_periodogram(depth, order, padded_to, by_slice):
    cut = regions(SPECTRA["ramp"], 16, 4000, np.random.default_rng(0))
    if depth and not by_slice:
        cut = cut.reshape(depth, -1, 16, 16).swapaxes(0, 1)
    measured = np.fft.ifftshift(periodogram(cut, order, padded_to))
    if by_slice:  # independent slices have their own spectrum in every plane
        measured = np.broadcast_to(measured, (depth, *measured.shape))
    bins = [np.fft.fftfreq(n) for n in measured.shape]
    protocol = Protocol((*measured.shape[:-2], 16, 16), order, by_slice)
    foretold = Periodogram(protocol, bins, [np.eye(len(k)) for k in bins], 0.15)
    *z, y, x = np.meshgrid(*foretold.nodes, indexing="ij")
    ratio = measured[..., 1:] / foretold(SPECTRA["ramp"](x + 1j * y)[None])[0, ..., 1:]
    assert np.abs(ratio - 1).max() < 4.5 * (2 / len(cut)) ** 0.5


@pytest.mark.parametrize("seed", range(2000, 2008))
def test_a_random_spectrum_gives_its_d_prime_or_a_range_that_holds_it(seed):
    own = draw(seed, count=400)
    stated = seed % 4 != 1 or own.form == "3-D"  # an unstated volume is for the benchmark
    assert not in_a_study(own, stated).misses(stated)
    assert not in_detectability(own, stated).misses(stated)


@pytest.mark.parametrize("measured", [False, True])
def test_streaked_noise_keeps_its_valleys(measured):
    def streaked(f):
        return 5 + 2500 * abs(f) * np.exp(-30 * abs(f) ** 2) * np.cos(2 * np.angle(f)) ** 8

    given = np.fft.fftshift(streaked(plane(64)))
    if measured:
        given = periodogram(regions(streaked, 64, 512, np.random.default_rng(0)), 0)
    task = task_of(eroc.CorrelatedNoise(given, trend=0 if measured else None), (32, 32), 3)
    assert bound_d_prime(task) == pytest.approx(dense_d_prime(streaked, 32, 3), rel=0.04)


def test_an_exact_table_is_left_alone_however_it_bends():
    f = np.arange(24) / 32
    table = eroc.RadialTable(f, 5 + 1000 * f * np.cos(np.pi * np.minimum(f, 0.5)) ** 4, "pixel")
    assert torch.equal(ready(table).eigenvalues, ready(table, region=0).eigenvalues)
    assert not ready(table).notes()


def test_one_value_at_zero_frequency_never_decides_in_silence():
    white = np.ones((8, 16, 16))
    white[4, 8, 8] = 0.002
    judged, exact = (
        task_of(eroc.CorrelatedNoise(3 * white, region=region), white.shape, 3)
        for region in (None, 0)
    )
    signal = judged.signal.typical(judged.system).norm().item()
    assert bound_d_prime(judged) == pytest.approx(signal, rel=0.01)
    assert "zero frequency" in judged.notes(0)[0]
    assert exact.spectrum_doubt.low < signal < 0.95 * bound_d_prime(exact)
    assert "value at zero frequency decides" in exact.warnings()[0]


def test_a_study_gives_the_range_and_the_settings_that_decide_it(tmp_path, no_report):
    # Without its first row, a table cannot tell a pedestal from the leak of the regions' edges.
    table = rings(periodogram(regions(SPECTRA["ramp"], 24, 500, np.random.default_rng(0)), 0))
    table = eroc.RadialTable(table.frequency[1:], table.values[1:], "pixel")
    task = pickle.loads(pickle.dumps(task_of(eroc.CorrelatedNoise(table), (32, 32), 3)))
    lab = eroc.Lab(task, eroc.UnitUtility(), folder=tmp_path)
    eroc.Study(lab, {"analytic": eroc.Analytic}, 20).run()
    results = json.loads((tmp_path / "results.json").read_text("utf-8"))
    found = results["noise_spectrum"]
    assert found["d_prime"] == pytest.approx(bound_d_prime(task), rel=1e-3)
    assert found["range"][0] < right("ramp", 32) < found["range"][1]
    assert "task.noise.region" in found["settings"]
    assert f"{found['range'][1]:#.3g} over them all" in results["warnings"][0]


@pytest.mark.parametrize(("name", "side"), [("white", 24), ("ramp", 32), ("low-pass", 40)])
def test_every_way_to_give_a_spectrum_has_the_regions_d_prime(name, side):
    spectrum, rng = SPECTRA[name], np.random.default_rng(1)
    cut, scans = regions(spectrum, side, 2000, rng), regions(spectrum, 96, 50, rng)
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
    stated = {"measured table": 2, "measured": 0, "detrended, not centred": 2}
    noises = {
        way: ready(own, side, **{"region": side, "trend": stated[way]} if way in stated else {})
        for way, own in ways.items()
    }
    errors = {way: error(noise, name, side) for way, noise in noises.items()}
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
def test_a_table_from_small_regions_is_corrected_or_given_a_range(
    name, side, order, nominal, middle
):
    cut = regions(SPECTRA[name], side, 1000, np.random.default_rng(2))
    table = rings(periodogram(cut, order), nominal, middle)
    assert ("so small" in ready(table, region=side, trend=order).notes()[0]) == (side < 48)
    assert holds_the_right_d_prime(ready(table), name)


@pytest.mark.parametrize("form", [periodogram, None])
def test_the_fit_reaches_a_ramp_that_is_under_the_leak_of_small_regions(form):
    cut = regions(SPECTRA["bare ramp"], 24, 2000, np.random.default_rng([24, 2000, 0]))
    assert abs(error(form(cut, 2) if form else cut, "bare ramp", 24)) < 0.05


@pytest.mark.parametrize("form", [rings, np.asarray])
@pytest.mark.parametrize(("side", "padded_to", "region"), [(24, 48, None), (24, 32, 24)])
def test_regions_may_be_padded_with_zeros(form, side, padded_to, region):
    cut = regions(SPECTRA["low-pass"], side, 1000, np.random.default_rng(3))
    noise = ready(form(periodogram(cut, 2, padded_to)), region=region)
    assert holds_the_right_d_prime(noise, "low-pass")


def test_a_stated_trend_is_believed():
    measured = periodogram(regions(SPECTRA["white"], 24, 300, np.random.default_rng(4)), 1)
    for form in (rings, np.asarray):
        true, false = (ready(form(measured), trend=order) for order in (1, 0))
        assert abs(error(true, "white")) < 0.02
        assert "less its plane" in true.notes()[0]
        assert "less its mean" in false.notes()[0]
        assert true.identity()["trend"] == 1
        assert "padding" not in true.identity()
    for wrong in ({"trend": 4}, {"trend": True}, {"trend": 2, "region": 0}):
        with pytest.raises(eroc.InputError, match="trend"):
            eroc.CorrelatedNoise(measured, **wrong)


def test_a_measured_table_holds_its_last_value_beyond_its_end():
    table = rings(periodogram(regions(SPECTRA["ramp"], 64, 256, np.random.default_rng(5)), 0), True)
    noise = ready(eroc.RadialTable(table.frequency[:33], table.values[:33], "pixel"))
    assert noise.eigenvalues[16, 16] == pytest.approx(SPECTRA["ramp"](0.5), rel=0.05)
    assert "so small" not in noise.notes()[0]


def test_the_leak_is_not_taken_for_a_dependence_on_direction():
    cut = regions(SPECTRA["Hann"], 64, 1000, np.random.default_rng(0))
    assert abs(error(ready(periodogram(cut, 0), 64, region=64), "Hann", 64)) < 0.03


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
    assert "fftshift" in cornered.notes()[0]
    assert not centred.notes()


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


def test_a_stated_order_is_believed_and_streaks_do_not_mislead_the_guess():
    power = random_spectrum("streaked", np.random.default_rng(119))(plane(64))
    guessed = ready(np.fft.fftshift(power), 64).eigenvalues
    assert torch.equal(guessed, ready(power, 64, centred=False).eigenvalues)
    assert guessed[0, 1] == pytest.approx(power[0, 1])
    shifted = ready(power, 64, region=0, centred=True)
    assert shifted.eigenvalues[32, 33] == pytest.approx(power[0, 1])
    assert not shifted.notes()


def test_std_scales_a_spectrum_and_a_missing_pixel_size_is_noted():
    noise = ready(eroc.RadialTable(F, SPECTRA["ramp"](F) / 7, "pixel"), std=12)
    drawn = noise.apply(torch.zeros(200, 32, 32), np.random.default_rng(0))
    assert drawn.std() == pytest.approx(12, rel=0.01)
    assert "pixel_size" in ready(np.ones((32, 32)), pixel_size=None).notes()[0]


def test_a_large_image_is_close_to_the_infinite_plane():
    f = (np.arange(50000) + 0.5) * 1e-5
    signal = (2 * np.pi * 16 * np.exp(-2 * np.pi**2 * 16 * f**2)) ** 2
    endless = np.sqrt((signal / SPECTRA["ramp"](f) * 2 * np.pi * f).sum() * 1e-5)
    noise = eroc.CorrelatedNoise(eroc.RadialTable(F, SPECTRA["ramp"](F), "pixel"))
    found = bound_d_prime(task_of(noise, (160, 160), 4))
    assert found == pytest.approx(endless, rel=0.02)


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
    assert "deviation of 7.143" in said
    assert "mtf: 100 rows" in said
    assert (tmp_path / "system.png").stat().st_size
    assert (tmp_path / "runs/inspect/both.csv.png").exists()
    lab = eroc.load_lab(*given, folder=tmp_path / "run")
    assert np.allclose(lab.task.shown()["spectrum"], 25)
    eroc.Study(lab, {"analytic": eroc.Analytic}, 20).run()
    assert "standard deviation of 7.143" in (tmp_path / "run/report.html").read_text("utf-8")
