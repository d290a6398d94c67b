import gzip
import json

import numpy as np
import pytest

from jmr import InputError
from jmr.io.acquisition.physio import read_cardiac_trace

FIELDS = {"SamplingFrequency": 50, "StartTime": -2.5, "Columns": ["respiratory", "cardiac"]}


def write(folder, text="1\t0.5\n2\tn/a\n3\t-7\n", encoding="utf-8", **fields):
    path = folder / "sub-01_physio.tsv.gz"
    path.write_bytes(gzip.compress(text.encode(encoding)))
    fields = {key: value for key, value in (FIELDS | fields).items() if value is not None}
    (folder / "sub-01_physio.json").write_text(json.dumps(fields))
    return path


@pytest.mark.parametrize(
    "given",
    [{}, {"text": "Respiratory,Cardiac\r\n1,0.5\r\n2,NaN\r\n3,-7\r\n\r\n", "encoding": "utf-16"}],
)
def test_the_cardiac_column_and_its_times_are_read(tmp_path, given):
    trace = read_cardiac_trace(write(tmp_path, **given))
    np.testing.assert_array_equal(trace.values, [0.5, np.nan, -7])
    assert (trace.sampling_hz, trace.start_s) == (50, -2.5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"StartTime": None}, "no StartTime"),
        ({"SamplingFrequency": None}, "no SamplingFrequency"),
        ({"SamplingFrequency": 0}, "in Hz"),
        ({"Columns": "cardiac"}, "no list of Columns"),
        ({"Columns": ["respiratory", "trigger"]}, "lists respiratory, trigger"),
        ({"Columns": ["cardiac"], "text": "0,5\n0,7\n"}, "2 columns, but its sidecar names 1"),
        ({"text": "1\t2\n\n3\t4\n"}, "Line 2 .* holds no sample"),
        ({"text": "#N/A\t2\n3\t4\n"}, "Line 1 .* where a finite number belongs"),
        ({"text": "1\t2\n3\n"}, "Line 2 .* has 1 values"),
        ({"text": "cardiac\trespiratory\n1\t2\n"}, "Line 1 .* 'cardiac'"),
    ],
)
def test_faulty_recordings(tmp_path, given, cause):
    with pytest.raises(InputError, match=cause):
        read_cardiac_trace(write(tmp_path, **given))


def test_the_sidecar_is_needed_but_is_not_the_recording(tmp_path):
    path, sidecar = write(tmp_path), tmp_path / "sub-01_physio.json"
    with pytest.raises(InputError, match="is the sidecar"):
        read_cardiac_trace(sidecar)
    sidecar.unlink()
    with pytest.raises(InputError, match="has no sidecar"):
        read_cardiac_trace(path)
