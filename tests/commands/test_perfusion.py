import csv

import nibabel as nib
import numpy as np
import pytest

from jmr.cli import main
from jmr.io.storage import checkpoints

SHORT = ("--signal", "dsc", "--max-iterations", 25)


def test_a_raw_scan_becomes_stroke_maps(run, phantom_folder):
    folder = phantom_folder("stroke")
    result = run(
        "perfusion", folder / "dsc.nii.gz", *SHORT, "--lesion", folder / "truth_lesion.nii.gz"
    )
    with (result.folder / "lesion.tsv").open() as file:
        rows = {row["map"]: row for row in csv.DictReader(file, delimiter="\t")}
    assert set(rows) == {"speed", "diffusivity", "CBF", "CBV", "MTT", "TTP", "Tmax"}
    assert min(float(rows[name]["auc_ratio"]) for name in ("speed", "CBF", "Tmax")) > 0.85
    assert np.median(result["velocity"][result["mask"] > 0, 2]) > 10
    assert "not for clinical use" in (result.folder / "report.html").read_text()


def test_a_given_artery_as_text_or_as_a_mask(run, phantom_folder, tmp_path):
    scan = phantom_folder("stroke") / "dsc.nii.gz"
    image = nib.load(scan)
    series = image.get_fdata()
    artery = (series[..., 12] < 0.2 * series[..., 5]) & (series[..., 5] > 500)
    nib.save(nib.Nifti1Image(artery.astype("u1"), image.affine), tmp_path / "artery.nii")
    np.savetxt(tmp_path / "artery.txt", series[artery].mean(axis=0))
    truth = nib.load(scan.with_name("truth_CBV.nii.gz")).get_fdata()
    for name in ("artery.nii", "artery.txt"):
        result = run(
            "perfusion", scan, *SHORT[:3], 1, "--aif", tmp_path / name, output=name + "_out"
        )
        assert np.median(result["CBV"][truth > 0] / truth[truth > 0]) == pytest.approx(1, abs=0.05)


def test_an_interrupted_run_carries_on(run, phantom_folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JMR_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(checkpoints, "_INTERVAL_S", 0)
    save, calls = checkpoints.CheckpointFile.save_when_due, []

    def save_then_interrupt(self, snapshot):
        save(self, snapshot)
        calls.append(1)
        if len(calls) == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints.CheckpointFile, "save_when_due", save_then_interrupt)
    words = ("perfusion", phantom_folder("stroke") / "dsc.nii.gz", *SHORT)
    assert main([*map(str, words), "-o", str(tmp_path / "result"), "--quiet"]) == 1
    assert not (tmp_path / "result").exists()
    assert any("carried on" in note for note in run(*words).record["warnings"])
    assert len(calls) == 25
    assert not list(tmp_path.glob("cache/checkpoints/*"))


def test_a_series_without_a_bolus_is_refused(refusal, phantom_folder):
    scan = phantom_folder("stroke") / "dsc.nii.gz"
    assert "no bolus" in refusal("perfusion", scan, "--signal", "dsc", "--frames", "2:9")


def test_the_rats_held_out_frame_is_predicted_better_than_by_no_change(run, scans):
    folder = scans / "perfusion/dce_rat_tracer"
    options = ("--signal", "concentration", "--tr", 1, "--frames", "8:17", "--max-iterations", 16)
    result = run("perfusion", folder / "tracer.nii.gz", "--mask", folder / "mask.nii.gz", *options)
    assert result.record["summary"]["held_out_error_relative_to_no_change"] < 1
    assert result["diffusivity"].min() >= 0
