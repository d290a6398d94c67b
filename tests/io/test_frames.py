import json

import numpy as np
import pytest

from jmr import InputError, JmrWarning, io
from jmr.io.acquisition.curves import read_curve

GRID = io.Grid((2, 2, 2), np.eye(4))


def save(path, values, **sidecar):
    io.write_image(path, np.ones((2, 2, 2, 1)) * values, GRID)
    if sidecar:
        path.with_suffix(".json").write_text(json.dumps(sidecar))
    return path


def test_the_listed_times_win_over_their_mean_step(tmp_path):
    scan = save(tmp_path / "ct.nii", [1, 2, 3], FrameTimesStart=[5, 6.5, 11], RepetitionTime=3)
    assert io.read_frame_series([scan]).times_s.tolist() == [0, 1.5, 6]
    assert io.read_frame_series([scan], 2.0).times_s.tolist() == [0, 2, 4]
    with pytest.raises(InputError, match="unevenly"):
        io.read_frame_time_s(io.read_series(scan))


def test_only_a_slow_series_may_have_frames_minutes_apart(tmp_path):
    scan = save(tmp_path / "gel.nii", [1, 2], RepetitionTime=1500)
    with pytest.raises(InputError, match="milliseconds"):
        io.read_frame_series([scan])
    with pytest.warns(JmrWarning, match="25 minutes"):
        assert io.read_frame_series([scan], slow=True).times_s.tolist() == [0, 1500]


def test_files_follow_the_numbers_in_their_names_and_need_a_frame_time(tmp_path):
    files = sorted(save(tmp_path / f"t{n}.nii", n, RepetitionTime=0.015) for n in (1, 2, 10))
    assert io.read_frame_series(files, 2.0).image.data[0, 0, 0].tolist() == [1, 2, 10]
    with pytest.raises(InputError, match="no times of their own"):
        io.read_frame_series(files)
    with pytest.raises(InputError, match="twice"):
        io.read_frame_series([*files, files[0]], 2.0)
    with pytest.raises(InputError, match="2 volumes"):
        io.read_frame_series([*files, save(tmp_path / "t11.nii", [1, 2])], 2.0)


def test_names_that_are_no_numbers_keep_their_order(tmp_path):
    files = [save(tmp_path / f"{name}.nii", n) for n, name in enumerate(("pre", "30min", "1h"))]
    with pytest.warns(JmrWarning, match="order given"):
        assert io.read_frame_series(files, 2.0).image.data[0, 0, 0].tolist() == [0, 1, 2]


@pytest.mark.filterwarnings("ignore:.*past midnight")
@pytest.mark.parametrize(
    ("key", "stamps"),
    [
        ("FrameTimesStart", [[70], [10], [14.5]]),
        ("AcquisitionTime", ["09:01:0.000000", "09:00:0.000000", "09:00:4.500000"]),
        ("AcquisitionTime", ["00:00:50", "23:59:50", "23:59:54.5"]),
        (
            "AcquisitionDateTime",
            [f"2020-01-0{t}" for t in ("2T00:00:50", "1T23:59:50", "1T23:59:54.5")],
        ),
    ],
)
def test_files_follow_their_own_times(tmp_path, key, stamps):
    files = [save(tmp_path / f"t{n}.nii", n, **{key: stamp}) for n, stamp in enumerate(stamps)]
    series = io.read_frame_series(files)
    assert series.image.data[0, 0, 0].tolist() == [1, 2, 0]
    assert series.times_s.tolist() == [0, 4.5, 60]
    with pytest.raises(InputError, match=f"has no {key}"):
        io.read_frame_series([*files, save(tmp_path / "t3.nii", 3)])


@pytest.fixture
def curve(tmp_path):
    """Reads a text as the curve of four frames, which a sidecar lists from 10 s on."""
    series = io.read_frame_series(
        [save(tmp_path / "dsc.nii", np.ones(4), FrameTimesStart=[10, 12, 14, 16])]
    )

    def read(text):
        (tmp_path / "aif.csv").write_text(text)
        return read_curve(tmp_path / "aif.csv", series)

    return read


@pytest.mark.filterwarnings("ignore:.*times of its own")
@pytest.mark.parametrize(
    ("text", "times_s"),
    [
        ("9 5 7 8", [0, 2, 4, 6]),
        ("signal,frame\n9,0\n5,1\n7,2\n8,3", [0, 2, 4, 6]),
        ("1 9\n2 5\n3 7\n4 8", [0, 2, 4, 6]),
        ("10 9\n12 5\n14 7\n16 8", [0, 2, 4, 6]),
        ("0 9\n1 5\n3 7\n7 8", [0, 1, 3, 7]),
        ("0 1 3 7\n9 5 7 8", [0, 1, 3, 7]),
        ("frame,time (ms),signal\n0,0,9\n1,1000,5\n2,3000,7\n3,7000,8", [0, 1, 3, 7]),
        ("t_min,signal\n0,9\n0.05,5\n0.1,7\n0.2,8", [0, 3, 6, 12]),
    ],
)
def test_a_curve_keeps_its_own_times(curve, text, times_s):
    found = curve(text)
    assert found.values.tolist() == [9, 5, 7, 8]
    np.testing.assert_allclose(found.times_s, times_s)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frame,signal\n0,\n1,\n2,\n3,", "only rises"),
        ("9 5 7", "4 frames"),
        ("0 9\n0.03 5\n0.06 7\n0.1 8", "in seconds"),
        ("0 9\n2000 5\n4000 7\n6000 8", "in seconds"),
    ],
)
def test_a_curve_that_cannot_be_timed_is_refused(curve, text, cause):
    with pytest.raises(InputError, match=cause):
        curve(text)
