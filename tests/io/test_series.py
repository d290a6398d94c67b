import json

import nibabel as nib
import numpy as np
import pytest

from jmr import InputError, JmrWarning, io

RANDOM = np.random.default_rng(0)
X, Y, _ = np.indices((16, 16, 2)) / 16 - 0.5
BODY = (np.hypot(X, Y) < 0.42)[..., None]
NOISE = RANDOM.normal(size=(16, 16, 2, 8))
DECAYS = np.abs(BODY * (1 + X[..., None] / 2) * np.exp(-np.arange(8) / 4) + 0.005 * NOISE)


def save(path, values, slope=1.0, intercept=0.0, **sidecar):
    nifti = nib.Nifti1Image(values, np.eye(4))
    nifti.header.set_slope_inter(slope, intercept)
    nifti.to_filename(path)
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    return path


@pytest.mark.parametrize("brightest", [1.03, 1.4, 1.95])
@pytest.mark.parametrize(
    ("size", "stored", "slope"), [(2, "i2", 1.0), (2, "f4", 1.0), (2, "i2", 0.3), (1, "i1", 2.0)]
)
def test_unsigned_values_stored_as_signed_are_mended(tmp_path, size, stored, slope, brightest):
    true = np.rint(DECAYS / DECAYS.max() * brightest * 2 ** (8 * size - 1)).astype(f"u{size}")
    path = save(tmp_path / "scan.nii", true.view(f"i{size}").astype(stored), slope)
    with pytest.warns(JmrWarning, match="stored as signed"):
        np.testing.assert_allclose(io.read_series(path).data, slope * true, rtol=1e-5)


def test_so_are_those_that_a_converter_has_scaled(tmp_path):
    true = np.rint(36_000 * DECAYS).astype("u2")
    path = save(tmp_path / "scan.nii", true.view("i2") * np.float32(1.7312))
    with pytest.warns(JmrWarning, match="stored as signed"):
        np.testing.assert_allclose(io.read_series(path).data, 1.7312 * true, rtol=1e-5)


def test_files_of_one_volume_are_mended_together(tmp_path):
    true = np.rint(36_000 * DECAYS).astype("u2")
    paths = [save(tmp_path / f"e{n}.nii", true[..., n].view("i2")) for n in range(8)]
    for read in (io.read_echo_series, io.read_frame_series):
        with pytest.warns(JmrWarning, match="wrapped"):
            np.testing.assert_array_equal(read(paths, 10.0).image.data, true)


CT = np.where(BODY, 40, -1000) + 10 * NOISE


@pytest.mark.parametrize(
    "values",
    [
        *(np.where(X[..., None] < -0.3, padding, CT) for padding in (-32768, -30000, -3024)),
        np.where(BODY, 30_000 * DECAYS / DECAYS.max(), -32768),
        RANDOM.uniform(-32768, 32767, NOISE.shape),
        32767 / np.pi * np.angle(np.exp(1j * (9 * X[..., None] + 0.1 * NOISE))),
        BODY * 30_000 * (1 - 2 * np.exp(-np.arange(8) / 2)) + 100 * NOISE,
        BODY * 20_000 * (-1) ** np.arange(8) + 100 * NOISE,
        25_000 * DECAYS - 300,
        100 * DECAYS + 8 * NOISE.clip(-3, 0),
    ],
)
def test_true_negatives_stay(tmp_path, values):
    stored = np.rint(values).astype("i2")
    np.testing.assert_array_equal(io.read_series(save(tmp_path / "scan.nii", stored)).data, stored)


def test_an_intercept_that_lifts_a_signed_range_is_no_wrap(tmp_path):
    true = np.rint(DECAYS / DECAYS.max() * 65535)
    path = save(tmp_path / "scan.nii", (true - 32768).astype("i2"), 1.0, 32768.0)
    np.testing.assert_array_equal(io.read_series(path).data, true)


def test_a_phase_image_is_refused_by_its_name_or_sidecar(tmp_path):
    values = DECAYS.astype("f4")
    for path in (
        save(tmp_path / "sub-1_part-phase_dwi.nii", values),
        save(tmp_path / "a.nii", values, ImageType=["ORIGINAL", "PRIMARY", "P", "ND"]),
        save(tmp_path / "b.nii", values, ImageType="ORIGINAL\\PRIMARY\\PHASE"),
        save(tmp_path / "c.nii", values, ComplexImageComponent="PHASE"),
    ):
        with pytest.raises(InputError, match="is a phase image"):
            io.read_series(path)
    dixon = save(tmp_path / "d.nii", values, ImageType=["DERIVED", "DIXON", "IN_PHASE"])
    np.testing.assert_array_equal(io.read_series(dixon).data, values)


@pytest.mark.parametrize(
    ("time_s", "sequence", "for_pulse", "for_tracer"),
    [
        (0.017, {"MRAcquisitionType": "3D"}, False, False),
        (0.005, {}, False, False),
        (0.055, {"MRAcquisitionType": "3D", "ScanningSequence": "EP"}, False, False),
        (0.1, {"MRAcquisitionType": "3D"}, True, False),
        (0.15, {"ScanningSequence": "GR"}, True, False),
        (0.03, {"SliceTiming": [0, 0.015]}, True, False),
        (0.15, {"ScanningSequence": "EP"}, True, True),
        (4.0, {"MRAcquisitionType": "3D"}, True, True),
    ],
)
def test_the_time_between_pulses_is_no_frame_time(
    tmp_path, time_s, sequence, for_pulse, for_tracer
):
    path = save(tmp_path / "scan.nii", DECAYS.astype("f4"), RepetitionTime=time_s, **sequence)
    for read, is_a_frame_time in (
        (lambda given: io.read_frame_time_s(io.read_series(path), given), for_pulse),
        (lambda given: io.read_frame_series([path], given).times_s[1], for_tracer),
    ):
        assert read(time_s) == time_s
        if is_a_frame_time:
            assert read(None) == time_s
        else:
            with pytest.raises(InputError, match=r"too short for a frame.*--tr"):
                read(None)
