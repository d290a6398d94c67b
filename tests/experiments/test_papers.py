import json

import numpy as np
import pytest

from experiments.__main__ import main
from experiments.configs import PAPERS, find_configs, load_experiment
from experiments.hardi.projections import truncation_error
from experiments.piano.isles import write_simulated_subject
from experiments.published import published_results
from jmr import io, perfusion


@pytest.mark.slow
def test_the_isles_recipe_fits_a_folder_of_that_layout_by_the_papers_method(tmp_path, monkeypatch):
    subject = tmp_path / "scans/perfusion/isles2017/training_1"
    write_simulated_subject(subject, (24, 24, 8), 0)
    lesion = io.read_image(next(subject.glob("*.OT.*/*.nii")))
    adc = subject / "SMIR.Brain.XX.O.MR_ADC.128020"
    adc.mkdir()
    spread = np.random.default_rng(0).normal(0, 10, lesion.data.shape)
    io.write_image(adc / f"{adc.name}.nii", 800 - 400 * lesion.data + spread, lesion.grid)
    (subject.parent / "training_2").mkdir()
    methods, fit = [], perfusion.fit_perfusion

    def watched(series, frame_time_s, settings, **options):
        methods.append(settings.method)
        return fit(series, frame_time_s, settings, **options)

    monkeypatch.setattr(perfusion, "fit_perfusion", watched)
    (config,) = (path for path in find_configs(["piano"]) if path.stem == "stroke_isles")
    folders = ["--data", str(tmp_path / "scans"), "-o", str(tmp_path / "out")]
    assert main(["run", str(config), "--quick", *folders]) == 0
    assert methods == ["piano"]
    tables = json.loads((tmp_path / "out/piano/stroke_isles/numbers.json").read_text())
    means = {(row["map"], row["measure"]): row["mean"] for row in tables["table_1"]}
    assert means["ADC", "mean_ratio"] == pytest.approx(0.5, abs=0.03)
    assert all(claim.values_in(tables) for claim in load_experiment(config, True, {}).claims)


def test_a_projection_loses_the_first_order_that_it_leaves_out():
    """Far from the frequency's limit, that is a harmonic of order 4, whose norm² is 1 + 4·5."""
    found = truncation_error(seed=0, orders=[2], highest_frequency=1000, fine_order=4)
    without, with_grad = (
        row["fine space: error at the last cutoff"] for row in found.tables["errors"]
    )
    assert (without, with_grad) == pytest.approx((1, 21**-0.5), rel=0.01)


@pytest.mark.parametrize("paper", PAPERS)
def test_each_config_of_a_papers_figures_is_in_that_papers_list(paper):
    listed = {name for result in published_results(paper) for name in result.configs}
    experiments = [load_experiment(path, False, {}) for path in find_configs([paper])]
    titled = {own.name for own in experiments if own.title.startswith(("Figure", "Table"))}
    assert titled <= listed
