import json

import nibabel as nib
import numpy as np
import pytest

from jmr import InputError, JmrWarning, io
from jmr.io.acquisition.timing import read_frame_starts_s


def scan(folder, header=lambda header: None, **fields):
    nifti = nib.Nifti1Image(np.zeros((3, 4, 5, 3), np.float32), np.eye(4))
    header(nifti.header)
    nifti.to_filename(folder / "bold.nii")
    (folder / "bold.json").write_text(json.dumps(fields))
    return io.read_series(folder / "bold.nii")


@pytest.mark.parametrize(
    ("order", "code"),
    [
        ("ascending", 1),
        ("descending", 2),
        ("interleaved", 3),
        ("interleaved-descending", 4),
        ("interleaved-even", 5),
        ("interleaved-even-descending", 6),
    ],
)
def test_named_orders_are_those_of_the_nifti_header(tmp_path, order, code):
    def header(header):
        header.set_dim_info(slice=1)
        header.set_xyzt_units("mm", "msec")
        header["slice_code"], header["slice_duration"], header["slice_end"] = code, 500, 3

    timing = io.read_slice_timing(scan(tmp_path, header), 2.0)
    assert timing.axis == 1
    np.testing.assert_allclose(timing.times_s, io.slice_times_s(order, 4, 2.0))


def test_multiband_slices_share_their_times():
    assert io.slice_times_s("interleaved", 6, 3.0, multiband=2).tolist() == [0, 2, 1] * 2


def test_a_sidecar_may_list_the_slices_of_any_axis_backwards(tmp_path):
    image = scan(tmp_path, SliceTiming=[0, 0.2, 0.6], SliceEncodingDirection="i-")
    timing = io.read_slice_timing(image, 1.0)
    assert (timing.axis, timing.times_s.tolist()) == (0, [0.6, 0.2, 0])


@pytest.mark.parametrize(
    ("fields", "duration_s"),
    [
        ({"DelayTime": 0.5}, 1.5),
        ({"DelayTime": 0}, 2.0),
        ({"AcquisitionDuration": 1.2}, 1.2),
        ({"FrameAcquisitionDuration": 1.5, "DelayTime": 0.5}, 1.5),
        ({"AcquisitionDuration": 312.0}, 2.0),
    ],
)
def test_slices_of_a_named_order_leave_a_pause(tmp_path, fields, duration_s):
    timing = io.read_slice_timing(scan(tmp_path, **fields), 2.0, "ascending")
    np.testing.assert_allclose(timing.times_s, np.arange(5) * duration_s / 5)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"DelayTime": 50}, "DelayTime .* seconds"),
        ({"DelayTime": -0.1}, "DelayTime"),
        ({"DelayTime": "0.05"}, "DelayTime"),
        ({"FrameAcquisitionDuration": 1950}, "FrameAcquisitionDuration .* seconds"),
        ({"AcquisitionDuration": 1.0, "DelayTime": 0.5}, "disagree"),
    ],
)
def test_faulty_pauses(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        io.read_slice_timing(scan(tmp_path, **fields), 2.0, "ascending")


def test_frames_start_at_their_volume_times(tmp_path):
    assert read_frame_starts_s(scan(tmp_path, VolumeTiming=[4, 6, 11])).tolist() == [0, 2, 7]
    assert read_frame_starts_s(scan(tmp_path, VolumeTiming=[4, 6, 11]), 3.0).tolist() == [0, 3, 6]
    for times, cause in [([0, 2, 7, 9], "4 values"), ([0, 7, 2], "rise"), ([0, 2e3, 7e3], "milli")]:
        with pytest.raises(InputError, match=cause):
            read_frame_starts_s(scan(tmp_path, VolumeTiming=times))


def test_corrected_slice_timing_is_honoured(tmp_path):
    image = scan(tmp_path, SliceTiming=[0, 0.1, 0.2, 0.3, 0.4], SliceTimingCorrected=True)
    with pytest.warns(JmrWarning, match="share one time"):
        timing = io.read_slice_timing(image, 1.0)
    assert timing.corrected and not timing.times_s.any()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "no slice timing"),
        ({"SliceTiming": [0, 0.5]}, "has 2 values"),
        ({"SliceTiming": [0, 2, 4, 6, 8]}, "outside the frame time"),
        ({"SliceEncodingDirection": "z"}, "Write i, j, k"),
        ({"SliceTimingCorrected": "true"}, "without quotes"),
    ],
)
def test_faulty_slice_timing(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        io.read_slice_timing(scan(tmp_path, **fields), 1.0)


def test_volume_timing_must_be_even(tmp_path):
    assert io.read_frame_time_s(scan(tmp_path, VolumeTiming=[1, 3.5, 6])) == 2.5
    with pytest.raises(InputError, match="unevenly"):
        io.read_frame_time_s(scan(tmp_path, VolumeTiming=[0, 2, 9]))


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("ascending", "ascending"),
        ("descending", "descending"),
        ("interleaved_up", "interleaved"),
        ("interleaved_down", "interleaved-descending"),
    ],
)
def test_a_real_scanners_orders(scans, name, order):
    image = io.read_series(scans / f"pulse/epi_ge_orders/{name}.nii.gz")
    found = io.read_slice_timing(image, io.read_frame_time_s(image)).times_s
    np.testing.assert_allclose(found, io.slice_times_s(order, 15, 5.0), atol=0.01)
