"""Trees as QSIPrep and fMRIPrep write them, and what a job asks of its machine."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from jmr import io
from jmr.cli import main
from jmr.cohort.related import find_mask
from jmr.cohort.scans import find_scans
from jmr.io.storage.locks import locked

SCANS = Path(__file__).parents[1] / "release/e9066f1/scans"


@pytest.fixture
def qsiprep(tmp_path):
    """Its bvecs are mirrored against FSL's rule, and its .b file is right."""
    (folder := tmp_path / "qsiprep/sub-1/dwi").mkdir(parents=True)
    stem, image = f"{folder}/sub-1_space-ACPC_desc-", io.read_series(SCANS / "dwi.nii.gz")
    table = io.read_gradients(image)
    for extension in ("nii.gz", "bval"):
        shutil.copy(SCANS / f"dwi.{extension}", f"{stem}preproc_dwi.{extension}")
    np.savetxt(f"{stem}preproc_dwi.bvec", np.loadtxt(SCANS / "dwi.bvec") * [[-1], [1], [1]])
    np.savetxt(f"{stem}preproc_dwi.b", np.c_[table.directions, table.b_values])
    io.write_image(f"{stem}brain_mask.nii.gz", np.ones(image.grid.shape), image.grid)
    return tmp_path / "qsiprep"


def test_qsipreps_tree_gives_the_right_fibres_and_ctrl_c_in_a_rerun_keeps_them(
    qsiprep, tmp_path, run, monkeypatch
):
    words = ["cohort", "odf", qsiprep, "--masks", qsiprep, "--model", "tensor", "--quiet"]
    words, tree = [*map(str, words), "-o", str(tmp_path / "out")], tmp_path / "out"
    assert main(words) == 0
    peaks = nib.load(tree / "sub-1/dwi/sub-1_space-ACPC_desc-preprocpeaks_odf.nii.gz").get_fdata()
    mask = next(qsiprep.rglob("*mask*"))
    alone = run("odf", SCANS / "dwi.nii.gz", "--model", "tensor", "--mask", mask)["peaks"]
    products = [own[..., 0] * own[..., 1] for own in (peaks, alone)]  # a mirror flips their sign
    assert np.abs(products[1]).max() > 0.1
    np.testing.assert_allclose(*products, atol=1e-3)

    def interrupted(command, env, **_):
        environments.append(env)
        raise KeyboardInterrupt

    def published():
        return {path: path.read_bytes() for path in [*tree.glob("sub-1/*/*"), tree / "summary.tsv"]}

    before, environments = published(), []
    monkeypatch.setattr(subprocess, "run", interrupted)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert main([*words, "--force"]) == 1
    assert published() == before
    assert environments[0]["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_each_of_fmripreps_runs_gets_the_mask_of_its_own_space(tmp_path):
    (folder := tmp_path / "fmriprep/sub-1/func").mkdir(parents=True)
    spaces = ("", "space-T1w_", "space-MNI152NLin2009cAsym_res-2_")
    for space in spaces:
        for name in ("desc-preproc_bold.nii.gz", "desc-brain_mask.nii.gz", "boldref.nii.gz"):
            (folder / f"sub-1_task-rest_run-1_{space}{name}").touch()
    (folder / "sub-1_task-rest_run-1_space-fsLR_den-91k_bold.dtseries.nii").touch()
    (raw := tmp_path / "raw/sub-1/func").mkdir(parents=True)
    (raw / "sub-1_task-rest_run-01_bold.nii.gz").touch()

    scans = find_scans(tmp_path / "fmriprep", "pulse") + find_scans(tmp_path / "raw", "pulse")
    masks = [find_mask(scan, tmp_path / "fmriprep").name for scan in scans]
    assert masks == [
        f"sub-1_task-rest_run-1_{space}desc-brain_mask.nii.gz" for space in (*sorted(spaces), "")
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no flock")
def test_a_jobs_lock_is_a_file_that_is_open_for_writing_as_nfs_demands(tmp_path):
    import fcntl

    with locked(tmp_path / ".lock", wait=False) as first:
        assert fcntl.fcntl(first, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDWR
        with locked(tmp_path / ".lock", wait=False) as second:
            assert second is None
