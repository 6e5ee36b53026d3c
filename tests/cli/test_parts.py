"""Masks, coil maps, spectra and patches in the files that MRI and CT tools save."""

import h5py
import numpy as np
import pytest
import torch
from helpers import SMALL, frequency
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from small_studies import HALF_MM

import eroc_lightning as eroc
from eroc_lightning.cli import parts
from eroc_lightning.cli.main import main
from eroc_lightning.legacy.identity import describe
from eroc_lightning.storage import content_key

SHAPE = (24, 32)
RNG = np.random.default_rng(0)
IMAGE = RNG.normal(size=SHAPE)
COILS = (RNG.normal(size=(3, *SHAPE)) + 1j * RNG.normal(size=(3, *SHAPE))).astype("c8")
COLUMNS = (np.arange(32) % 4 == 0) | (abs(np.arange(32) - 15.5) < 3)
MASK = np.broadcast_to(COLUMNS, SHAPE)
FORMATS = ["npy", "npz", "h5", "mat", "v73.mat", "cfl"]


def saved(folder, form, array):
    path, array = folder / f"a.{form}", np.asarray(array)
    if form == "npy":
        np.save(path, array)
    elif form == "npz":
        np.savez(path, data=array)
    elif form == "mat":
        savemat(path, {"data": array})
    elif form == "cfl":
        array = np.atleast_2d(array)
        array.astype("c8").T.tofile(path)
        sides = " ".join(map(str, (*array.shape, *[1] * 16)[:16]))
        path.with_suffix(".hdr").write_text(f"# Dimensions\n{sides} \n# Command\necalib 2\n")
    elif form == "h5":
        with h5py.File(path, "w") as file:
            file["data"] = array
    else:
        array = np.atleast_2d(array).T
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        with h5py.File(path, "w", userblock_size=512) as file:
            file["data"] = array
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return str(path)


def mri(mask=None, coils=None, shape=SHAPE, **more):
    return parts.mri(mask, None, "equispaced", 0.08, coils, **more).on(eroc.System(shape))


def measures(operator, mask=1, coils=1):
    right = mask * np.fft.fftshift(np.fft.fft2(coils * IMAGE, norm="ortho"), (-2, -1))
    return np.allclose(operator.A(torch.from_numpy(IMAGE)[None])[0].numpy(), right)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("dtype", ["u1", "c8"])
def test_a_mask_reads_alike_in_every_shape(tmp_path, form, dtype):
    shapes = [COLUMNS, COLUMNS[None], COLUMNS[None, :, None], COLUMNS[None, None], MASK]
    shapes += [MASK[None], MASK[..., None], np.stack([MASK] * 3), np.dstack([MASK] * 3)]
    for mask in shapes:
        assert measures(mri(saved(tmp_path, form, mask.astype(dtype))), MASK), mask.shape
    rows = COLUMNS[4:28, None]
    assert measures(mri(saved(tmp_path, form, rows.astype(dtype))), rows)


def test_the_order_can_be_stated(tmp_path):
    ends = saved(tmp_path, "npy", np.fft.ifftshift(COLUMNS))
    assert measures(mri(ends), MASK)
    stated = mri(ends, mask_order="centred")
    assert measures(stated, np.fft.ifftshift(COLUMNS))
    assert not stated.notes()
    comb = np.arange(32) % 3 == 0
    assert "mask_order=fft" in mri(path := saved(tmp_path, "npy", comb)).notes()[0]
    assert measures(mri(path, mask_order="fft"), np.fft.fftshift(comb))


@pytest.mark.parametrize("form", FORMATS)
def test_coil_maps_keep_their_phase_first_or_last(tmp_path, form):
    last = np.moveaxis(COILS, 0, -1)
    for maps in (COILS, last, last[:, :, None], last[None], COILS[:, None]):
        operator = mri(coils=saved(tmp_path, form, maps))
        assert measures(operator, coils=COILS)
        assert describe(operator) == describe(eroc.Mri(coils=COILS))
    assert measures(mri(coils=saved(tmp_path, form, COILS[0])), coils=COILS[:1])


@pytest.mark.parametrize("form", FORMATS)
def test_as_many_coils_as_pixels_follow_the_formats_custom(tmp_path, capsys, form):
    maps = COILS[:, :3, :3]
    given = np.moveaxis(maps, 0, -1) if form.endswith(("mat", "cfl")) else maps
    assert np.array_equal(mri(coils=saved(tmp_path, form, given), shape=(3, 3)).coils, maps)
    assert "axis counts coils" in capsys.readouterr().err


def test_bart_files_go_by_any_of_their_names_and_coils_may_be_cells(tmp_path):
    stem = saved(tmp_path, "cfl", COILS).removesuffix(".cfl")
    cells = np.empty(3, object)
    cells[:] = list(COILS)
    for name in (stem, f"{stem}.hdr", saved(tmp_path, "mat", cells)):
        assert measures(mri(coils=name), coils=COILS)


@pytest.mark.parametrize(
    ("form", "array", "known_as"),
    [
        ("npy", MASK.astype("u1"), "u1"),
        ("npy", MASK.astype("c8"), "c8"),
        ("npy", MASK[None], "f8"),
        ("npz", MASK * 255, "?"),
        ("mat", MASK, "f8"),
    ],
)
def test_checkpoints_still_know_a_mask(tmp_path, form, array, known_as):
    settings = {"coils": None, "acceleration": 1.0, "pattern": "equispaced", "centre": 0.08}
    known = {"class": "Mri", "mask": content_key(MASK.astype(known_as)), **settings}
    assert describe(mri(saved(tmp_path, form, array))) == known


@pytest.mark.parametrize(
    ("setting", "form", "array", "words"),
    [
        ("mask", "h5", MASK * 1j, "0 and 1 alone"),
        ("mask", "npy", np.stack([MASK, ~MASK]), "several masks"),
        ("mask", "npy", np.array([{}]), "never unpickled"),
        ("coils", "npz", np.array([{}]), "never unpickled"),
        ("coils", "cfl", np.stack([COILS] * 2, -1), "one set of maps"),
        ("coils", "mat", COILS.T, r"give \(coils, 24, 32\) or \(24, 32, coils\)"),
    ],
)
def test_what_is_no_mask_or_map_is_refused(tmp_path, setting, form, array, words):
    with pytest.raises(eroc.InputError, match=words):
        mri(**{setting: saved(tmp_path, form, array)})


@pytest.mark.parametrize("form", FORMATS)
def test_patches_spectra_and_scans_read_from_any_array_file(tmp_path, form):
    image = np.exp(-4 * np.fft.fftshift(np.hypot(*np.meshgrid(*map(np.fft.fftfreq, SHAPE[::-1])))))
    image = image.astype("f4").astype(float)  # BART stores no more digits
    scans = np.random.default_rng(1).normal(size=(8, *SHAPE)).astype("f4").astype(float)

    def spectrum(noise):
        return noise.on(eroc.System(SHAPE), SHAPE).eigenvalues

    def reads_as(given, expected):
        noise = parts.correlated(saved(tmp_path, form, given), None)
        return torch.equal(spectrum(noise), spectrum(eroc.CorrelatedNoise(expected)))

    for held in (image, image + 0j, image[None] + 0j):
        assert np.array_equal(parts.patch(saved(tmp_path, form, held), 1, 1, (9, 9)).patch, image)
        assert reads_as(held, image)
    assert reads_as(np.moveaxis(scans, 0, -1) if form.endswith(("mat", "cfl")) else scans, scans)
    for read in (lambda p: parts.patch(p, 1, 1, (9, 9)), lambda p: parts.correlated(p, None)):
        with pytest.raises(eroc.InputError, match="has an imaginary part"):
            read(saved(tmp_path, form, COILS[0]))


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
    gain = parts.mtf(str(path), None).table.on((32, 32), 0.5)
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
        ("task.operator=test_parts.Lopsided", "fails the adjoint test"),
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
        parts.correlated(str(tmp_path / "nps.csv"), None)


def test_a_spectrums_area_may_be_in_another_length(tmp_path):
    (tmp_path / "nps.csv").write_text("f (1/cm),NPS (HU^2 mm^2)\n0,25\n90,25\n")
    noise = parts.correlated(str(tmp_path / "nps.csv"), None)
    assert noise.on(HALF_MM, (32, 32)).as_gaussian().numpy() == pytest.approx(100)
