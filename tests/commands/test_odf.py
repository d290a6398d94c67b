import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.shm import CsaOdfModel
from scipy import ndimage

from jmr import odf


def test_mrtrix_finds_our_peaks_and_they_follow_the_bundles(run, scans, mrtrix):
    folder = scans / "odf/fibercup"
    result = run("odf", folder / "acq-1_b-1500.nii.gz", "--mask", folder / "mask.nii.gz")
    fod, found = result.folder / "fod.nii.gz", result.folder / "mrtrix.nii"
    subprocess.run(["sh2peaks", fod, found, "-num", "1", "-quiet"], check=True)
    mask = result["mask"] > 0
    theirs, ours = nib.load(found).get_fdata()[mask], result["peaks"][mask, :3]
    theirs, ours = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (theirs, ours))
    assert np.mean(np.abs((theirs * ours).sum(axis=1)) > np.cos(np.deg2rad(1))) > 0.98

    def share_staying_inside(directions):
        ends = [np.argwhere(mask) + side * 4 * directions * [1, 1, 0] for side in (-1, 1)]
        return np.mean([ndimage.map_coordinates(mask, end.T, order=0) for end in ends])

    assert share_staying_inside(theirs) > 0.7  # the rest leave by a bundle's end
    assert share_staying_inside(theirs * [-1, 1, 1]) < 0.55


def test_fiber_cups_two_repeats_agree(run, scans):
    folder = scans / "odf/fibercup"
    first, second = (
        run("odf", folder / f"acq-{n}_b-1500.nii.gz", "--mask", folder / "mask.nii.gz", output=n)
        for n in "12"
    )
    peaks = (result["peaks"][first["mask"] > 0][:, None, :3] for result in (first, second))
    assert np.median(odf.angular_errors_deg(*peaks)) < 7


def test_multi_tissue_fods_are_mrtrixs_and_mrtrix_reads_the_responses(run, scans, mrtrix):
    folder = scans / "odf/mrtrix_msmt"
    words = ["odf", folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz", "--model", "msmt"]
    for flag, tissue in (("", "wm"), ("gm-", "gm"), ("csf-", "csf")):
        words += [f"--{flag}response", folder / f"response_{tissue}.txt"]
    result = run(*words, "--penalty", "l2")
    mask = result["mask"] > 0
    for ours, theirs in (("fod", "wm"), ("gm", "gm"), ("csf", "csf")):
        expected = nib.load(folder / f"ref_fod_{theirs}.nii.gz").get_fdata()[mask]
        assert np.corrcoef(result[ours][mask].ravel(), expected.ravel())[0, 1] > 0.99

    few = mask & (np.arange(mask.shape[2]) == 5)
    nib.save(nib.Nifti1Image(few * 1.0, nib.load(words[1]).affine), result.folder / "few.nii")
    pairs = ["response.txt", "wm.nii", "response_gm.txt", "gm.nii", "response_csf.txt", "csf.nii"]
    table = ["-fslgrad", folder / "dwi.bvec", folder / "dwi.bval", "-mask", "few.nii", "-quiet"]
    subprocess.run(["dwi2fod", "msmt_csd", words[1], *pairs, *table], check=True, cwd=result.folder)
    theirs = nib.load(result.folder / "gm.nii").get_fdata()[few, 0]
    np.testing.assert_allclose(result["gm"][few], theirs, atol=0.01)


def test_a_straight_and_an_oblique_scan_of_one_head_agree_in_world_space(run, scans):
    folder = scans / "odf/toshiba_oblique"
    straight, oblique = (
        run(
            *("odf", folder / f"{name}.nii.gz", "--mask", folder / f"{name}_mask.nii.gz"),
            *("--lmax", 4, "--penalty", "hor", "--horizontal-weight", 0.1, "--tolerance", 0.01),
            output=name,
        )
        for name in ("ortho", "oblique")
    )
    affines = [nib.load(result.folder / "fod.nii.gz").affine for result in (straight, oblique)]
    heights = np.linalg.norm(straight["peaks"][..., :3], axis=-1)
    white = np.argwhere(heights > np.quantile(heights[heights > 0], 0.9))
    there = nib.affines.apply_affine(np.linalg.solve(affines[1], affines[0]), white).round()
    there = np.clip(there, 0, np.array(heights.shape) - 1).astype(int)
    peaks = (straight["peaks"][tuple(white.T)], oblique["peaks"][tuple(there.T)])
    # The grids are 36° apart; 12 directions and the nearest voxel leave about a third of that.
    assert np.median(odf.angular_errors_deg(*(p[:, None, :3] for p in peaks))) < 15


@pytest.fixture
def scan(phantom_folder):
    folder = phantom_folder("odf")
    return "odf", folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz"


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_export_is_what_dipy_makes_of_the_same_files(run, scan):
    result = run(*scan, "--model", "csa", "--lmax", 4, "--angular-weight", 0, "--dipy")
    b_values, vectors = (np.loadtxt(scan[1].with_name(name)) for name in ("dwi.bval", "dwi.bvec"))
    model, mask = (
        CsaOdfModel(gradient_table(b_values, bvecs=vectors.T), 4, smooth=0),
        result["mask"] > 0,
    )
    theirs = model.fit(nib.load(scan[1]).get_fdata()[mask]).shm_coeff
    np.testing.assert_allclose(result["fod_dipy"][mask], theirs, atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "files", "words"),
    [
        ("--model tensor", {"FA.nii.gz", "ADC.nii.gz", "colour_FA.nii.gz"}, "diffusion tensor"),
        ("--model csa-inverse --lmax 4", {"fod.nii.gz"}, "as an inverse problem"),
        (
            "--basis linear --subdivisions 3 --penalty l2 --solver newton --duality-gap",
            {"amplitudes.nii.gz", "directions.txt", "response.txt"},
            "relative duality gap",
        ),
    ],
)
@pytest.mark.usefixtures("drawing")
def test_each_kind_of_fit_writes_its_files_and_its_methods(run, scan, flags, files, words):
    result = run(*scan, *flags.split())
    assert result.record["converged"]
    assert files < set(result.record["files"])
    assert words in (result.folder / "report.html").read_text()


def test_a_responses_rows_are_matched_to_the_scans_shells(run, refusal, scan, tmp_path):
    path = tmp_path / "response.txt"
    path.write_text("# Shells: 0,1500,3000\n3545 0 0\n1350 -690 200\n700 -500 250\n")
    result = run(*scan, "--response", path, "--penalty", "l2", "--shells", "0,1500")
    np.testing.assert_allclose(np.loadtxt(result.folder / "response.txt"), [1350, -690, 200])
    assert "not an isotropic" in refusal(*scan, "--model", "msmt", "--csf-response", path)
    path.write_text("# Shells: 3000\n700 -500 250\n")
    assert "is for b = 3000, but the scan has b = 1500" in refusal(*scan, "--response", path)
    assert "names b = 900" in refusal(*scan, "--shells", "900")


def test_a_table_of_another_length_or_with_no_weighting_is_refused(refusal, scan, tmp_path):
    (tmp_path / "short.bval").write_text("0 1500 1500\n")
    assert "has 31 volumes" in refusal(*scan, "--bval", tmp_path / "short.bval")
    (tmp_path / "zero.bval").write_text("0 " * 31)
    assert "no diffusion-weighted volume" in refusal(*scan, "--bval", tmp_path / "zero.bval")


def test_a_measured_multi_tissue_fit_converges_and_its_table_is_not_doubted(run, scans, tmp_path):
    folder = scans / "odf/mdt_b6k"
    for name in ("dwi", "mask"):
        nib.load(folder / f"{name}.nii.gz").slicer[40:88, 26:74, :1].to_filename(
            tmp_path / f"{name}.nii"
        )
    table = ("--bval", folder / "dwi.bval", "--bvec", folder / "dwi.bvec", "--drop-volumes", "0:2")
    weights = ("--horizontal-weight", 0.03, "--isotropic-weight", 0.005)
    result = run(
        "odf",
        tmp_path / "dwi.nii",
        "--mask",
        tmp_path / "mask.nii",
        *table,
        *weights,
        "--model",
        "msmt",
    )
    assert result.record["verdict"] == "good"
