import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from jmr import JmrWarning, io, pulse
from jmr.commands.outcome import Outcome
from jmr.commands.pulse.cleaning import with_cleaned

SCANS = Path(__file__).parents[1] / "release/e9066f1/scans"


def test_the_run_is_cleaned_and_its_regressors_fit_it(run):
    scan = nib.load(SCANS / "artery.nii.gz")
    words = ("pulse", SCANS / "artery.nii.gz", "--physio", SCANS / "physio.tsv")
    result, series = run(*words, "--clean"), scan.get_fdata()
    image, strong = nib.load(result.folder / "cleaned.nii.gz"), result["amplitude"] > 20
    assert image.shape == series.shape
    assert np.array_equal(image.affine, scan.affine)
    assert (image.header.get_zooms()[3], image.header.get_xyzt_units()[1]) == (2, "sec")
    assert np.diff(result["cleaned"][strong]).var() < 0.4 * np.diff(series[strong]).var()
    stated = json.loads((SCANS / "artery.json").read_text())
    written = json.loads((result.folder / "cleaned.json").read_text())
    assert written["SliceTiming"] == pytest.approx(stated["SliceTiming"], abs=1e-6)

    listed = (result.folder / "regressors_fsl.txt").read_text().splitlines()
    by_slice = np.stack([nib.load(name).get_fdata() for name in listed], axis=-1)
    assert by_slice.shape == (1, 1, *series.shape[2:], 6)
    table = np.loadtxt(result.folder / "regressors.tsv", delimiter="\t", skiprows=1)
    for x, y, z in np.argwhere(strong)[::10]:
        for regressors in (by_slice[0, 0, z], table):
            design = np.c_[regressors, np.ones(len(table))]
            misfit = np.linalg.lstsq(design, series[x, y, z])[1]
            assert misfit < 0.5 * len(table) * series[x, y, z].var()


def test_cleaning_needs_a_heartbeat(refusal):
    scan = SCANS / "artery.nii.gz"
    assert "--clean needs a heartbeat" in refusal("pulse", scan, "--clean", "--method", "mrai")
    assert "No heartbeat" in refusal("pulse", scan, "--clean", "--frames", "0:20")


def test_uneven_sagittal_slices_and_a_pulse_that_cannot_be_told_from_activity(tmp_path):
    starts_s, slices_s = np.r_[0:60:2, 61:121:2].astype(float), np.array([0, 1.0, 0.5])
    times_s = np.add.outer(slices_s, starts_s)
    heartbeat = pulse.Heartbeat(
        times_s=times_s, phase_rad=2 * np.pi * times_s, rate_bpm=60, known=times_s >= 0
    )
    acquisition = pulse.EpiAcquisition(np.ones(3), 2.0, slices_s, 0, starts_s)
    series = np.ones((3, 4, 5, 60), np.float32)
    image = io.Image(tmp_path / "bold.nii", series, io.Grid((3, 4, 5), np.eye(4)))
    with pytest.warns(JmrWarning, match="looks like slow activity"):
        outcome = with_cleaned(
            Outcome(title="", sections=[], methods=""), image, acquisition, heartbeat
        )
    assert not outcome.maps
    written = json.loads(outcome.files["cleaned.json"])
    assert (written["VolumeTiming"][30], written["SliceEncodingDirection"]) == (61, "i")
    outcome.files["regressor_cos1.nii.gz"](tmp_path / "cos.nii.gz")
    assert nib.load(tmp_path / "cos.nii.gz").shape == (3, 1, 1, 60)
