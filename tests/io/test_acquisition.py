import contextlib
import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmr import InputError, io
from jmr.io.acquisition.curves import read_curve
from jmr.io.acquisition.physio import read_cardiac_trace
from jmr.io.acquisition.sidecars import read_sidecar
from jmr.io.files import format_tsv
from jmr.io.storage.configs import read_config
from jmr.plot.report import Section, render_report

GRID = io.Grid((2, 2, 3), np.diag([-2.0, 2, 2, 1]))
BVEC = np.array([[0, 1, 0, 0.6], [0, 0, 1, 0], [0, 0, 0, 0.8]])


def scan(path, volumes=4, value=1.0, **sidecar):
    path.parent.mkdir(parents=True, exist_ok=True)
    io.write_image(path, np.full((*GRID.shape, volumes), value), GRID)
    if sidecar:
        path.with_suffix(".json").write_text(json.dumps(sidecar))
    return io.read_image(path)


def test_echo_files_are_ordered_by_their_times(tmp_path):
    for echo in range(1, 13):
        scan(
            tmp_path / f"mese{f'_e{echo}' * (echo > 1)}.nii", 1, echo, EchoTime=0.002 + 0.008 * echo
        )
    paths = sorted(tmp_path.glob("*.nii"))
    echoes = io.read_echo_series(paths)
    assert echoes.image.data[0, 0, 0].tolist() == list(range(1, 13))
    assert (echoes.first_echo_ms, echoes.spacing_ms) == pytest.approx((10, 8))
    with pytest.raises(InputError, match="missing echo"):
        io.read_echo_series(paths[:-4] + paths[-3:])
    for sidecar in tmp_path.glob("*.json"):
        sidecar.unlink()
    with pytest.raises(InputError, match="out of numeric order"):
        io.read_echo_series(paths, 8.0)


def test_echo_times_in_milliseconds_are_refused(tmp_path):
    scan(tmp_path / "mese.nii", EchoTime=[10, 20, 30, 40])
    with pytest.raises(InputError, match="wrong unit"):
        io.read_echo_series([tmp_path / "mese.nii"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("separator", [" ", ",", "\t", ", ", ";"])
@pytest.mark.parametrize("rows", [BVEC, BVEC.T, np.where([1, 0, 0, 0], np.nan, BVEC)])
def test_gradient_tables_as_people_save_them(tmp_path, rows, separator, encoding):
    image = scan(tmp_path / "dwi.nii")
    (tmp_path / "dwi.bval").write_text("60 995 1000 1010")
    text = "".join(separator.join(map(str, row)) + "\r\n" for row in rows)
    (tmp_path / "dwi.bvec").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(io.read_gradients(image).directions, BVEC.T * [-1, 1, 1])


def test_vectors_that_are_not_unit_are_named_and_can_be_read_either_way(tmp_path):
    image = scan(tmp_path / "dwi.nii")
    (tmp_path / "dwi.bval").write_text("0 1000 1000 1000")
    np.savetxt(tmp_path / "dwi.bvec", BVEC * [1, 1, 0.5, 1])
    with pytest.raises(
        InputError, match=r"volumes 2 .*--vector-lengths scale.*--vector-lengths ignore"
    ):
        io.read_gradients(image)
    assert io.read_gradients(image, vector_lengths="scale").b_values.tolist() == [
        0,
        1000,
        250,
        1000,
    ]
    assert io.read_gradients(image, vector_lengths="ignore").b_values[2] == 1000


def test_sidecars_and_tables_are_inherited_within_a_bids_tree(tmp_path):
    image = scan(tmp_path / "sub-01/ses-a/func/sub-01_ses-a_task-rest_bold.nii", EchoTime=0.03)
    fields = {
        "task-rest_bold": {"RepetitionTime": 2, "EchoTime": 1, "SliceTiming": [0, 1, 0.5]},
        "task-other_bold": {"RepetitionTime": 9, "FlipAngle": 9},
        "sub-01/sub-01_bold": {"RepetitionTime": 3},
    }
    for name, content in fields.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    assert read_sidecar(image.path).fields == {
        "RepetitionTime": 3,
        "EchoTime": 0.03,
        "SliceTiming": [0, 1, 0.5],
    }
    (tmp_path / "ses-a_bold.json").write_text("{}")
    with pytest.raises(InputError, match="Both"):
        read_sidecar(image.path)

    np.savetxt(tmp_path / "dwi.bvec", BVEC)
    (tmp_path / "dwi.bval").write_text("0 700 700 700")
    assert io.read_gradients(scan(tmp_path / "sub-01/dwi/sub-01_dwi.nii")).b_values[1] == 700


def test_slice_times_in_milliseconds(tmp_path):
    image = scan(tmp_path / "bold.nii", SliceTiming=[0, 1333, 667])
    with pytest.warns(UserWarning, match="milliseconds"):
        np.testing.assert_allclose(io.read_slice_timing(image, 2.0).times_s, [0, 1.333, 0.667])


def test_text_stays_text():
    assert format_tsv({"a": ["=1+1", "x\ty\nz", -2]}) == "a\n'=1+1\nx y z\n-2\n"
    page = render_report(
        "<i>",
        [Section("<i>", "<i>", facts={"<i>": "<i>"}, tables={"<i>": [{"<i>": "<i>"}]})],
        warnings=["<i>"],
    )
    assert "<i>" not in page


def test_reports_write_units_as_readers_do():
    page = render_report("", [Section("", facts={"top_speed_mm_per_s": 1, "frame_time_s": 2})])
    assert "top speed (mm/s)" in page and "frame time (s)" in page
    facts = {"mean_diffusivity_mm2_per_s": 1, "t2_ms": 2}
    page = render_report("", [Section("", facts=facts)])
    assert "mean diffusivity (mm²/s)" in page and "T2 (ms)" in page


PIECES = st.sampled_from(
    [
        *'01.,;#-e[]{}":= \t\n\0é',
        "0.5",
        "1000",
        "nan",
        "1e999",
        "1e200",
        "9" * 5000,
        "true",
        "null",
        "flip_deg",
        "tr_ms",
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["k", "", 0.01, 2]),
    lambda inner: st.lists(inner, max_size=4),
)
KEYS = """RepetitionTime EchoTime SliceTiming SliceEncodingDirection VolumeTiming
SamplingFrequency StartTime Columns"""
TEXTS = (
    st.binary(max_size=40)
    | st.lists(PIECES, max_size=24).map(lambda pieces: "".join(pieces).encode())
    | st.lists(st.lists(PIECES, min_size=4, max_size=4).map(" ".join), max_size=4).map(
        lambda rows: "\n".join(rows).encode()
    )
    | st.dictionaries(st.sampled_from(KEYS.split()), VALUES).map(lambda d: json.dumps(d).encode())
)


@settings(max_examples=300)
@given(TEXTS)
def test_text_readers_return_or_raise_our_error(tmp_path_factory, content):
    folder = tmp_path_factory.getbasetemp() / "fuzz"
    image = scan(folder / "scan.nii")
    for name in ("text", "scan.json", "physio.json"):
        (folder / name).write_bytes(content)
    (folder / "b").write_text("0 1000 1000 1000")
    (folder / "physio.tsv").write_text("1\n2\n")
    text = folder / "text"
    for read in (
        lambda: io.read_gradients(image, text, text),
        lambda: io.read_gradients(image, folder / "b", text),
        lambda: io.read_gradients(image, grad=text),
        lambda: io.read_response(text, np.array([0.0, 1000])),
        lambda: io.read_sequence(text),
        lambda: read_config(text),
        lambda: read_curve(text, io.FrameSeries(image, np.arange(4.0))),
        lambda: io.read_frame_time_s(image),
        lambda: io.read_slice_timing(image, 2.0),
        lambda: io.read_echo_series([image.path]),
        lambda: read_cardiac_trace(folder / "physio.tsv"),
    ):
        with (
            contextlib.suppress(InputError),
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            assert read() is not None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("flip_deg,tr_ms\n#N/A,12\n20,12\n", "Line 2 .* '#N/A'"),
        ("flip_deg;tr_ms\n10,5;12.5\n", "decimals with a point"),
        ("flip_deg,tr_ms\n10,5,12\n", "3 values under 2 names"),
        ("flip_deg,tr_ms,te\n10,12,3\n", "Name it te_ms"),
        ("flip_deg tr_ms\n0.5 12\n", "radians"),
        ("flip_deg tr_ms\n10 0.012\n", "repetition times"),
    ],
)
def test_faulty_sequences(tmp_path, text, cause):
    (tmp_path / "sequence.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        io.read_sequence(tmp_path / "sequence.csv")


def test_remarks_and_legacy_letters_do_no_harm(tmp_path):
    (tmp_path / "s.csv").write_bytes(
        "TR (ms),Flip deg,Remarks\n12,10.5,très bien\n13,20,\n".encode("cp1252")
    )
    with pytest.warns(UserWarning, match="'remarks'"):
        assert io.read_sequence(tmp_path / "s.csv")["flip_deg"].tolist() == [10.5, 20]
    image = scan(tmp_path / "bold.nii")
    (tmp_path / "bold.json").write_bytes(
        '{"InstitutionName": "Hôpital", "RepetitionTime": 2}'.encode("cp1252")
    )
    assert io.read_frame_time_s(image) == 2


def test_a_subjects_file_wins_over_the_roots(tmp_path):
    image = scan(tmp_path / "sub-01/dwi/sub-01_dwi.nii")
    np.savetxt(tmp_path / "dwi.bvec", BVEC)
    (tmp_path / "dwi.bval").write_text("0 700 700 700")
    (tmp_path / "sub-01/sub-01_dwi.bval").write_text("0 900 900 900")
    assert io.read_gradients(image).b_values[1] == 900


def test_a_repeated_key_matters_only_if_it_is_read(tmp_path):
    image = scan(tmp_path / "bold.nii")
    (tmp_path / "bold.json").write_text('{"Note": 1, "Note": 2, "RepetitionTime": 2}')
    assert io.read_frame_time_s(image) == 2
    (tmp_path / "bold.json").write_text('{"RepetitionTime": 1, "RepetitionTime": 2}')
    with pytest.raises(InputError, match="RepetitionTime twice"):
        io.read_frame_time_s(image)


def test_an_index_is_inherited_however_it_is_padded(tmp_path):
    image = scan(tmp_path / "sub-01/func/sub-01_run-01_bold.nii")
    (tmp_path / "bold.json").write_text('{"RepetitionTime": 1}')
    (tmp_path / "sub-01/func/sub-01_run-1_bold.json").write_text('{"RepetitionTime": 2}')
    assert io.read_frame_time_s(image) == 2
