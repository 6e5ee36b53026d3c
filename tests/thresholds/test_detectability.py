import json
import math
from functools import partial

import numpy as np
import pytest
from made_up_curves import write

import eroc_lightning as eroc
from benchmarks.spectra import SPECTRA, periodogram, plane_d_prime, regions, rings
from eroc_lightning.cli import parts
from eroc_lightning.cli.main import main
from eroc_lightning.measurement.centring import is_cornered
from eroc_lightning.studies.scoring import rate
from eroc_lightning.thresholds.detectability import OBSERVERS

F = np.linspace(0, 1.5, 151)


def ttf(f):
    return np.exp(-((f / 0.45) ** 2))


def nps(f):
    return 900 * (f + 0.03) * np.exp(-((f / 0.5) ** 2)) + 1


def three(results):
    return [results[name] for name in OBSERVERS]


def on_a_grid(profile, noise, side=1024, pixel=0.1):
    """The three indices of a 5 mm lesion of contrast 10, by a Fourier transform of its image."""
    x, k = (np.arange(side) - side / 2 + 0.5) * pixel, np.fft.fftfreq(side, pixel)
    f = np.hypot(*np.meshgrid(k, k))
    image = 10 * profile(np.hypot(*np.meshgrid(x, x)) / 2.5)
    power = abs(np.fft.fft2(image) * pixel**2 * ttf(f) * k[1]) ** 2
    ratio, spectrum = f / (4 * math.degrees(1 / 500)), noise(*np.meshgrid(k, k))
    eye = ratio**2.6 * np.exp(-1.3 * ratio**2)
    filtered = [(power * e).sum() / math.sqrt((power * e**2 * spectrum).sum()) for e in (1, eye)]
    return [*filtered, math.sqrt((power / spectrum).sum())]


@pytest.mark.parametrize(
    ("name", "profile"),
    [
        ("flat", lambda r: (0.5 + (1 - r) * 25).clip(0, 1)),
        ("parabolic", lambda r: (1 - r**2).clip(min=0)),
        ("nodule", lambda r: (1 - r**2).clip(min=0) ** 1.5),
        ("gaussian", lambda r: 0.5 ** (r**2)),
    ],
)
def test_the_index_equals_a_sum_over_a_fine_grid(name, profile):
    found = eroc.detectability((F, ttf(F)), (F, nps(F)), 5, -10, name)
    assert three(found) == pytest.approx(
        on_a_grid(profile, lambda *k: nps(np.hypot(*k))), rel=0.003
    )
    assert not found["notes"]


@pytest.mark.parametrize("centred", [True, False])
def test_a_2d_spectrum_keeps_its_dependence_on_direction(tmp_path, capsys, centred):
    def noise(x, y):
        return 100 * np.exp(-((x / 0.2) ** 2) - (y / 0.6) ** 2) + 3

    power = noise(*np.meshgrid(*[np.fft.fftfreq(n, 0.4) for n in (128, 161)]))
    np.save(tmp_path / "nps.npy", np.fft.fftshift(power) if centred else power)
    table = write(tmp_path / "ttf.csv", "frequency (1/mm),TTF", np.c_[F, ttf(F)])
    files = ["--ttf", str(table), "--nps", str(tmp_path / "nps.npy"), "--pixel-size", "0.4"]
    lesion = ["--diameter", "5", "--contrast", "10", "--profile", "gaussian", "--json"]
    assert main(["detectability", *files, *lesion]) == 0
    expected = on_a_grid(lambda r: 0.5 ** (r**2), noise)
    assert three(json.loads(capsys.readouterr().out)) == pytest.approx(expected, rel=0.003)


@pytest.mark.parametrize(
    "spectrum",
    [nps, lambda f: f + 0.01, lambda f: f * np.exp(-((f / 0.4) ** 2)), lambda f: 1 / (f + 0.02)],
    ids=["a ramp and a floor", "a ramp", "empty at zero", "a texture"],
)
def test_zero_frequency_is_found_in_the_corner_or_the_middle(spectrum):
    power = spectrum(np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2)))
    power *= np.random.default_rng(0).gamma(400, 1 / 400, power.shape)
    assert is_cornered(power)
    assert not is_cornered(np.fft.fftshift(power))


def test_in_white_noise_it_is_the_signals_norm_over_sigma():
    flat, variance = (F, 1 + 0 * F), 4 / (8 * math.log(2))
    found = eroc.detectability(flat, flat, 2, 7, "gaussian", pixel_size=0.4, std=5)
    exact = 7 * math.sqrt(math.pi * variance) / 0.4 / 5
    assert (found["npw"], found["prewhitening"]) == pytest.approx((exact, exact), rel=1e-4)


def test_prewhitening_gains_nothing_from_the_dip_that_detrending_leaves():
    ramp = 500 * F
    dipped = ramp * np.minimum(1, F / 0.02) ** 4
    true, filled, kept = (
        eroc.detectability((F, ttf(F)), (F, values), 10, 10, as_measured=kept)["prewhitening"]
        for values, kept in ((ramp, False), (dipped, False), (dipped, True))
    )
    assert filled == pytest.approx(true, rel=0.03)
    assert kept > 1.5 * true


@pytest.mark.parametrize(("step", "width"), [(0.05, 0.21), (0.5, 2.5), (0.01, 0.4)])
def test_an_exact_ramp_is_no_dip_and_no_index_passes_prewhitening(step, width):
    f = np.arange(max(21, 3 * width / step)) * step
    curves = (f, np.exp(-((f / width) ** 2))), (f, f * np.exp(-((f / width) ** 2)))
    found, kept = (eroc.detectability(*curves, 2 / width, 1, as_measured=k) for k in (False, True))
    assert three(found) == three(kept)
    assert max(three(found)) == found["prewhitening"]
    assert not found["notes"]


def test_a_padded_tables_header_states_how_it_was_measured(tmp_path, capsys):
    cut = regions(SPECTRA["low-pass"], 32, 512, np.random.default_rng(0))
    table = rings(periodogram(cut, 0, 256), nominal=True)
    header = "# region=32, trend=0, padding=256\nf (1/mm),NPS"
    file = str(write(tmp_path / "n.csv", header, np.c_[table.frequency, table.values][:129]))
    write(tmp_path / "t.csv", "Line pairs per millimetre,TTF", np.c_[F, 1 + 0 * F])
    command = ["detectability", "--ttf", str(tmp_path / "t.csv"), "--nps", file, "--json"]
    command += ["--diameter", "9.42", "--contrast", "1", "--profile", "gaussian"]
    assert main(command) == 0
    right = plane_d_prime(SPECTRA["low-pass"], 4)
    assert json.loads(capsys.readouterr().out)["prewhitening"] == pytest.approx(right, rel=0.03)
    assert main([*command, "--as-measured"]) == 0
    assert json.loads(capsys.readouterr().out)["prewhitening"] > 1.3 * right
    noise = parts.correlated(file, None, trend=1)
    assert (noise.region, noise.trend, noise.padding) == (32, 1, 256)


def test_a_range_stands_beside_its_figure(tmp_path, capsys, blank_figures):
    write(tmp_path / "t.csv", "f (1/mm),TTF", np.c_[F, ttf(F)])
    write(tmp_path / "n.csv", "f (1/mm),NPS", np.c_[F, F > 0][::3])
    files = ["--ttf", str(tmp_path / "t.csv"), "--nps", str(tmp_path / "n.csv"), "--region", "0"]
    lesions = ["--diameter", "1", "20", "--contrast", "1", "--out", str(tmp_path)]
    assert main(["detectability", *files, *lesions]) == 0
    small, large = json.loads((tmp_path / "detectability.json").read_text("utf-8"))["indices"]
    white = eroc.detectability((F, ttf(F)), (F, 1 + 0 * F), 20, 1)["prewhitening"]
    assert small["prewhitening_low"] is None
    assert large["prewhitening_low"] < white < large["prewhitening"] < large["prewhitening_high"]
    said = " ".join(capsys.readouterr().out.split())
    assert f"({large['prewhitening_low']:.4g} to {large['prewhitening_high']:.4g})" in said
    assert "value at zero frequency decides" in said


@pytest.mark.parametrize("samples", [16, 31, 32])
def test_a_curve_from_an_fft_may_end_a_bin_short(samples):
    f, flat = np.fft.fftfreq(samples)[: samples // 2], ([0, 0.5], [1, 1])
    found = eroc.detectability((f, 1 + 0 * f), flat, 4, 1, pixel_size=1)
    assert three(found) == pytest.approx(three(eroc.detectability(flat, flat, 4, 1, pixel_size=1)))
    assert (eroc.RadialTable(f, 1 + 0 * f).on((8, 8), 1) == 1).all()
    with pytest.raises(eroc.InputError, match="short of the pixels' limit"):
        eroc.RadialTable(f[:-1], 1 + 0 * f[:-1]).on((8, 8), 1)


def test_paired_curves_keep_their_points_and_signs(tmp_path, capsys):
    names = ["2.5 mGy", "25 mGy", "-95 HU", "95 HU", "B30-f"]
    for kind, curve, order in ("TTF", ttf, 1), ("NPS", nps, -1):
        header = ",".join(["f (1/mm)", *(f"{kind}_{name}" for name in names[::order])])
        write(tmp_path / f"{kind}.csv", header, np.c_[F, np.tile(curve(F)[:, None], 5)])
    files = ["--ttf", str(tmp_path / "TTF.csv"), "--nps", str(tmp_path / "NPS.csv")]
    assert main(["detectability", *files, "--diameter", "5", "--contrast", "1", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["indices"]
    assert [(row["ttf"], row["nps"]) for row in rows] == [(name, name) for name in names]


@pytest.mark.parametrize("name", ["npw", "npwe"])
def test_it_agrees_with_the_simulated_observers(name):
    task = eroc.SimulatedTask(
        eroc.System((24, 24), pixel_size=0.8),
        eroc.GaussianSignal(30, 4 / 2.3548 / 0.8, (12, 12)),
        eroc.KnownBackground(),
        eroc.CorrelatedNoise(eroc.RadialTable(F, nps(F)), region=0),
        operator=eroc.Mtf(eroc.RadialTable(F, ttf(F))),
    )
    observer = eroc.Npw if name == "npw" else partial(eroc.Npwe, distance=500)
    absent, present, _ = rate(eroc.Lab(task, eroc.UnitUtility()), observer, 3000).by_class()
    found = (present.mean() - absent.mean()) / math.sqrt((present.var() + absent.var()) / 2)
    expected = eroc.detectability((F, ttf(F)), (F, nps(F)), 4, 30, "gaussian", 0.8)[name]
    assert found == pytest.approx(expected, abs=3 * math.sqrt((2 + found**2 / 4) / 3000))


def test_the_command_converts_units_and_pairs_curves_by_name(tmp_path, capsys):
    gains = np.c_[10 * F, 100 * ttf(F), 100 * ttf(F) ** 2]
    spectra = np.c_[F, nps(F) / 4, nps(F), 0 * F + 1]
    write(tmp_path / "t.csv", "Frequency (lp/cm),MTF sharp (%),MTF soft （%）", gains, ";")
    write(tmp_path / "n.csv", "f [1/mm],NPS_soft [HU^2 mm^2],NPS_sharp [HU^2 mm^2],std", spectra)
    files = ["--ttf", str(tmp_path / "t.csv"), "--nps", str(tmp_path / "n.csv")]
    lesions = ["--diameter", "2", "5", "--contrast", "-10", "20", "--json", "--out", str(tmp_path)]
    assert main(["detectability", *files, *lesions]) == 0
    rows = json.loads(capsys.readouterr().out)["indices"]
    expected = eroc.detectability((F, ttf(F) ** 2), (F, nps(F) / 4), 5, 20)
    assert len(rows) == 8
    assert (rows[-1]["ttf"], rows[-1]["nps"]) == ("soft", "soft")
    assert three(rows[-1]) == pytest.approx(three(expected))
    assert len((tmp_path / "detectability.csv").read_text("utf-8").splitlines()) == 9
    assert (tmp_path / "detectability.png").exists()
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("header", "values", "more", "words"),
    [
        ("f (1/mm),NNPS", nps(F), [], "set --std"),
        ("f,NPS", nps(F), [], "give --units"),
        ("f (1/mm),NPS", nps(F) * (abs(F - 0.09) > 1e-6), [], "--nps NPS has zero"),
        ("f (cycles/pixel),NPS", nps(F), [], "give --pixel-size"),
        ("f (1/mm),NPS", nps(F), ["--diameter", "0"], "--diameter is 0"),
        ("f (1/mm),NPS", 1 + 0 * F, ["--pixel-size", "0.1"], "short of the pixels' limit"),
    ],
)
def test_unusable_curves_are_refused_by_their_flag(tmp_path, capsys, header, values, more, words):
    write(tmp_path / "t.csv", "f (1/mm),TTF", np.c_[F, ttf(F)])
    write(tmp_path / "n.csv", header, np.c_[F, values])
    files = ["--ttf", str(tmp_path / "t.csv"), "--nps", str(tmp_path / "n.csv")]
    assert main(["detectability", *files, "--diameter", "5", "--contrast", "1", *more]) == 2
    assert words in capsys.readouterr().err


def index_of(f, power, diameter=10, **more):
    return eroc.detectability(
        (f, np.exp(-4 * f**2)), (f, power), diameter, 10, pixel_size=0.5, **more
    )


@pytest.mark.parametrize(("width", "diameter"), [(0.02, 20), (0.03, 10)])
def test_rounding_a_table_does_not_lose_its_rise_at_low_frequencies(width, diameter):
    f = np.linspace(0, 1, 65)
    power = 20 + 1000 / (1 + (f / width) ** 2)
    rounded = np.array([float(f"{value:.3g}") for value in power])
    right = three(index_of(f, power, diameter))
    assert three(index_of(f, rounded, diameter)) == pytest.approx(right, rel=0.05)


@pytest.mark.parametrize("zero", [0, 1e4])
def test_the_first_row_of_a_short_table_decides_nothing_in_silence(zero):
    f, flat = np.linspace(0, 1, 8), np.full(8, 100.0)
    right, found = index_of(f, flat)["npw"], index_of(f, np.r_[zero, flat[1:]])
    assert found["npw_low"] < right < found["npw_high"]
    assert "zero frequency" in " ".join(found["notes"])


def test_a_spectrum_may_have_z_last():
    y, x = np.meshgrid(*[np.fft.fftshift(np.fft.fftfreq(32))] * 2)
    power = np.stack([1 + 50 * np.hypot(y, x)] * 16)
    first, last = (
        eroc.detectability((F, ttf(F)), own, 5, 10, pixel_size=0.5, slice_spacing=1)
        for own in (power, np.moveaxis(power, 0, 2))
    )
    assert three(last) == pytest.approx(three(first))


def test_a_hyphen_that_only_some_names_have_is_a_minus_sign(tmp_path, capsys):
    for name, curve, gap in ("TTF", ttf, ""), ("NPS", nps, " "):
        rows = "".join(f"{f},{curve(f)},{curve(f)}\n" for f in F)
        (tmp_path / f"{name}.csv").write_text(f"cycles/mm,{name}{gap}-95,{name}{gap}+95\n{rows}")
    files = ["--ttf", str(tmp_path / "TTF.csv"), "--nps", str(tmp_path / "NPS.csv")]
    assert main(["detectability", *files, "--diameter", "5", "--contrast", "10", "--json"]) == 0
    indices = json.loads(capsys.readouterr().out)["indices"]
    assert [(own["ttf"], own["nps"]) for own in indices] == [("-95", "-95"), ("+95", "+95")]


@pytest.mark.parametrize(
    "title", ["region=64 trend=2", "region=64 padding=0", "zero padding = 2", "Module 3 Region = 2"]
)
def test_no_title_makes_a_table_unreadable(tmp_path, capsys, title):
    for name, curve in ("TTF", ttf), ("NPS", nps):
        rows = "".join(f"{f},{curve(f)},{curve(f)}\n" for f in F)
        heading = f"cycles/mm,{name}-80kV,{name}-120kV"
        (tmp_path / f"{name}.csv").write_text(f"# {title}\n{heading}\n{rows}")
    files = ["--ttf", str(tmp_path / "TTF.csv"), "--nps", str(tmp_path / "NPS.csv")]
    assert main(["detectability", *files, "--diameter", "5", "--contrast", "10", "--json"]) == 0
    indices = json.loads(capsys.readouterr().out)["indices"]
    assert [own["ttf"] for own in indices] == ["80kV", "120kV"]
