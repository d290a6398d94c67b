import csv
import json
import re

import nibabel as nib
import numpy as np
import pytest


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_a_run_without_a_vessel_is_good_and_leads_with_what_repeats(run, tmp_path):
    """Two slabs pulsate by 2 %, 100 and 200 ms after each beat. Half of the second darkens."""
    slices_s, (x, y, _) = np.arange(8) / 4, np.indices((16, 16, 8))
    times_s = np.add.outer(slices_s, 2.0 * np.arange(70)) - (0.1 + 0.1 * (x >= 8))[..., None]
    series = np.where((x >= 8) & (y >= 8), -20, 20)[..., None] * np.cos(7 * times_s)
    series += np.random.default_rng(0).normal(1000, 5, series.shape)
    for name, values in {"bold": series, "regions": 1 + (x >= 8)}.items():
        nib.save(nib.Nifti1Image(values.astype("f4"), np.eye(4)), tmp_path / f"{name}.nii")
    timing = {"RepetitionTime": 2, "SliceTiming": slices_s.tolist()}
    (tmp_path / "bold.json").write_text(json.dumps(timing))
    np.savetxt(tmp_path / "physio.tsv", np.cos(7 * np.arange(-5, 145, 0.02)))
    sampling = {"SamplingFrequency": 50, "StartTime": -5, "Columns": ["cardiac"]}
    (tmp_path / "physio.json").write_text(json.dumps(sampling))

    given = ("--physio", tmp_path / "physio.tsv", "--regions", tmp_path / "regions.nii")
    result = run("pulse", tmp_path / "bold.nii", *given, "--frames", "15:70")
    summary = result.record["summary"]
    assert result.record["verdict"] == "good" and not summary["measured_segments"]
    assert (
        summary["mean_pulsatility_lowest_percent"] < 2 < summary["mean_pulsatility_highest_percent"]
    )
    assert result["pulsatility"].mean() == pytest.approx(2, rel=0.01)
    rows = {(row["label"], row["map"]): row for row in table(result.folder / "regions.tsv")}
    for key, truth in {("1", "delay"): 100, ("2", "delay"): 200, ("2", "pulsatility"): 2}.items():
        lowest, mean, highest = (float(rows[key][name]) for name in ("lowest", "mean", "highest"))
        assert 0.98 * truth < lowest < mean < highest < 1.02 * truth
    assert rows["2", "delay"]["darkening_percent"] == "50"
    assert rows["2", "amplitude"]["lowest"] == "n/a"
    course = table(result.folder / "heart_rate.tsv")
    assert course[0]["time_s"] == "30"
    assert float(course[50]["rate_bpm"]) == pytest.approx(60 * 7 / (2 * np.pi), abs=0.05)
    titles = re.findall("<h2>(.*)</h2>", (result.folder / "report.html").read_text())
    assert titles[1:3] == ["Pulsation", "Pulsatility and delay of each region"]
    assert titles[3:6] == ["Heart rate", "The two halves of the run", "Speeds"]
