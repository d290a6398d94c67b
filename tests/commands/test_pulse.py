import csv
import gzip
import json

import nibabel as nib
import numpy as np
import pytest

from jmr import io, pulse
from jmr.commands.pulse.phantom import gated_scan


@pytest.fixture(scope="module")
def arteries(tmp_path_factory):
    folder, scan = tmp_path_factory.mktemp("arteries"), gated_scan(3)
    io.write_image(folder / "bold.nii", scan.series, scan.grid, frame_time_s=scan.frame_time_s)
    io.write_image(folder / "labels.nii", scan.truth["segments"], scan.grid)
    io.write_image(folder / "blurred.nii", scan.truth["segments"] / 2, scan.grid)
    for name, text in scan.text_files.items():
        (folder / name).write_text(text)
    (folder / "physio.tsv.gz").write_bytes(gzip.compress((folder / "physio.tsv").read_bytes()))
    return folder


def test_the_velocity_is_in_world_axes_however_the_scan_is_stored(run, tmp_path):
    phantom = pulse.pipe_phantom(top_speed_mm_s=5, anatomy=3)
    stored = nib.Nifti1Image(300 * phantom.series.astype(np.float32), np.eye(4))
    stored.as_reoriented([[1, -1], [2, 1], [0, -1]]).to_filename(tmp_path / "bold.nii")
    fields = {"RepetitionTime": 0.1, "SliceTiming": phantom.acquisition.slice_times_s.tolist()}
    (tmp_path / "bold.json").write_text(json.dumps(fields | {"SliceEncodingDirection": "i-"}))
    result = run("pulse", tmp_path / "bold.nii")
    velocity = nib.as_closest_canonical(nib.load(result.folder / "velocity.nii.gz")).get_fdata()
    error = np.linalg.norm(velocity - phantom.velocity_mm_s)
    assert error < 0.1 * np.linalg.norm(phantom.velocity_mm_s)
    assert result.record["summary"]["quantitative"] is True
    assert "The sampling supports" in (result.folder / "report.html").read_text()


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.usefixtures("drawing")
@pytest.mark.slow
def test_a_pulse_recording_gives_speeds_in_metres_per_second(run, arteries, labelled):
    given = ("--labels", arteries / "labels.nii", "--frames", "37:450") * labelled
    result = run("pulse", arteries / "bold.nii", "--physio", arteries / "physio.tsv.gz", *given)
    with (result.folder / "segments.tsv").open() as file:
        speeds = [float(row["speed_m_s"]) for row in csv.DictReader(file, delimiter="\t")]
    assert sorted(speeds) == pytest.approx([2, 5, 10], rel=0.15)
    assert result["speed"].max() == pytest.approx(1000 * max(speeds), rel=1e-3)
    inside = result["segments"] > 0
    assert np.median(result["amplitude"][inside]) == pytest.approx(30, rel=0.05)
    assert np.median(result["delay"][inside]) == pytest.approx(100, abs=5)


def test_a_measured_run_gates_itself(run, scans):
    result = run("pulse", scans / "pulse/epi_forrest_156/bold.nii.gz", "--frames", "36:156")
    summary = result.record["summary"]
    assert (summary["method"], summary["heartbeat_from"]) == ("gated", "images")
    assert summary["heart_rate_bpm"] == pytest.approx(79, abs=1)
    assert np.count_nonzero(result["delay"]) > 5000
    assert result["cine"].shape == (80, 80, 35, 16)
    times_s, phase = np.loadtxt(result.folder / "heartbeat.tsv", skiprows=1).T
    assert (len(times_s), times_s[0]) == (35 * 120, 72)
    assert 60 * np.polyfit(times_s, phase, 1)[0] / (2 * np.pi) == pytest.approx(79, abs=1)


@pytest.mark.slow
def test_a_measured_run_that_starts_before_its_steady_state_is_good(run, scans):
    result = run("pulse", scans / "pulse/epi_ge_139/bold.nii.gz", "--slice-order", "interleaved")
    assert result.record["verdict"] == "good"
    assert result.record["summary"]["heart_rate_bpm"] == pytest.approx(86, abs=1)
    (warning,) = result.record["warnings"]
    assert "no steady state yet in frames 0 and 1" in warning


def test_uneven_frames_need_a_heartbeat_or_an_even_stretch(run, refusal, tmp_path):
    phantom = pulse.pipe_phantom()
    nib.save(nib.Nifti1Image(phantom.series.astype(np.float32), np.eye(4)), tmp_path / "bold.nii")
    fields = {"VolumeTiming": [0, 0.1, 0.2, 0.3, 0.9], "AcquisitionDuration": 0.1}
    (tmp_path / "bold.json").write_text(json.dumps(fields))
    words = ("pulse", tmp_path / "bold.nii", "--slice-order", "ascending")
    assert "spaced unevenly" in refusal(*words)
    assert run(*words, "--frames", "0:4").record["summary"]["frame_time_s"] == 0.1


def test_gating_refuses_what_it_cannot_use(refusal, arteries, tmp_path):
    scan, physio = arteries / "bold.nii", ("--physio", arteries / "physio.tsv")
    assert "--physio" in refusal("pulse", scan, "--method", "gated", "--frames", "0:50")
    assert "not to mrai" in refusal("pulse", scan, *physio, "--method", "mrai")
    assert "at least 40 frames" in refusal("pulse", scan, *physio, "--frames", "0:10")
    assert "whole numbers" in refusal("pulse", scan, *physio, "--labels", arteries / "blurred.nii")
    message = refusal("pulse", scan, *physio, "--tr", 3)
    assert "physio.tsv" in message and "does not cover the scan" in message
    (tmp_path / "bold.nii").symlink_to(scan)
    (tmp_path / "bold.json").write_text('{"SliceTimingCorrected": true}')
    assert "destroys the pulse" in refusal("pulse", tmp_path / "bold.nii", *physio)


@pytest.mark.parametrize(
    "words", [[], ["--method", "regression"], ["--method", "mrai", "--max-iterations", 5]]
)
def test_real_multiband_epi_gives_a_map_that_is_called_qualitative(run, scans, words):
    result = run("pulse", scans / "pulse/epi_mb3/bold.nii.gz", "--frames", "0:6", *words)
    assert result["velocity"].shape == (64, 64, 33, 3)
    assert result["speed"].max() > 0
    assert result.record["summary"]["quantitative"] is False
    assert any("qualitative" in warning for warning in result.record["warnings"])
