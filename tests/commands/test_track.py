import subprocess

import nibabel as nib
import numpy as np
import pytest

from jmr import odf

AFFINE = np.array([[0, 0.6, -2.9, 30], [-2, 0, 0, 11], [0, 1.9, 0.9, -7], [0, 0, 0, 1]])
INSIDE = np.zeros((24, 7, 6), bool)
INSIDE[1:22, 2:6, 1:4] = True


def save(path, data):
    nib.save(nib.Nifti1Image(data.astype(np.float32), AFFINE), path)
    return path


@pytest.fixture
def fod(tmp_path):
    """A bar along the first voxel axis, which is the world's y."""
    lobe = odf.spherical_harmonics(np.array([0.0, 1, 0]), 6)
    return save(tmp_path / "fod.nii.gz", INSIDE[..., None] * lobe)


def test_both_formats_hold_the_same_tracks_and_these_lie_on_the_image(run, fod):
    tck = nib.streamlines.load(run("track", fod).folder / "tracks.tck")
    trk = nib.streamlines.load(
        run("track", fod, "--track-format", "trk", output="b").folder / "tracks.trk"
    )
    assert len(tck.streamlines) == INSIDE.sum()
    points = tck.streamlines.get_data()
    np.testing.assert_allclose(trk.streamlines.get_data(), points, atol=1e-4)
    np.testing.assert_allclose(trk.affine, AFFINE, atol=1e-6)
    assert tuple(trk.header["dimensions"]) == INSIDE.shape
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(AFFINE), points)).astype(int)
    assert INSIDE[tuple(voxels.T)].all()


def test_mrtrix_maps_the_tracks_onto_the_row_that_was_seeded(run, fod, tmp_path, mrtrix):
    seeds = np.zeros_like(INSIDE)
    seeds[9, 3, 2] = True
    result = run("track", fod, "--seeds", save(tmp_path / "s.nii", seeds), "--seeds-per-voxel", 5)
    words = [result.folder / "tracks.tck", tmp_path / "density.nii", "-template", fod, "-quiet"]
    subprocess.run(["tckmap", *words], check=True)
    density = nib.load(tmp_path / "density.nii").get_fdata()
    assert (density[1:22, 3, 2] == 5).all()
    assert density.sum() == 5 * 21


@pytest.mark.usefixtures("drawing")
def test_no_track_is_a_warning_and_wrong_inputs_are_refused(run, refusal, fod, tmp_path):
    result = run("track", fod, "--min-length", 100)
    assert "No track" in result.record["warnings"][0]
    assert not len(nib.streamlines.load(result.folder / "tracks.tck").streamlines)
    assert "No seed" in refusal("track", fod, "--seeds", save(tmp_path / "out.nii", ~INSIDE))
    assert "holds 1 volume" in refusal("track", tmp_path / "out.nii")


@pytest.mark.parametrize("name", ["fod_dipy.nii", "sub-1_desc-preprocfodDipy_odf.nii"])
def test_dipys_basis_is_refused_under_either_of_its_names(refusal, fod, tmp_path, name):
    nib.save(nib.load(fod), tmp_path / name)
    assert "DIPY's basis" in refusal("track", tmp_path / name)
