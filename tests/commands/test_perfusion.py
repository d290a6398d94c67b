import csv
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from jmr import perfusion
from jmr.cli import main
from jmr.io.storage import checkpoints

STORED_TRACER = Path(__file__).parents[1] / "release/e9066f1/scans/tracer.nii.gz"
BOLUS = ("--signal", "dsc", "--method", "bolus")


def failed(result):
    return {check["name"] for check in result.record["checks"] if not check["passed"]}


@pytest.mark.slow
@pytest.mark.usefixtures("drawing")
def test_a_stroke_gets_its_maps_and_no_velocity(run, phantom_folder):
    folder = phantom_folder("stroke")
    flags = ("--signal", "dsc", "--max-iterations", 8, "--lesion", folder / "truth_lesion.nii.gz")
    result = run("perfusion", folder / "dsc.nii.gz", *flags)
    with (result.folder / "lesion.tsv").open() as file:
        rows = {row["map"]: row for row in csv.DictReader(file, delimiter="\t")}
    assert set(rows) == {"speed", "diffusivity", "clearance", "CBF", "CBV", "MTT", "TTP", "Tmax"}
    assert min(float(rows[name]["auc_ratio"]) for name in ("clearance", "CBF", "Tmax")) > 0.85
    assert np.median(result["velocity_support"][result["mask"] > 0]) < 0.2
    assert failed(result) == {"transport", "converged"}
    assert "not for clinical use" in (result.folder / "report.html").read_text()


@pytest.mark.parametrize(("motion_mm", "residue"), [(0, "box"), (2, "exponential")])
def test_a_head_whose_slices_are_stored_backwards(run, tmp_path, motion_mm, residue):
    head = perfusion.head_phantom(shape=(60, 70, 4), motion_mm=motion_mm, residue=residue, seed=1)
    image = nib.Nifti1Image(head.series, head.affine)
    image.as_reoriented([[0, 1], [1, 1], [2, -1]]).to_filename(tmp_path / "dsc.nii")
    times = {"RepetitionTime": 1.5, "SliceTiming": head.slice_times_s[::-1].tolist()}
    (tmp_path / "dsc.json").write_text(json.dumps(times))
    result = run("perfusion", tmp_path / "dsc.nii", *BOLUS)
    mtt_s, tmax_s, arteries = (result[name][..., ::-1] for name in ("MTT", "Tmax", "aif_voxels"))
    for where in map(head.tissues.get, ("grey", "white", "penumbra")):
        assert np.median(mtt_s[where] / head.mtt_s[where]) == pytest.approx(1, abs=0.25)
    assert np.mean(tmax_s[head.tissues["core"]] > 6) > 0.9
    by_slice = [np.median(tmax_s[..., z][head.tissues["grey"][..., z]]) for z in range(4)]
    assert np.ptp(by_slice) < 0.3
    assert arteries.any()
    assert not arteries[head.tissues["sinus"]].any()
    assert not failed(result)
    summary, late = result.record["summary"], result["Tmax"] > 6
    assert summary["largest_motion_mm"] == pytest.approx(motion_mm, abs=0.6)
    assert summary["hypoperfused_ml"] == pytest.approx(late.sum() * 3 * 3 * 15 / 1000)
    assert summary["core_ml"] == pytest.approx((late & (result["rCBF"] < 0.3)).sum() * 0.135)
    assert not late[..., ::-1][head.tissues["fluid"]].any()
    assert "validated on no patient" in (result.folder / "report.html").read_text()
    assert not (result.folder / "velocity.nii.gz").exists()


def saved(tmp_path, head, series, affine=None):
    nib.save(
        nib.Nifti1Image(series, head.affine if affine is None else affine), tmp_path / "dsc.nii"
    )
    (tmp_path / "dsc.json").write_text(json.dumps({"RepetitionTime": 1.5}))
    return tmp_path / "dsc.nii"


def test_a_shift_is_tabled_in_world_axes_or_only_doubted(run, tmp_path):
    head = perfusion.head_phantom(shape=(60, 70, 4), seed=1)
    head.series[..., 30:] = np.roll(head.series[..., 30:], 1, axis=0)
    scan = saved(tmp_path, head, head.series, head.affine * [-1, 1, 1, 1])
    table = np.loadtxt(run("perfusion", scan, *BOLUS).folder / "motion.tsv", skiprows=1)
    np.testing.assert_allclose(table[30:, 2:], 20 * [[-3, 0, 0, 0, 0, 0, 3]], atol=0.3)
    ignored = run("perfusion", scan, *BOLUS, "--motion", "ignore", output="ignored")
    assert "motion" in failed(ignored)
    assert not (ignored.folder / "motion.tsv").exists()


def test_empty_frames_are_left_out_of_the_scan_and_of_its_given_input(run, tmp_path):
    head = perfusion.head_phantom(shape=(60, 70, 4), seed=1)

    def fit(output):
        artery = head.series[head.tissues["sinus"]].mean(axis=0)
        np.savetxt(tmp_path / "artery.txt", artery)
        flags = ("--aif", tmp_path / "artery.txt", "--arrival", 8)
        return run("perfusion", saved(tmp_path, head, head.series), *BOLUS, *flags, output=output)

    whole = fit("whole")
    head.series[..., [0, 33]] = 0
    holed, grey = fit("holed"), head.tissues["grey"]
    assert any(note.startswith("Frames 0, 33 were left out") for note in holed.record["warnings"])
    summary = holed.record["summary"]
    assert (summary["left_out_frames"], summary["arrival_frame"]) == ([0, 33], 8)
    assert failed(holed) == failed(whole)
    for name in ("CBV", "TTP"):
        assert np.median(holed[name][grey] / whole[name][grey]) == pytest.approx(1, abs=0.02)
    head.series[..., 11:15] = 0
    assert "frames_left_out" in failed(fit("gap"))


def test_a_scan_that_ends_early_says_so(run, refusal, tmp_path):
    head = perfusion.head_phantom(shape=(60, 70, 4), seed=1)
    scan, peak = saved(tmp_path, head, head.series), round(head.arterial_peak_s / 1.5)
    words = ("perfusion", scan, *BOLUS, "--motion", "ignore", "--frames")
    assert "scan_length" in failed(run(*words, f"0:{peak + 7}"))
    assert "ends before" in refusal(*words, f"0:{peak + 2}")


def test_a_given_artery_as_a_mask_or_as_text_with_or_without_times(run, phantom_folder, tmp_path):
    scan = phantom_folder("stroke") / "dsc.nii.gz"
    image = nib.load(scan)
    series = image.get_fdata()
    artery = (series[..., 12] < 0.2 * series[..., 5]) & (series[..., 5] > 500)
    nib.save(nib.Nifti1Image(artery.astype("u1"), image.affine), tmp_path / "artery.nii")
    signal, times_s = series[artery].mean(axis=0), np.arange(0, 44.1, 0.5)
    np.savetxt(tmp_path / "artery.txt", signal)
    np.savetxt(tmp_path / "timed.txt", np.c_[times_s, CubicSpline(np.arange(45), signal)(times_s)])
    truth = nib.load(scan.with_name("truth_CBV.nii.gz")).get_fdata()
    words = ("perfusion", scan, *BOLUS, "--motion", "ignore", "--frames", "1:45", "--aif")
    results = [
        run(*words, tmp_path / name, output=name + "_out")
        for name in ("artery.nii", "artery.txt", "timed.txt")
    ]
    for result in results:
        assert np.median(result["CBV"][truth > 0] / truth[truth > 0]) == pytest.approx(1, abs=0.05)
        assert abs(np.median((result["Tmax"] - results[0]["Tmax"])[truth > 0])) < 0.2


def test_an_interrupted_run_carries_on(run, tmp_path, monkeypatch):
    monkeypatch.setenv("JMR_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(checkpoints, "_INTERVAL_S", 0)
    save, calls = checkpoints.CheckpointFile.save_when_due, []

    def save_then_interrupt(self, snapshot):
        save(self, snapshot)
        calls.append(1)
        if len(calls) == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints.CheckpointFile, "save_when_due", save_then_interrupt)
    words = ("perfusion", STORED_TRACER, "--signal", "concentration", "--max-iterations", 25)
    assert main([*map(str, words), "-o", str(tmp_path / "result"), "--quiet"]) == 1
    assert not (tmp_path / "result").exists()
    assert any("carried on" in note for note in run(*words).record["warnings"])
    assert len(calls) == 25
    assert not list(tmp_path.glob("cache/checkpoints/*"))


def test_a_series_without_a_bolus_is_refused(refusal, phantom_folder):
    scan = phantom_folder("stroke") / "dsc.nii.gz"
    assert "no bolus" in refusal("perfusion", scan, "--signal", "dsc", "--frames", "2:9")


def test_the_rats_washout_is_predicted_and_is_no_bolus_in_the_blood(run, scans, tmp_path):
    for name in ("tracer", "mask"):
        image = nib.load(scans / f"perfusion/dce_rat_tracer/{name}.nii.gz")
        image.slicer[20:36, 20:60].to_filename(tmp_path / f"{name}.nii")
    flags = ("--signal", "concentration", "--tr", 1, "--max-iterations", 25)
    result = run("perfusion", tmp_path / "tracer.nii", "--mask", tmp_path / "mask.nii", *flags)
    inside, first = result["mask"] > 0, result.record["summary"]["first_fitted_frame"]
    washout = nib.load(tmp_path / "tracer.nii").get_fdata()[inside][:, first:]
    unchanged = np.linalg.norm(washout - washout[:, :1])
    assert np.linalg.norm(result["predicted"][inside] - washout) < 0.35 * unchanged
    assert min(result["diffusivity"].min(), result["clearance"].min()) >= 0
    assert not (result.folder / "CBF.nii.gz").exists()
