import csv

import nibabel
import numpy as np
import pytest

from experiments.library import learned_weights, train_design
from jmr import relax


@pytest.mark.slow
def test_a_designed_train_has_a_lower_bound_at_equal_energy_and_jmr_mrf_reads_it(run, tmp_path):
    start = relax.lobed_train(60)
    train, history = train_design.design(start, knots=8, steps=20)
    assert history[-1] < 0.9 * history[0]
    assert np.square(train.flip_deg).sum() == pytest.approx(np.square(start.flip_deg).sum(), 1e-5)

    table = train_design.sequence_table(train)
    with (tmp_path / "sequence.tsv").open("w", newline="") as file:
        writer = csv.DictWriter(file, table[0], delimiter="\t")
        writer.writeheader()
        writer.writerows(table)
    t1_ms, t2_ms = np.geomspace(10, 5000, 80)[[58, 29]]  # an atom of the default dictionary
    series = np.tile(1000 * np.real(relax.fingerprint(train, t1_ms, t2_ms)), (4, 4, 1, 1))
    series += np.random.default_rng(0).normal(0, 0.1, series.shape)
    nibabel.save(nibabel.Nifti1Image(series, np.eye(4)), tmp_path / "mrf.nii")
    sequence = ["--sequence", tmp_path / "sequence.tsv", "--inversion-time", 20]
    result = run("mrf", tmp_path / "mrf.nii", *sequence, "--method", "match")
    assert np.median(result["T1map"]) == pytest.approx(t1_ms / 1000, rel=1e-3)
    assert np.median(result["T2map"]) == pytest.approx(t2_ms / 1000, rel=1e-3)


@pytest.mark.slow
def test_a_weight_learnt_by_its_gradient_is_as_good_as_a_fine_grids():
    found = learned_weights.compare(
        seed=3, penalties="variation", size=16, noise=0.04, steps=10, grid_values=17
    )
    gradient, grid = (row["training error (%)"] for row in found.tables["searches"])
    assert gradient < 1.005 * grid
