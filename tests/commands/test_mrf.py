import json
import sys

import nibabel as nib
import numpy as np
import pytest

from jmr import io, relax
from jmr.io.files import format_tsv
from jmr.io.kspace.cfl import write_cfl
from jmr.relax.kspace.phantom import spiral_arms
from jmr.relax.signals.fingerprinting import fingerprints
from tests.relax.test_kspace import fourier_sums

TRAIN = relax.lobed_train(120)
SMALL = ("--inversion-time", 20, "--steps", 30, "--rank", 16, "--method", "match")


@pytest.mark.slow
def test_three_tissues_are_found_and_the_dictionary_can_be_used_again(run, phantom_folder):
    folder = phantom_folder("mrf")
    sequence = ("--sequence", folder / "sequence.tsv", "--inversion-time", 20)
    first = run("mrf", folder / "mrf.nii.gz", *sequence)
    t2_ms = np.loadtxt(first.folder / "components.tsv", skiprows=1)[:, 1]
    np.testing.assert_allclose(t2_ms, [20, 130, 500], rtol=0.03)
    pools = np.searchsorted([50, 250], t2_ms)[:, None] == np.arange(3)
    free = np.linspace(0, 0.9, 30)
    expected = np.stack([np.full(30, 0.1), 0.9 - free, free], axis=1)
    errors = first["components"] @ pools / 1000 - expected[:, None, None]
    assert np.sqrt(np.square(errors).mean(axis=(0, 1, 2))).max() < 0.035
    assert 0.8 < first["T1map"][0].mean() < 1.2

    dictionary = ("--dictionary", first.folder / "dictionary.npz", "--method", "match")
    again = run("mrf", folder / "mrf.nii.gz", *dictionary, output="again")
    np.testing.assert_array_equal(again["T2map"], first["T2map"])


def test_a_sequence_of_another_length_or_none(refusal, phantom_folder, tmp_path):
    scan = phantom_folder("mrf") / "mrf.nii.gz"
    (tmp_path / "short.csv").write_text("flip_deg,tr_ms\n10,12\n20,12\n")
    assert "500 time points, but the sequence has 2" in refusal(
        "mrf", scan, "--sequence", tmp_path / "short.csv"
    )
    assert "--sequence or --dictionary" in refusal("mrf", scan)


@pytest.fixture
def table(tmp_path):
    columns = {"flip_deg": TRAIN.flip_deg, "tr_ms": np.full(120, 15), "te_ms": np.full(120, 3)}
    (tmp_path / "train.tsv").write_text(format_tsv(columns))
    return tmp_path / "train.tsv"


def failed_checks(result):
    return [check["name"] for check in result.record["checks"] if not check["passed"]]


def test_flags_complete_a_table_and_a_2d_scan_needs_its_profile(run, table, tmp_path):
    played = {"inversion_efficiency": 0.9, "spoiler_area_mt_ms_per_m": 60.0}
    train = relax.FingerprintTrain(
        TRAIN.flip_deg, 15.0, 3.0, 0.0, 20.0, **played, diffusivity_mm2_s=2e-3
    )
    series = fingerprints(train, np.full((2, 2, 1), 850.0), np.array(120.0))
    nib.save(nib.Nifti1Image(series, np.eye(4)), tmp_path / "scan.nii")
    (tmp_path / "scan.json").write_text(json.dumps({"MRAcquisitionType": "2D"}))
    flags = ("--inversion-efficiency", 0.9, "--spoiler-area", 60, "--diffusivity", 2e-3)
    words = ("mrf", tmp_path / "scan.nii", "--sequence", table, *SMALL, *flags)
    assert failed_checks(run(*words)) == ["slice_profile"]
    result = run(*words, "--time-bandwidth", 0, output="stated")
    assert not failed_checks(result)
    np.testing.assert_allclose(result["T1map"], 0.85, rtol=0.005)
    np.testing.assert_allclose(result["T2map"], 0.12, rtol=0.005)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--sequence", "a.seq", "--inversion-time", 5), "own timing and spoilers"),
        (("--dictionary", "a.npz", "--periodic"), "Leave out --periodic"),
        (("--sequence", "train.tsv", "--diffusivity", 1e-3), "give --spoiler-area"),
        (("--sequence", "train.tsv", "--low-rank", 2), "not k-space. Leave out --low-rank"),
    ],
)
def test_flags_that_cannot_apply_are_refused(refusal, table, flags, cause, monkeypatch):
    monkeypatch.chdir(table.parent)
    nib.save(nib.Nifti1Image(np.ones((2, 2, 1, 120), "f4"), np.eye(4)), "scan.nii")
    assert cause in refusal("mrf", "scan.nii", *flags)


@pytest.fixture
def two_slices(tmp_path):
    """An oblique scan whose field of view is wider than its maps. Each slice has its own tissue."""
    x, y = np.meshgrid(np.arange(24) - 12, np.arange(16) - 8, indexing="ij")
    disc = np.exp(-((np.hypot(x - 2, y + 1) / 4) ** 4))[..., None, None]
    signals = fingerprints(TRAIN, np.array([800.0, 1400]), np.array([55.0, 95])).T
    frame, coil_maps = np.arange(120), np.exp(0.05j * np.stack([x + y, -x], axis=-1))[:, :, None]
    sampling = relax.KspaceSampling(spiral_arms(24, 3, 120)[None], frame[None])
    samples = [fourier_sums(sampling, disc, signals[:, [k]], coil_maps)[0].mT for k in (0, 1)]
    noise = np.random.default_rng(0).normal(0, 1e-4, np.concatenate(samples).shape)
    affine = np.array([[0, -2.4, 3, 30], [-3, 0, 0, 20], [0, 1.8, 4, -9], [0, 0, 0, 1.0]])
    scan = io.KspaceScan(
        path=tmp_path / "scan.h5",
        samples=(np.concatenate(samples) + noise).astype(np.complex64),
        trajectory=np.tile(sampling.trajectory[0], (2, 1, 1)).astype(np.float32),
        frame=np.tile(frame, 2),
        partition=np.zeros(240, int),
        slice=np.repeat([0, 1], 120),
        is_stack=False,
        noise=None,
        grid=io.Grid((16, 16, 2), affine),
        encoded_shape=(24, 16, 2),
    )
    io.write_ismrmrd(scan.path, scan)
    return scan


@pytest.mark.slow
def test_kspace_gives_placed_maps_and_coefficients_that_give_them_again(run, two_slices, table):
    flags = ("--sequence", table, *SMALL, "--time-bandwidth", 0)
    result = run("mrf", two_slices.path, *flags)
    assert not result.record["warnings"]
    image = nib.load(result.folder / "M0map.nii.gz")
    np.testing.assert_allclose(image.affine, two_slices.grid.affine, atol=1e-3)
    centre = np.average(np.argwhere(np.ones((16, 16))), 0, result["M0map"][..., 0].ravel())
    np.testing.assert_allclose(centre, [10, 7], atol=0.1)
    np.testing.assert_allclose(result["T1map"][10, 7], [0.8, 1.4], rtol=0.02)
    np.testing.assert_allclose(result["T2map"][10, 7], [0.055, 0.095], rtol=0.02)

    stored = (result.folder / "coefficients.nii.gz", "--basis", result.folder / "basis.npy")
    again = run("mrf", *stored, *flags, output="again")
    np.testing.assert_allclose(again["T2map"], result["T2map"], rtol=1e-3)


def test_kspace_that_does_not_go_with_its_files_is_refused(
    refusal, two_slices, table, tmp_path, monkeypatch
):
    words = ("mrf", two_slices.path, *SMALL, "--sequence")
    (tmp_path / "short.csv").write_text("flip_deg,tr_ms\n10,12\n20,12\n")
    assert "120 frames, but the sequence has 2" in refusal(*words, tmp_path / "short.csv")
    np.save(tmp_path / "basis.npy", np.eye(100, 4))
    assert "120 frames, but the basis has 100" in refusal(
        *words, table, "--basis", tmp_path / "basis.npy"
    )
    write_cfl(tmp_path / "bare.cfl", np.ones((1, 9, 1, 2, 1, 120)))
    assert "--trajectory" in refusal("mrf", tmp_path / "bare.cfl", "--sequence", table)
    monkeypatch.setitem(sys.modules, "ismrmrd", None)
    assert "pip install '.[kspace]'" in refusal(*words, table)


@pytest.mark.slow
def test_the_kspace_phantom_has_four_whole_components(run, phantom_folder):
    folder = phantom_folder("kspace")
    flags = ("--sequence", folder / "sequence.tsv", "--inversion-time", 20, "--time-bandwidth", 0)
    result = run("mrf", folder / "scan.h5", *flags)
    assert not result.record["warnings"]
    found_ms = np.loadtxt(result.folder / "components.tsv", skiprows=1)[:, :2]
    true_ms = np.loadtxt(folder / "truth_fractions.tsv", skiprows=1)
    np.testing.assert_allclose(found_ms[1:], true_ms[1:], rtol=0.03)
    np.testing.assert_allclose(found_ms[0], true_ms[0], rtol=0.2)
    inside = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    truth = nib.load(folder / "truth_fractions.nii.gz").get_fdata()[inside]
    found = result["components"][inside]
    shares = [own / own.sum(axis=1, keepdims=True) for own in (found, truth)]
    assert np.corrcoef(*shares, rowvar=False).diagonal(4).min() > 0.97


@pytest.mark.parametrize("step_deg", [117, 150])
def test_a_measured_tube_reads_its_reference_times(run, scans, step_deg):
    folder = scans / "relax/mrf_tubes"
    flags = ["--sequence", folder / f"sequence_{step_deg}.tsv", "--inversion-time", 0]
    flags += ["--spoiler-area", 55.8, "--diffusivity", 0.00235, "--b1", folder / "mncl2_b1.nii.gz"]
    result = run(
        "mrf", folder / f"mncl2_{step_deg}.nii.gz", *flags, "--steps", 24, "--method", "match"
    )
    inside = result["mask"] > 0
    assert np.median(result["T1map"][inside]) == pytest.approx(0.899, abs=0.06)
    assert np.median(result["T2map"][inside]) == pytest.approx(0.092, abs=0.02)


def test_a_measured_brain_is_explained_under_a_smooth_b1(run, scans):
    folder = scans / "relax/mrf_brain"
    flags = ["--basis", folder / "basis.npy", "--sequence", folder / "sequence.tsv", "--periodic"]
    flags += ["--spoiling", "balanced", "--b1-range", 0.7, 1.3, "--mask", folder / "mask.nii.gz"]
    result = run("mrf", folder / "coefficients.nii.gz", *flags, "--steps", 24, "--method", "match")
    inside, b1 = result["mask"] > 0, result["TB1map"]
    assert np.median(result["residual"][inside]) < 0.1
    assert np.abs(np.diff(b1, axis=0))[inside[1:] & inside[:-1]].max() < 2
    assert 1.1 < b1[88, 120, 0] / np.quantile(b1[inside], 0.05) < 1.5  # bright in the middle


def test_a_pulseq_file_is_the_sequence_and_is_recorded(run, scans, tmp_path):
    path = scans / "relax/mrf_trains/yun1000.seq"
    train = relax.FingerprintTrain(**io.read_pulseq(path) | {"pulse_shape": None})
    series = fingerprints(train, np.full((2, 2, 1), 850.0), np.array(50.0))
    nib.save(nib.Nifti1Image(series, np.eye(4)), tmp_path / "scan.nii")
    flags = ("--sequence", path, "--time-bandwidth", 0, "--steps", 20, "--method", "match")
    result = run("mrf", tmp_path / "scan.nii", *flags)
    assert str(path) in result.record["inputs"]
    np.testing.assert_allclose(result["T2map"], 0.05, rtol=0.01)
