"""Scanners' logs, written here as the scanners lay them out."""

import gzip
import json

import numpy as np
import pytest

from jmr import InputError, JmrWarning, io

TEN_O_CLOCK_MS = 36_000_000
DAY_MS = 86_400_000


def pulse_at(time_s):
    """Its phase gives away any error in time."""
    return np.rint(2000 + 900 * np.sin(2 * np.pi * 1.1 * np.asarray(time_s))).astype(int)


def assert_in_time(trace):
    times_s = trace.start_s + np.arange(len(trace.values)) / trace.sampling_hz
    assert np.nanmax(abs(trace.values - pulse_at(times_s))) < 15  # 2.5 ms at the steepest


def scan(folder, frames=3, **fields):
    (folder / "bold.json").write_text(json.dumps(fields))
    data = np.zeros((1, 1, 2, frames), np.float32)
    return io.Image(folder / "bold.nii", data, io.Grid((1, 1, 2), np.eye(4)))


def ticks_logs(folder, first_ms=TEN_O_CLOCK_MS, lost=()):
    """Three frames and a part of a fourth. Slice 1 comes first, and the ticks slip by one."""
    first, day = int(first_ms / 2.5), int(DAY_MS / 2.5)
    head = "UUID        = ab-12\nScanDate    = 20240101_100000\nLogVersion  = EJA_1\n"
    slices = [(v, s, (first + 800 * v + 400 * (1 - s)) % day) for v in range(4) for s in (0, 1)]
    (folder / "Physio_Info.log").write_text(
        f"{head}LogDataType = ACQUISITION_INFO\nNumSlices   = 2\nNumVolumes  = 90\n\n"
        "VOLUME   SLICE   ACQ_START_TICS  ACQ_FINISH_TICS  ECHO\n\n"
        + "".join(f"  {v}  {s}  {tick}  {tick + 20}  0\n" for v, s, tick in slices[:-1])
        + f"FirstTime   = {first - 600}\nLastTime    = {first + 3000}\n"
    )
    ticks = [tick for tick in (*range(-600, 900, 2), *range(901, 3000, 2)) if tick not in lost]
    rows = [f"  {(first + tick) % day}  PULS  {pulse_at(tick / 400)} \n" for tick in ticks]
    rows.insert(120, f"  {(first - 369) % day}  PULS  2048  PULS_TRIGGER\n")
    (path := folder / "Physio_PULS.log").write_text(
        f"{head}LogDataType = PULS\nSampleTime  = 2\n\nACQ_TIME_TICS  CHANNEL  VALUE  SIGNAL\n\n"
        + "".join(rows)
    )
    return path


def stream_log(folder, rate_hz=400, first_ms=TEN_O_CLOCK_MS, comments=True):
    """From 3 s before the first frame to 9 s after it."""
    words = [str(value) for value in pulse_at(np.arange(12 * rate_hz + 1) / rate_hz - 3)]
    for place in range(len(words) - 7, 0, -rate_hz):
        words[place:place] = ["5000", "6000"]
    if comments:
        words.insert(205, "5002 uiHwRevisionPeru/ucHWRevLevel: 15, uiPartNbrPeruPub: 5003 6002")
        words.insert(0, "5002 LOGVERSION_PULS   1 6002")
    start_ms, stop_ms = (first_ms - 3000) % DAY_MS, first_ms + 9000
    (path := folder / "run.puls").write_text(
        f"1 2 40 280 {' '.join(words)} 5003\nPULS Freq Per: 66 909\n"
        f"LogStartMDHTime:  {start_ms}\nLogStopMDHTime:   {stop_ms}\n"
        f"LogStartMPCUTime: {start_ms + 1365}\nLogStopMPCUTime:  {stop_ms + 1365}\n6003\n"
    )
    return path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(("first_ms", "clock"), [(TEN_O_CLOCK_MS, "10:00:0.0"), (500, "00:00:01")])
def test_a_log_in_ticks_is_timed_by_the_first_slice(tmp_path, first_ms, clock):
    path = ticks_logs(tmp_path, first_ms)
    trace = io.read_cardiac_trace(path, scan(tmp_path, AcquisitionTime=clock))
    assert (trace.sampling_hz, trace.start_s) == pytest.approx((200, -1.5))
    assert not np.isnan(trace.values).any()
    assert_in_time(trace)


def test_a_lost_sample_is_bridged_and_a_long_gap_is_missing(tmp_path):
    trace = io.read_cardiac_trace(ticks_logs(tmp_path, lost=[-100, *range(200, 400)]))
    assert np.array_equal(np.flatnonzero(np.isnan(trace.values)), np.arange(400, 500))
    assert_in_time(trace)


def test_renamed_logs_are_paired_by_their_uuid(tmp_path):
    path = ticks_logs(tmp_path)
    info = (tmp_path / "Physio_Info.log").rename(tmp_path / "run2_info.log")
    (tmp_path / "run1_info.log").write_text(info.read_text().replace("ab-12", "cd-34") + "7 x\n")
    (renamed := tmp_path / "heart.txt.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_in_time(io.read_cardiac_trace(renamed))


def test_a_log_in_ticks_is_compared_with_its_scan(tmp_path):
    path = ticks_logs(tmp_path)
    with pytest.raises(InputError, match=r"lists 3 frames, but .* has 2"):
        io.read_cardiac_trace(path, scan(tmp_path, frames=2))
    with pytest.warns(JmrWarning, match=r"begins at 10:00:00, but .* at 10:07:00"):
        io.read_cardiac_trace(path, scan(tmp_path, AcquisitionTime="10:07:00"))


@pytest.mark.parametrize(
    ("log", "old", "new", "cause"),
    [
        ("Info", "ab-12", "cd-34", "timed by the _Info.log"),
        ("Info", "  0  1  14400000  14400020  0\n", "", "lacks some slices"),
        ("PULS", "= PULS", "= RESP", "log of RESP, not of the pulse"),
        ("PULS", "EJA_1", "EJA_2", "LogVersion .* dcm2bidsphysio"),
        ("PULS", "SampleTime  = 2", "SampleTime  = 0", "SampleTime"),
        ("PULS", "14400100  PULS", "14400100", "Line 360 "),
        ("PULS", "14400100  PULS", "1440010  PULS", "do not rise"),
    ],
)
def test_faulty_logs_in_ticks(tmp_path, log, old, new, cause):
    path = ticks_logs(tmp_path)
    edit(tmp_path / f"Physio_{log}.log", old, new)
    with pytest.raises(InputError, match=cause):
        io.read_cardiac_trace(path)


@pytest.mark.parametrize(
    ("given", "clock"),
    [
        ({}, "10:00:0.000000"),
        ({"rate_hz": 50, "comments": False}, "10:00:00"),
        ({"first_ms": 1250}, "00:00:01.25"),
    ],
)
def test_a_stream_is_timed_by_the_scanners_clock(tmp_path, given, clock):
    path = stream_log(tmp_path, **given)
    trace = io.read_cardiac_trace(path, scan(tmp_path, AcquisitionTime=clock))
    assert (trace.sampling_hz, trace.start_s) == pytest.approx((given.get("rate_hz", 400), -3))
    assert_in_time(trace)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("LOGVERSION_PULS", "LOGVERSION_RESP", "not that of the pulse"),
        ("LogStopMDHTime:   36009000", "LogStopMDHTime:   36009500", "fits none of the rates"),
        ("LogStartMDHTime", "", "0 lines with LogStartMDHTime"),
        (
            "MDHTime:  35997000\nLogStopMDHTime:   36",
            "MDHTime:  5997000\nLogStopMDHTime: 6",
            "01:39",
        ),
        (" 5000 6000 ", " 5000 7000 ", "'7000' among its samples"),
    ],
)
def test_faulty_streams(tmp_path, old, new, cause):
    edit(path := stream_log(tmp_path), old, new)
    with pytest.raises(InputError, match=cause):
        io.read_cardiac_trace(path, scan(tmp_path, AcquisitionTime="10:00:00"))


def test_an_old_stream_needs_the_scans_time_and_is_not_that_of_breathing(tmp_path):
    path = stream_log(tmp_path, 50, comments=False)
    for series in (None, scan(tmp_path)):
        with pytest.raises(InputError, match=r"needs AcquisitionTime .* PhysIO"):
            io.read_cardiac_trace(path, series)
    (trigger := tmp_path / "run.ext").write_text(path.read_text())
    edit(path, "1 2 40 280", "1 2 20 2")
    for other in (path, trigger):
        with pytest.raises(InputError, match="not that of the pulse"):
            io.read_cardiac_trace(other, scan(tmp_path, AcquisitionTime="10:00:00"))


@pytest.mark.parametrize(
    ("name", "content", "converter"),
    [
        ("PPGData_epiRT_0101202410_00_00_123", b"-120\n-80\n", "GE log.* phys2bids"),
        ("renamed.txt", b"-120\n-80\n", "phys2bids"),
        ("SCANPHYSLOG20240101.log", b"0 0 0\n", "scanphyslog2bids"),
        ("run.log", b"## Site\n# v1raw v2raw  v1 v2  ppu resp\n0 0 0 0 5 1\n", "scanphyslog2bids"),
        ("run.log", b"Time_tics PULS Signal\n14400000 2000 0\n", "PhysIO"),
        ("run.puls", b"1 2 40 280 2000 2001", "PhysIO"),
        ("MR.1.3.12", bytes(128) + b"DICM" + bytes(9), "dcm2bidsphysio"),
        ("run.acq", bytes(9), "phys2bids"),
    ],
)
def test_other_logs_are_refused_with_their_converter(tmp_path, name, content, converter):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=converter):
        io.read_cardiac_trace(tmp_path / name)


def test_a_sidecar_makes_a_bids_recording_of_a_ge_log(tmp_path):
    (tmp_path / "PPGData").write_text("-120\n-80\n")
    fields = {"SamplingFrequency": 100, "StartTime": -30, "Columns": ["cardiac"]}
    (tmp_path / "PPGData.json").write_text(json.dumps(fields))
    assert io.read_cardiac_trace(tmp_path / "PPGData").start_s == -30
