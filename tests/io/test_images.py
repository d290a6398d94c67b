import gzip

import h5py
import nibabel as nib
import numpy as np
import pytest
import scipy.io

from jmr import InputError, JmrWarning, io

DATA = np.random.default_rng(0).integers(0, 1000, (5, 4, 3, 6)) * 0.5 + 10
AFFINE = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1.0]])


def saved(path, data=DATA, affine=AFFINE, kind=nib.Nifti1Image, header=None):
    kind(data, affine, header).to_filename(path)
    return path


def write_form(form, folder):
    image, path = nib.Nifti1Image(DATA, AFFINE), folder / "scan.nii"
    match form:
        case "nifti-2":
            return saved(folder / "scan.nii.gz", kind=nib.Nifti2Image)
        case "hdr" | "img":
            return saved(folder / "scan.img", kind=nib.Nifti1Pair).with_suffix(f".{form}")
        case "big-endian":
            return saved(path, header=nib.Nifti1Header(endianness=">"))
        case "complex":
            return saved(path, (DATA * (0.6 + 0.8j)).astype("c8"))
        case "trailing":
            return saved(path, DATA[..., None])
        case "fifth":
            return saved(path, DATA[:, :, :, None])
        case "accents":
            return saved(folder / "tête à l'air [1].nii.gz")
        case "upper-case":
            return saved(folder / "scan.nii.gz").rename(folder / "SCAN.NII.GZ")
        case "slope":
            image = nib.Nifti1Image((2 * (DATA - 10)).astype("i2"), AFFINE)
            image.header.set_slope_inter(0.5, 10)
        case "qform":
            image.set_qform(AFFINE, 1)
            image.set_sform(None, 0)
        case "metres":
            image = nib.Nifti1Image(DATA, np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE)
            image.header.set_xyzt_units("meter", "msec")
        case "npz":
            np.savez(path := folder / "scan.npz", series=DATA, affine=AFFINE)
            return path
        case "mat-5":
            scipy.io.savemat(
                path := folder / "scan.mat", {"s": DATA, "affine": AFFINE, "note": "x"}
            )
            return path
        case "mat-7.3":
            with h5py.File(path := folder / "scan.mat", "w", userblock_size=512) as file:
                file["s"], file["affine"] = DATA.T, AFFINE.T
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file")
            return path
    image.to_filename(path)
    return path


@pytest.mark.parametrize(
    "form",
    [
        "sform",
        "nifti-2",
        "hdr",
        "img",
        "big-endian",
        "complex",
        "trailing",
        "fifth",
        "accents",
        "upper-case",
        "slope",
        "qform",
        "metres",
        "npz",
        "mat-5",
        "mat-7.3",
    ],
)
def test_every_form_reads_alike_and_its_maps_lie_on_it(form, tmp_path):
    path = write_form(form, tmp_path)
    image = io.upright(io.read_series(path))
    io.write_image(tmp_path / "map.nii.gz", image.data, image.grid)
    for again in (io.read_series(path), io.read_series(tmp_path / "map.nii.gz")):
        np.testing.assert_allclose(again.data, DATA, rtol=1e-6)
        np.testing.assert_allclose(again.grid.affine, AFFINE, atol=1e-5)
    if (header := image.grid.header) is not None:
        written = nib.load(tmp_path / "map.nii.gz").header
        assert all(written[code] == header[code] for code in ("qform_code", "sform_code"))


def test_masks_are_reoriented_or_refused(tmp_path):
    grid, mask = io.read_image(saved(tmp_path / "scan.nii")).grid, DATA[..., 0] > 250
    turned = nib.Nifti1Image(mask.astype("u1"), AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    turned.to_filename(tmp_path / "turned.nii")
    np.testing.assert_array_equal(io.read_mask(tmp_path / "turned.nii", grid), mask)
    shifted = AFFINE + np.eye(4, k=3)
    with pytest.raises(InputError, match="not on the scan's grid"):
        io.read_mask(saved(tmp_path / "shifted.nii", mask.astype("u1"), shifted), grid)
    with pytest.raises(InputError, match="is empty"):
        io.read_mask(saved(tmp_path / "nan.nii", np.full(mask.shape, np.nan)), grid)


def test_a_flat_mask_serves_one_slice_whatever_its_thickness(tmp_path):
    grid, mask = (
        io.read_image(saved(tmp_path / "scan.nii", DATA[:, :, :1])).grid,
        DATA[:, :, 0, 0] > 250,
    )
    flat = saved(tmp_path / "mask.nii", mask.astype("u1"), AFFINE * [1, 1, 1 / 3, 1])
    np.testing.assert_array_equal(io.read_mask(flat, grid)[..., 0], mask)


def test_a_mask_without_a_position_is_taken_in_the_scans_stored_order(tmp_path):
    image = io.upright(io.read_image(saved(tmp_path / "scan.nii")))
    np.save(tmp_path / "mask.npy", DATA[..., 0] > 250)
    with pytest.warns(JmrWarning, match="no array 'affine'"):
        np.testing.assert_array_equal(
            io.read_mask(tmp_path / "mask.npy", image.grid), image.data[..., 0] > 250
        )


def test_a_flipped_bit_in_a_gzipped_image_is_noticed(tmp_path):
    packed = bytearray(gzip.compress(saved(tmp_path / "scan.nii").read_bytes(), 0))
    packed[-100] ^= 1
    (tmp_path / "scan.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        io.read_image(tmp_path / "scan.nii.gz")


@pytest.mark.parametrize("name", ["huge.nii", "huge.nii.gz", "huge.npy"])
def test_a_small_file_that_claims_a_huge_image(name, tmp_path):
    with (gzip.open if name.endswith("gz") else open)(tmp_path / name, "wb") as file:
        if name.endswith("npy"):
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": (9000,) * 4}
            )
        else:
            header = nib.Nifti1Header()
            header.set_data_shape((9000,) * 4)
            file.write(header.binaryblock + bytes(100))
    with pytest.raises(InputError, match=r"too short for its shape|above the limit"):
        io.read_image(tmp_path / name)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "scan.npz", series=np.array([{}], object))
    with pytest.raises(InputError, match="pickled"):
        io.read_image(tmp_path / "scan.npz")


def test_other_programs_dictionaries(tmp_path):
    atoms, t1_ms, t2_ms = np.arange(12.0).reshape(3, 4), [500.0, 900, 1500], [40.0, 60, 90]
    scipy.io.savemat(tmp_path / "a.mat", {"atoms": atoms.T, "T1_ms": t1_ms, "T2_ms": t2_ms})
    np.save(tmp_path / "b.npy", atoms)
    np.savetxt(tmp_path / "b.tsv", np.c_[t2_ms, t1_ms], header="t2_ms t1_ms", comments="")
    for name in ("a.mat", "b.npy"):
        found = io.read_dictionary(tmp_path / name)
        np.testing.assert_array_equal(found["atoms"][0], atoms)
        np.testing.assert_array_equal(found["t1_ms"], t1_ms)
    np.savez(tmp_path / "c.npz", atoms=atoms, t1_ms=np.divide(t1_ms, 1000), t2_ms=t2_ms)
    with pytest.raises(InputError, match="milliseconds"):
        io.read_dictionary(tmp_path / "c.npz")
