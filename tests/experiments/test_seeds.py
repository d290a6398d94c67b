import json

import pytest
from matplotlib.figure import Figure

from experiments.__main__ import main
from experiments.claims import Claim
from experiments.criteria import Criterion
from experiments.figures import axes_without_units, label_stand_in
from experiments.findings import Findings
from experiments.hardi import projections
from jmr import plot

CONFIG = """recipe = "hardi.projections.recipe"
seeds = 5
claims = [{ paper = "P", table = "t", column = "c", at_most = 4 }]
"""


def judged(*rows, **fields):
    by_seed = [{"t": [{"c": value} for value in values]} for values in zip(*rows, strict=True)]
    return Claim(paper="P", table="t", column="c", at_most=4, **fields).judged(by_seed)


@pytest.mark.parametrize(
    ("rows", "outcome"),
    [
        ([[0, 1, 2, 3, 4]], "reproduced"),
        ([[5, 6, 7, 8, 9]], "different"),
        ([[0, 1, 2, 3, 5]], "borderline"),
        ([[4, 6, 7, 8, 9]], "borderline"),
        ([[0, 1, 2, 3, None]], "borderline"),
        ([[0, 1, 2, 3, 3, 3, 99]], "reproduced"),
        ([[0, 1, 2, 3, 4], [0, 1, 2, 3, 5]], "borderline"),
        ([[5, 6, 7, 8, 9], [0, 1, 2, 3, 5]], "different"),
    ],
)
def test_a_verdict_that_other_seeds_could_change_is_borderline(rows, outcome):
    assert judged(*rows)["outcome"] == outcome


def test_a_config_can_mark_a_claim_as_borderline():
    assert judged([1, 1, 1], borderline="Two sets disagree.")["outcome"] == "borderline"


@pytest.mark.parametrize(("least", "verdict"), [(5, "Evidence"), (7, "This evidence FAILS")])
def test_the_evidence_for_a_cause_is_measured(least, verdict):
    evidence = (Criterion(table="t", column="c", at_least=least),)
    reason = judged([5, 6, 9], why_different="Because.", evidence=evidence)["reason"]
    assert reason.startswith(f"Because. {verdict}")
    assert reason.endswith("It is 6.")


@pytest.mark.usefixtures("drawing")
def test_an_interrupted_run_keeps_its_finished_seeds(tmp_path, monkeypatch):
    calls = []

    def recipe(*, seed, draw=True):
        calls.append((seed, draw))
        if len(calls) == 3:
            raise MemoryError
        return Findings({"f": Figure((1, 1))}, {"t": [{"c": seed}]})

    monkeypatch.setattr(projections, "recipe", recipe, raising=False)
    (tmp_path / "own.toml").write_text(CONFIG)
    command = ["run", str(tmp_path / "own.toml"), "--seed", "5", "-o", str(tmp_path)]
    with pytest.raises(MemoryError):
        main(command)
    assert main(command) == 0
    assert calls == [(6, False), (7, False), (8, False), (8, False), (9, False), (5, True)]
    (row,) = json.loads((tmp_path / "hardi/own/run.json").read_text())["claims"]
    assert (row["measured"], row["range"]) == ("7", "5 to 9 over 5 seeds")
    assert "CPU seconds" in json.loads((tmp_path / "seconds.json").read_text())["hardi/own"]

    assert main([*command, "--format", "pdf"]) == 0
    assert (tmp_path / "hardi/own/f.pdf").read_bytes().startswith(b"%PDF")


def test_an_axis_without_a_unit_is_found():
    assert axes_without_units(plot.curves_figure({}, "time (s)", "signal")) == ["signal"]


def test_the_label_of_a_stand_in_covers_nothing():
    figure = plot.curves_figure({}, "time (s)", "signal (a.u.)")
    before = figure.axes[0].bbox.bounds
    label_stand_in(figure, "a phantom")
    assert figure.axes[0].bbox.bounds == pytest.approx(before)
    assert figure.texts[0].get_window_extent().y0 > figure.axes[0].bbox.y1
