"""Spoiled scans, through each command."""

import nibabel as nib
import numpy as np
import pytest


def spoiled(source, folder, spoil, turn=lambda image: image):
    """A copy of a scan with its text files, changed by `spoil` as it is stored."""
    image = turn(nib.load(source))
    series = np.asarray(image.dataobj).copy()
    spoil(series)
    stem = source.name.removesuffix(".nii.gz")
    for beside in set(source.parent.glob(f"{stem}.*")) - {source}:
        (folder / beside.name).write_bytes(beside.read_bytes())
    nib.save(nib.Nifti1Image(series, image.affine, image.header), folder / f"{stem}.nii")
    return folder / f"{stem}.nii"


def scaled(where, gain):
    def spoil(series):
        series[where] *= gain

    return spoil


def failed(result):
    return {
        check["name"]: check["message"] for check in result.record["checks"] if not check["passed"]
    }


def test_an_empty_diffusion_volume_is_left_out_unless_all_are_kept(run, phantom_folder, tmp_path):
    folder = phantom_folder("odf")
    words = "--mask", folder / "mask.nii.gz", "--model", "tensor", "--drop-volumes"
    wanted = run("odf", folder / "dwi.nii.gz", *words, "2,7", output="sound")
    scan = spoiled(folder / "dwi.nii.gz", tmp_path, scaled(np.s_[..., 7], 0))
    mended = run("odf", scan, *words, 2)
    np.testing.assert_allclose(mended["FA"], wanted["FA"], atol=1e-5)
    assert mended.record["verdict"] == "good" and mended.record["summary"]["bad_volumes"] == 1
    assert "leaves out volume 7." in mended.record["warnings"][0]
    assert "Misfit by slice and volume" in (mended.folder / "report.html").read_text()
    kept = run("odf", scan, *words, 2, "--keep-all", output="kept")
    assert "no signal in volume 7" in failed(kept)["misfit"]
    assert kept.record["verdict"] == "doubtful"

    # The tensor's fit gives an empty volume no weight anyway, but a dim one misleads it.
    scan = spoiled(folder / "dwi.nii.gz", tmp_path, scaled(np.s_[..., 7], 0.5))
    np.testing.assert_allclose(
        run("odf", scan, *words, 2, output="dim")["FA"], wanted["FA"], atol=1e-5
    )
    kept = run("odf", scan, *words, 2, "--keep-all", output="dim_kept")
    assert np.abs(kept["FA"] - wanted["FA"]).max() > 0.01


def test_a_shifted_table_is_named_and_no_volume_is_blamed(run, phantom_folder, tmp_path):
    def shift(series):
        series[..., 1:] = np.roll(series[..., 1:], 2, axis=-1)

    folder = phantom_folder("odf")
    scan = spoiled(folder / "dwi.nii.gz", tmp_path, shift)
    result = run("odf", scan, "--mask", folder / "mask.nii.gz", "--model", "tensor")
    assert "The gradient table fits clearly better" in result.record["warnings"][0]
    assert "weighted rows shifted down by 2 rows" in result.record["warnings"][0]
    assert not any("leaves out" in warning for warning in result.record["warnings"])


def test_a_dim_echo_costs_no_accuracy_however_the_scan_is_stored(run, phantom_folder, tmp_path):
    folder = phantom_folder("myelin")
    words = "--mask", folder / "mask.nii.gz"
    sound = run("myelin", folder / "mese.nii.gz", *words, output="sound")
    dim = scaled(np.s_[..., 11], 0.8)
    scan = spoiled(folder / "mese.nii.gz", tmp_path, dim, lambda image: image.slicer[::-1])
    result = run("myelin", scan, *words)
    assert not failed(result) and "leaves out echo 12." in result.record["warnings"][0]
    assert np.abs(result["MWFmap"][::-1] - sound["MWFmap"])[sound["mask"] > 0].mean() < 0.3


def test_a_map_after_the_echoes_is_not_taken_for_a_spoiled_echo(run, phantom_folder, tmp_path):
    folder = phantom_folder("myelin")
    scan = spoiled(folder / "mese.nii.gz", tmp_path, scaled(np.s_[..., -1], 20))
    result = run("myelin", scan, "--mask", folder / "mask.nii.gz")
    assert "--drop-echoes 48" in failed(result)["last_echo"]


@pytest.mark.slow
def test_fingerprints_lose_a_bad_frame_and_a_late_series_is_named(run, phantom_folder, tmp_path):
    def late(series):
        series[:] = np.roll(series, 2, axis=-1)

    folder = phantom_folder("mrf")
    words = "--sequence", folder / "sequence.tsv", "--inversion-time", 20, "--method", "match"
    sound = run("mrf", folder / "mrf.nii.gz", *words, output="sound")
    result = run(
        "mrf", spoiled(folder / "mrf.nii.gz", tmp_path, scaled(np.s_[..., 40], 25)), *words
    )
    assert "leaves out frame 40." in result.record["warnings"][0]
    assert np.median(np.abs(result["T2map"] / sound["T2map"] - 1)) < 0.005
    result = run("mrf", spoiled(folder / "mrf.nii.gz", tmp_path, late), *words, output="late")
    assert "2 frames late" in failed(result)["frame_order"]


@pytest.mark.slow
def test_a_pulse_keeps_its_speed_when_frames_are_lost(run, phantom_folder, tmp_path):
    folder = phantom_folder("gated")
    lost = scaled(np.s_[..., [0, 200, -2, -1]], 0.02)
    result = run(
        "pulse", spoiled(folder / "bold.nii.gz", tmp_path, lost), "--physio", folder / "physio.tsv"
    )
    assert result.record["summary"]["frames"] == 447 and not failed(result)
    assert "leaves out frames 0, 200, 448 and 449." in result.record["warnings"][0]
    slowest = nib.load(folder / "truth_segments.nii.gz").get_fdata() == 1
    speeds_mm_s = result["speed"][slowest]
    assert np.median(speeds_mm_s[speeds_mm_s > 0]) == pytest.approx(2000, rel=0.1)


def test_a_measured_brain_has_lost_one_slice_and_is_good(run, scans):
    result = run("odf", scans / "odf/brain_b2000/dwi.nii.gz", "--model", "tensor")
    assert (result.record["verdict"], result.record["warnings"]) == ("good", [])
    (message,) = [own["message"] for own in result.record["checks"] if own["name"] == "misfit"]
    assert message.endswith("bad slices: 15 of volume 8.")
    series = nib.load(scans / "odf/brain_b2000/dwi.nii.gz").get_fdata()
    assert series[:, :, 15, 8].mean() < 0.4 * series[:, :, 15, 1:].mean()
