import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jmr import InputError, JmrWarning, io
from jmr.io.acquisition import gradients
from jmr.io.files import recording_inputs
from jmr.io.images.volumes import data_on_grid

VALUES = np.random.default_rng(0).integers(0, 100, (4, 5, 3, 8)).astype(np.float32)
DIRECTIONS = np.vstack([[0, 0, 0], Rotation.random(7, 0).apply([1, 0, 0])])
TABLE = np.column_stack([DIRECTIONS, [0] + 7 * [1000]])
AFFINE = nib.affines.from_matvec(
    Rotation.from_rotvec([0.2, 0.1, -0.3]).as_matrix() * [2, 3, 4], [5, -6, 7]
)


@pytest.fixture
def scan(tmp_path):
    nib.save(nib.Nifti1Image(VALUES, AFFINE), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "dwi.b", TABLE)
    return io.read_image(tmp_path / "dwi.nii")


def convert(scan, name, *flags):
    subprocess.run(
        ["mrconvert", "-quiet", scan.path, name, *flags], check=True, cwd=scan.path.parent
    )
    return scan.path.with_name(name)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("a.mif", "-strides 2,-3,4,1 -datatype float64be"),
        ("a.mih", "-strides 4,-2,3,1 -datatype uint16be -scaling 0,0.25"),
        ("a.mif.gz", "-strides -3,1,-2,4 -datatype int16le -scaling 10,0.5"),
    ],
)
def test_a_mif_holds_what_mrtrix_wrote_and_bvecs_mean_what_they_do_there(scan, mrtrix, name, flags):
    path = convert(scan, name, "-grad", "dwi.b", *flags.split())
    image = io.read_image(path)
    np.testing.assert_array_equal(data_on_grid(image, scan.grid), VALUES)
    pair = [path.with_name(name) for name in ("x.bval", "x.bvec")]
    subprocess.run(["mrinfo", "-quiet", path, "-export_grad_fsl", *pair[::-1]], check=True)
    for table in (io.read_gradients(image), io.read_gradients(image, *pair)):
        np.testing.assert_allclose(table.directions, DIRECTIONS, atol=1e-5)
    data = path.with_suffix(".dat") if path.suffix == ".mih" else path
    data.write_bytes(data.read_bytes()[:-40])
    with pytest.raises(InputError, match=data.name):
        io.read_image(path)


def test_a_mih_may_have_several_data_files_which_all_count_as_inputs(scan, mrtrix):
    path = convert(scan, "a.mih")
    halves = np.split(np.fromfile(path.with_suffix(".dat"), "u1"), 2)
    files = [path.with_name(name) for name in ("first.dat", "second half.dat")]
    files[0].write_bytes(halves[0].tobytes())
    files[1].write_bytes(b"padding" + halves[1].tobytes())
    lines = "file: first.dat\nfile: second half.dat 7"
    path.write_text(path.read_text().replace("file: a.dat", lines))
    with recording_inputs() as opened:
        np.testing.assert_array_equal(data_on_grid(io.read_series(path), scan.grid), VALUES)
    assert opened == [path, *files]
    files[1].unlink()
    with pytest.raises(InputError, match=r"second half\.dat, which is no file"):
        io.read_image(path)


def test_a_mask_of_bits(scan, mrtrix):
    subprocess.run(
        ["mrcalc", "-quiet", scan.path, "50", "-gt", scan.path.with_name("all.mif")], check=True
    )
    image = io.read_image(scan.path.with_name("all.mif"))
    path = convert(image, "mask.mif", "-coord", "3", "0", "-axes", "0,1,2", "-datatype", "bit")
    np.testing.assert_array_equal(io.read_mask(path, scan.grid), VALUES[..., 0] > 50)


def test_mrtrixs_table_wins_over_bvecs_that_are_mirrored(scan):
    texts = gradients.format_fsl_gradients(io.read_gradients(scan), scan.grid)
    bval, bvec = (scan.path.with_suffix(suffix) for suffix in (".bval", ".bvec"))
    bval.write_text(texts[0]), bvec.write_text(texts[1])
    io.read_gradients(scan)
    np.savetxt(bvec, np.loadtxt(bvec) * [[-1], [1], [1]])
    with pytest.warns(JmrWarning, match="dwi.bvec disagrees"):
        np.testing.assert_allclose(io.read_gradients(scan).directions, DIRECTIONS)
    assert not np.allclose(io.read_gradients(scan, bval, bvec).directions, DIRECTIONS)


def used(scan, table, dropped=(), threshold=None):
    np.savetxt(scan.path.with_suffix(".b"), table)
    return gradients.read_used_volumes(scan, (None, None, None), dropped, threshold, None)


def test_a_trace_image_is_left_out_at_the_end_and_refused_elsewhere(scan):
    table = np.vstack([TABLE[:-1], [0, 0, 0, 1000]])
    with pytest.warns(JmrWarning, match="trace image"):
        assert used(scan, table).numbers.tolist() == list(range(7))
    with pytest.raises(InputError, match=r"volume 1 .*--drop-volumes"):
        used(scan, np.roll(table, 2, axis=0))
    assert 1 not in used(scan, np.roll(table, 2, axis=0), dropped=[1]).numbers


def test_a_low_b_value_without_a_direction_is_unweighted(scan):
    table = np.vstack([[0, 0, 0, 120], TABLE[1:]])
    with pytest.warns(JmrWarning, match="--b0-threshold"):
        assert used(scan, table).nominal_b_values[0] == 0
    assert used(scan, table, threshold=150).nominal_b_values[0] == 0
    with pytest.raises(InputError, match="no direction"):
        used(scan, table, threshold=100)


def test_lists_of_volumes():
    assert gradients.parse_volumes("3, 5:8", 8) == [3, 5, 6, 7]
    for text in ("8", "-1", "5:9", "4:4", "1,", "1.5", "2-4"):
        with pytest.raises(InputError, match="--drop-volumes"):
            gradients.parse_volumes(text, 8)
