"""Tables of MTF and NPS, as programs export them."""

import sys

import numpy as np
import pytest
from helpers import run
from layouts import save

import eroc_lightning as eroc
from eroc_lightning.cli import parts
from eroc_lightning.tables.curves import read_curves

F, MTF, OTHER = [0, 0.25, 0.5, 0.75], [1, 0.8, 0.3, 0.05], [1, 0.9, 0.6, 0.2]


def rows(pattern):
    values = enumerate(zip(F, MTF, OTHER, strict=True))
    return "".join(pattern.format(i=i, f=f, m=m, o=o, p=100 * m) + "\n" for i, (f, m, o) in values)


@pytest.fixture
def table(tmp_path):
    def write(text):
        (path := tmp_path / "curve.txt").write_text(text, encoding="utf-8")
        return str(path)

    return write


@pytest.fixture
def noise(table):
    return lambda text, units=None, **more: parts.correlated(table(text), units, **more)


def same_noise(found, frequency, values, unit, **more):
    """Whether its spectrum on an image is that of these numbers, given from Python."""
    expected = eroc.CorrelatedNoise(eroc.RadialTable(frequency, values, unit), **more)
    system = eroc.System((16, 16), pixel_size=8 if unit == "cm" else 0.8)
    ours, theirs = (noise.on(system, system.shape).eigenvalues for noise in (found, expected))
    return np.allclose(ours, theirs, rtol=1e-6, atol=0)


def is_mtf(found, unit="mm"):
    return (found.frequency.tolist(), found.values.round(9).tolist(), found.unit) == (F, MTF, unit)


@pytest.mark.parametrize(
    "text",
    [
        "X,Y\n" + rows("{f},{m}"),
        " ,X,Y\n" + rows("{i},{f},{m}"),
        "X\tY\tError\n" + rows("{f}\t{m}\t{o}"),
        "nu,gain\n" + rows("{f},{m}"),
        rows("{f},{m}"),
        rows("{f};{m}").replace(".", ","),
        rows("{f} {m}").replace(".", ","),
        rows("   {f:.7e}   {m:.7e}"),
        "MTF of scanner 2\npixel size,0.5\n\n" + rows("{f},{m},"),
    ],
)
def test_a_table_that_states_no_unit_needs_one(table, text):
    assert is_mtf(parts.mtf(table(text), "cycles/mm").table)
    with pytest.raises(eroc.InputError, match="set units"):
        parts.mtf(table(text), None)


@pytest.mark.parametrize(
    "text",
    [
        "frequency_mm mtf\n" + rows("{f} {m}"),
        "# Spatial frequency (cycles / mm)  MTF (%)\n" + rows("{f}  {p}"),
        '"f in 1/mm" "the MTF"\n' + rows("{f} {m}"),
        "Frequency,MTF\n(mm^-1),\n" + rows("{f},{m}"),
        "Frequency,MTF\n1/mm,%\n" + rows("{f},{p}"),
        "Frequency response, MTF\n512,512\nlp/mm,Normalized MTF\n" + rows("{f},{m}"),
        "f (1/mm),MTF,MTF_std\n" + rows("{f},{m},{o}"),
        "f (1/mm),MTF lower 95% CI,Mean MTF,count\n" + rows("{f},{o},{m},{i}"),
        "site,kernel,MTF 3 mm,freq mm^-1\n" + rows("A,F 30,{m},{f}"),
        "f (1/mm),MTF\n" + rows("{f},{m}") + "0,0\n0,0\n",
        "f (1/mm),MTF\n" + rows("{f},{m}") + "1,\n1.25,NaN\n,\n",
    ],
)
def test_exports_give_the_same_curve(table, text):
    assert is_mtf(parts.mtf(table(text), None).table)


@pytest.mark.parametrize("unit", ["[cyc/pix]", "(cycles/pixel)", "cy/px"])
def test_frequencies_may_be_for_each_pixel(table, unit):
    assert is_mtf(parts.mtf(table(f"f {unit},MTF\n" + rows("{f},{m}")), None).table, "pixel")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("f,MTF bone,MTF_std\n" + rows("{f},{o},{m}"), ["MTF bone", "MTF_std"]),
        ("f,bone,std\n" + rows("{f},{o},{m}"), ["bone", "std"]),
        ("f,F30,B30\n" + rows("{f},{o},{m}"), ["F30", "B30"]),
        ("f,100,50\n" + rows("{f},{o},{m}"), ["100", "50"]),
        ("X0,Y0,X1,Y1\n" + rows("{i},{o},{f},{m}") + "4,0.1,,\n", ["Y0", "Y1"]),
        ("f,MTF,f,MTF\n" + rows("{i},{o},{f},{m}") + "4,0.1,0,0\n", ["MTF 2", "MTF 4"]),
        (rows("{f} {o} {m}"), ["2", "3"]),
    ],
)
def test_one_of_several_curves_must_be_named(table, text, names):
    curves = read_curves(path := table(text))
    assert list(curves) == names
    assert curves[names[0]].values[:4].tolist() == OTHER
    for column in (names[1].upper(), len(text.splitlines()[1].replace(" ", ",").split(","))):
        assert is_mtf(parts.mtf(path, "1/mm", column).table)
    for column in (None, "soft", 1):
        with pytest.raises(eroc.InputError, match=f"set column to one of {', '.join(names)}"):
            parts.mtf(path, "1/mm", column)


def test_a_workbooks_sheet_is_named_after_a_colon(tmp_path):
    sheets = {
        n: [("f (1/mm)", "MTF"), *zip(F, v, strict=True)] for n, v in (("a", OTHER), ("b", MTF))
    }
    path = save(tmp_path / "mtf.xlsx", sheets)
    assert is_mtf(parts.mtf(f"{path}:b", None).table)
    with pytest.raises(eroc.InputError, match="FILE:SHEET"):
        parts.mtf(path, None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("f (1/mm),NPS\n" + rows("{f},{m}"), "no column headed mtf"),
        ("f (1/mm),MTF (dB)\n" + rows("{f},{m}"), "linear"),
        ("f (1/mm),MTF\n0,1\n0.2,\n0.6,0\n", "row 3, column MTF: the value is missing"),
        ("X,Y\nNaN,1\n0.01,1\n0.6,0\n", "row 2, column X: 'NaN' is not a number"),
        (",1\n0.01,1\n0.6,0\n", "row 1, column 1: the value is missing"),
        ("f,MTF low freq,MTF\n" + rows("{f},{o},{m}"), "does not rise"),
        ("X,Y\ninf,1\n0.01,1\n0.6,0\n", "infinite"),
        ("0,one\n0.01,1\n0.6,0\n", "row 1, column 2: 'one' is not a number"),
        ("f mtf other\n0 1 1\n0.6 0.1\n", "row 3: 2 cells in 3 columns"),
        ("frequency in 1/cm MTF\n" + rows("{f} {m}"), "cannot tell which words"),
    ],
)
def test_a_doubtful_table_is_refused(table, text, words):
    with pytest.raises(eroc.InputError, match=words):
        parts.mtf(table(text), "cycles/mm")


def test_row_numbers_are_not_taken_for_frequencies(table):
    with pytest.raises(eroc.InputError, match="could be the frequency"):
        parts.mtf(table(rows("{i},{f},{m}")), "cycles/mm", 3)


@pytest.mark.parametrize(
    "header",
    [
        *(
            f"f,{h}"
            for h in ("NPS (normalized)", "NPS_norm", "NPSnorm", "NPS (a.u.)", "NNPS (mm²)")
        ),
        *(f"f,{h}" for h in ("nNPS", "NPS [arb. units]", "Relative NPS", "NPS (%)", "NPS/max")),
        "Normalised noise power\nX,Y",
        "NNPS",
    ],
)
def test_a_normalised_spectrum_needs_its_size(noise, header):
    text = f"{header}\n" + rows("{f},{m}")
    with pytest.raises(eroc.InputError, match="is normalised .* set task.noise.std"):
        noise(text, "1/mm")
    assert same_noise(noise(text, "1/mm", std=12), F, MTF, "mm", std=12)


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("NPS normal dose", 1),
        ("NPS B30f 5 mm", 1),
        ("NPS (HU^2 mm^2)", 0.01),
        ("NPS (HU2 mm2)", 0.01),
        ("NPS 0.5 mm (HU² mm²)", 0.01),
    ],
)
def test_a_curves_name_is_not_taken_for_its_unit(noise, heading, scale):
    found = noise(f"f (1/cm),{heading}\n" + rows("{f},{m}"))
    assert same_noise(found, F, np.multiply(MTF, scale), "cm")
    assert not same_noise(found, F, np.multiply(MTF, 2 * scale), "cm")


@pytest.mark.parametrize("text", ["0,0\n1,5\n2,0\n0,0\n0,0\n", "2,0\n1,5\n0,0\n0,0\n"])
def test_a_spectrums_own_zeros_pass_through(table, noise, text):
    assert read_curves(table(text)).popitem()[1].values.tolist() == [0, 5, 0]
    assert noise(text, "1/mm", region=64).region == 64


def test_curves_need_no_torch():
    check = "import sys, eroc_lightning.tables.curves; assert 'torch' not in sys.modules"
    run("-c", check, command=[sys.executable])


def test_a_curve_may_be_named_without_its_unit(table):
    path = table("f (1/mm),MTF soft (a.u.),MTF sharp (a.u.)\n" + rows("{f},{o},{m}"))
    assert is_mtf(parts.mtf(path, None, "MTF sharp").table)
