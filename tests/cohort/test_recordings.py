"""Which recording each scan of a pulse cohort gets, and where its cleaned run goes."""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from jmr.cli import main
from jmr.cohort import run
from jmr.cohort.scans import Scan
from jmr.cohort.tree import bids_path

SCANS = Path(__file__).parents[1] / "release/e9066f1/scans"
CARDIAC, BREATHING = '{"Columns": ["cardiac"]}', '{"Columns": ["respiratory"]}'


@pytest.fixture
def planned(tmp_path, monkeypatch, capsys):
    """`planned(subjects, *flags)` gives the recording of each job, by subject, and the messages.

    A subject is its recordings' labels with their sidecars. No job is run.
    """

    def planned(subjects, *flags):
        for number, sidecars in enumerate(subjects):
            (folder := tmp_path / f"bids/sub-{number}/func").mkdir(parents=True, exist_ok=True)
            (folder / f"sub-{number}_task-a_bold.nii").touch()
            for label, text in sidecars.items():
                (folder / f"sub-{number}_task-a{label}_physio.tsv.gz").touch()
                if text:
                    (folder / f"sub-{number}_task-a{label}_physio.json").write_text(text)
        jobs = []

        def note(given, *_):
            jobs.extend(given)
            return [(job, "done", "") for job in given]

        monkeypatch.setattr(run, "run_jobs", note)
        main(["cohort", "pulse", str(tmp_path / "bids"), "-o", str(tmp_path / "out"), *flags])
        paths = {job.scan.keys["sub"]: tomllib.loads(job.settings).get("physio") for job in jobs}
        names = {int(subject): path and Path(path).name for subject, path in paths.items()}
        return names, capsys.readouterr().err

    return planned


def test_a_scan_uses_its_recording_or_else_gates_itself(planned):
    study = [{"": CARDIAC}, {}]
    recordings, messages = planned(study)
    assert recordings == {0: "sub-0_task-a_physio.tsv.gz", 1: None}
    assert "1 of 2 scans have no recording" in messages
    recordings, messages = planned(study, "--method", "gated")
    assert list(recordings) == [0]
    assert "sub-1_task-a_bold failed" in messages
    for flags in (["--method", "centred"], ["--ignore-recordings"]):
        recordings, messages = planned(study, *flags)
        assert recordings == {0: None, 1: None}
        assert "recording" not in messages


@pytest.mark.parametrize("sidecars", [{}, {"": BREATHING}, {"_run-2": CARDIAC}])
def test_only_a_recording_that_was_passed_over_is_worth_a_warning(planned, sidecars):
    recordings, messages = planned([sidecars])
    assert recordings == {0: None}
    assert ("no recording" in messages) == bool(sidecars)


@pytest.mark.parametrize(
    ("sidecars", "cause"),
    [
        ({"": None}, "has no sidecar"),
        ({"": "{", "_recording-belt": BREATHING}, "not valid JSON"),
        ({"_recording-a": CARDIAC, "_recording-b": CARDIAC}, "has 2 recordings"),
        ({"_recording-a": CARDIAC, "_recording-cardiac": "{}"}, "no list of Columns"),
        ({"_recording-cardiac": BREATHING}, "has no column 'cardiac'"),
    ],
)
def test_a_doubtful_recording_fails_its_scan_alone(planned, sidecars, cause):
    recordings, messages = planned([sidecars, {"_recording-a": CARDIAC, "_recording-eye": "{"}])
    assert recordings == {1: "sub-1_task-a_recording-a_physio.tsv.gz"}
    assert cause in messages


def test_a_cleaned_run_keeps_what_tells_it_from_others():
    scan = Scan((), Path("sub-1/func"), "sub-1_task-a_echo-2_desc-moco", "bold")
    name = bids_path(scan, "pulse", "cleaned.nii.gz").name
    assert name == "sub-1_task-a_echo-2_desc-mococleaned_bold.nii.gz"


@pytest.mark.slow
def test_a_cleaned_cohort_is_valid(tmp_path):
    (folder := tmp_path / "bids/sub-1/func").mkdir(parents=True)
    names = {
        "artery.nii.gz": "bold.nii.gz",
        "physio.tsv": "physio.tsv",
        "physio.json": "physio.json",
    }
    for source, name in names.items():
        shutil.copy(SCANS / source, folder / f"sub-1_task-a_{name}")
    fields = json.loads((SCANS / "artery.json").read_text()) | {"TaskName": "a"}
    (folder / "sub-1_task-a_bold.json").write_text(json.dumps(fields))
    tree = tmp_path / "out"
    assert main(["cohort", "pulse", str(tmp_path / "bids"), "-o", str(tree), "--clean"]) == 0
    assert "\trecording\t" in (tree / "summary.tsv").read_text()
    for name in (
        "cleaned_bold.nii.gz",
        "cleaned_bold.json",
        "pulsatility_pulse.nii.gz",
        "heartRate_pulse.tsv",
        "regressors_pulse.tsv",
    ):
        assert (tree / f"sub-1/func/sub-1_task-a_desc-{name}").exists()
    listed = (tree / "sub-1/func/sub-1_task-a_desc-regressorsFsl_pulse.txt").read_text()
    assert all(Path(name).exists() for name in listed.splitlines())
    validator = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([validator, tree, "--json"], capture_output=True, text=True)
    issues = json.loads(done.stdout)["issues"]["issues"]
    assert not [issue for issue in issues if issue["severity"] == "error"]
