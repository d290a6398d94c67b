import itertools
import json
from pathlib import Path

import numpy as np
import pytest

from jmr import io
from jmr.errors import InputError, JmrWarning
from jmr.io.acquisition.curves import read_curve
from jmr.io.acquisition.gradient_files import read_gradient_file
from jmr.io.acquisition.physio import read_cardiac_trace
from jmr.io.tables import read_table

GRID = io.Grid((1, 1, 1), np.eye(4))
SERIES = io.FrameSeries(io.Image(Path("dsc.nii"), np.ones((1, 1, 1, 4)), GRID), np.arange(4) * 1.5)
HABITS = ("title", "sep", "empty column", "header", "units", "decimal comma")


@pytest.fixture
def saved(tmp_path):
    sidecar = {"SamplingFrequency": 50, "StartTime": 0, "Columns": ["trigger", "cardiac"]}
    (tmp_path / "table.json").write_text(json.dumps(sidecar))

    def saved(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return saved


def as_a_spreadsheet(names, units, rows, mark, habits):
    lines = [[f"{value:g}" for value in row] for row in rows]
    if "decimal comma" in habits:
        quote = '"' * (mark == ",")
        lines = [[quote + cell.replace(".", ",") + quote for cell in line] for line in lines]
    if "header" in habits:
        lines = [names.split(), *[units.split()] * ("units" in habits), *lines]
    if "empty column" in habits:
        lines = [["", line[0], "", *line[1:], ""] for line in lines]
    if "title" in habits:
        lines = [['"Study 12, at 3.0 T; again"', ""], ["", ""], *lines]
    return f"sep={mark}\r\n" * ("sep" in habits) + "\r\n".join(map(mark.join, lines))


def read_sequence(path):
    return np.column_stack(list(io.read_sequence(path).values()))


def read_timed_curve(path):
    curve = read_curve(path, SERIES)
    return np.c_[curve.times_s, curve.values]


def read_pulse(path):
    return np.c_[[0, 1], read_cardiac_trace(path).values]


def read_gradients(path):
    return read_gradient_file(path, "gradient table")


@pytest.mark.parametrize("mark", ";\t,")
@pytest.mark.parametrize(
    ("read", "names", "units", "rows"),
    [
        (read_sequence, "flip_deg tr_ms", "° [ms]", [[10.5, 12], [20.125, 1300.5]]),
        (read_timed_curve, "time signal", "s a.u.", [[0, 9.5], [1.5, 5], [3, 7], [4.5, 8]]),
        (read_pulse, "trigger cardiac", "- mV", [[0, 0.5], [1, -7]]),
        (read_gradients, "x y z b", "- - - s/mm²", [[0, 0, 0, 0], [0.6, 0, -0.8, 1000]]),
        (io.read_response, "l0 l2", "a.u. a.u.", [[900.5, 0], [400.25, -120.125]]),
    ],
)
def test_every_kind_of_table_with_every_set_of_habits(saved, read, names, units, rows, mark):
    for chosen in itertools.product((False, True), repeat=len(HABITS)):
        habits = set(itertools.compress(HABITS, chosen))
        if "header" in habits or read is not read_sequence:
            text = as_a_spreadsheet(names, units, rows, mark, habits)
            assert read(saved(text)).tolist() == rows, text


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("b-values of subject 12\n0 1000 2000", [[0, 1000, 2000]]),
        ("Subject,12\nDate,2024-01-05\na,b\n1,2", [[1, 2]]),
        ("sep=;\nsignal\n0,5\n7", [[0.5], [7]]),
        ("1\t\t2\n1000\t3", [[1, 2], [1000, 3]]),
        ("1 2;\n3 4;", [[1, 2], [3, 4]]),
        ("1,2,3;\n4,5,6;", [[1, 2, 3], [4, 5, 6]]),
        ("1,\t2\n3,\t4", [[1, 2], [3, 4]]),
        ("0,1000,100\n", [[0, 1000, 100]]),
        ("0,577;1,000", [[0.577, 1]]),
    ],
)
def test_tables_as_people_type_them(saved, text, rows):
    assert read_table(saved(text), "table").tolist() == rows


def test_a_row_of_units_completes_the_names(saved):
    assert read_sequence(saved("TR;Flip\nms;deg\n12;10")).tolist() == [[12, 10]]
    curve = read_timed_curve(saved("time;signal\nms;\n0;9\n1500;5\n3000;7\n4500;8"))
    assert curve[:, 0].tolist() == [0, 1.5, 3, 4.5]


def test_a_response_keeps_its_shells(saved):
    path = saved('"# Shells: 0,1000,3000";\n900;0\n400,5;-120\n200;-90')
    assert io.read_response(path, np.array([0.0, 3000]))[:, 0].tolist() == [900, 200]


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_sequence, "flip_deg;tr_ms\ndeg;s\n10;12", "'s' as the unit of tr_ms"),
        (read_sequence, "flip_deg;tr_ms\nrad;ms\n10;12", "'rad' as the unit of flip_deg"),
        (read_sequence, "flip;tr\nturns;ms\n10;12", "'turns' as the unit of flip_deg"),
        (read_sequence, "flip_deg;tr_ms\nten;twelve\n10;12", "Line 2 .* 'ten'"),
        (read_sequence, "flip_deg;tr_ms\n-;-\n10;12", "Line 2 .* '-'"),
        (read_sequence, "flip_deg;tr_ms\n10;ms\n10;12", "Line 2 .* 'ms'"),
        (read_sequence, "flip_deg;tr_ms\n;12\n10;12", "Line 2 .* ''"),
        (read_sequence, "10;12\nflip_deg;tr_ms\n10;12", "Line 1 .* must name"),
        (read_sequence, "Title\nflip_deg;time\n10;12", "Line 2 .* must name"),
        (read_sequence, "flip_deg;tr_ms\n10;1,200\n20;12", "decimals or thousands"),
        (read_sequence, "flip_deg;tr_ms\n10,5;1.200", "but line 2 has '1.200'"),
        (read_sequence, "flip_deg;tr_ms\n10,5;1.200,5", "thousands separator"),
        (read_sequence, "flip_deg tr_ms\n10,5 12,5", "no semicolons or tabs"),
        (read_timed_curve, "time_s;y\nms;-\n0;9\n1;5\n3;7\n5;8", "'time_s' and 'ms'"),
        (read_timed_curve, "time;y\nbeats;a.u.\n0;9\n1;5\n3;7\n5;8", "'time' and 'beats'"),
        (read_gradients, "b\nms/µm²\n0\n1", "ms/µm²"),
        (read_gradients, "b (s/m^2)\n0 1000", "s/m²"),
        (read_gradients, "b,gx,gy,gz\n0,0,0,0", "order x, y, z"),
        (read_pulse, "trigger;cardiac\n;\n0;1\n1;2", "Line 2 .* no sample"),
        (read_pulse, "sep=;\n;\n0;1\n1;2", "Line 2 .* no sample"),
        (read_pulse, "x;1\n0;1\n1;2", "Line 1 .* 'x'"),
        (io.read_response, "9OO 0\n400 -120", "Line 1 .* '9OO'"),
        (io.read_response, "ca. 900 0\n400 -120", "Line 1 .* 'ca.'"),
        (io.read_response, "900 0\nlost row\n400 -120", "Line 2 .* 'lost'"),
        (io.read_response, "3 000;0\n1 400;-120", "Line 1 .* '3 000'"),
        (io.read_response, "3\xa0000\t0\n1\xa0400\t-120", "thousands separator"),
        (io.read_response, "900;;0\n400;-120;9", "Line 1 .* ''"),
    ],
)
def test_what_could_be_misread_is_refused(saved, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))


@pytest.mark.parametrize(
    ("read", "text", "doubt"),
    [
        (read_sequence, "flip_deg;tr_ms\n10;1.200", "not thousands"),
        (read_sequence, "flip_deg,tr_ms,te_ms\n10,12,", "'te_ms' .* is empty"),
        (io.read_response, "400;;-120", "empty cell"),
    ],
)
def test_what_is_assumed_is_said(saved, read, text, doubt):
    with pytest.warns(JmrWarning, match=doubt):
        assert read(saved(text)).shape == (1, 2)
