"""Names, related files and tables, on stored results, so that no fit has to run."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jmr import InputError
from jmr.cohort.jobs import result_folder_of
from jmr.cohort.related import find_mask, find_recording
from jmr.cohort.scans import Scan, chosen_scans
from jmr.cohort.summary import Outcome, protocol_doubts, write_summary
from jmr.cohort.tree import bids_path, open_tree, publish

STORED = Path(__file__).parents[1] / "release/e9066f1"


def scan_named(name, kind):
    prefix, _, suffix = name.rpartition("_")
    return Scan((), Path(name.split("_")[0], kind), prefix, suffix)


def with_result(tree, scan, command):
    result = Path(shutil.copytree(STORED / command, result_folder_of(scan, command, tree)))
    (result / "report.html").touch()
    return result


@pytest.mark.parametrize(
    ("command", "kind", "name", "first_name"),
    [
        ("myelin", "anat", "sub-1_acq-p_part-mag_MESE", "sub-1_acq-p_part-mag_TB1map.nii.gz"),
        ("myelin", "anat", "sub-1_MESE", "sub-1_TB1map.nii.gz"),
        ("mrf", "anat", "sub-1_desc-recon_MRF", "sub-1_desc-recon_T1map.nii.gz"),
        (
            "odf",
            "dwi",
            "sub-1_space-ACPC_desc-preproc_dwi",
            "sub-1_space-ACPC_desc-preproc_desc-fod_odf.nii.gz",
        ),
    ],
)
def test_the_tree_is_valid_and_keeps_its_first_names(tmp_path, command, kind, name, first_name):
    scan = scan_named(name, kind)
    open_tree(tmp_path, command, [scan])
    publish(scan, command, with_result(tmp_path, scan, command), tmp_path, first_names=True)
    write_summary(tmp_path, command, {scan: Outcome("done")}, [])
    assert (tmp_path / scan.folder / first_name).exists()
    validator = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([validator, tmp_path, "--json"], capture_output=True, text=True)
    issues = json.loads(done.stdout)["issues"]["issues"]
    assert not [issue for issue in issues if issue["severity"] == "error"]


def test_the_page_links_only_to_reports_that_exist(tmp_path):
    scans = [scan_named(f"sub-{number}_dwi", "dwi") for number in (1, 2)]
    results = [with_result(tmp_path, scan, "odf") for scan in scans]
    (results[0] / "report.html").unlink()
    record = json.loads((results[0] / "run.json").read_text())
    record["files"].remove("report.html")
    (results[0] / "run.json").write_text(json.dumps(record))
    write_summary(tmp_path, "odf", dict.fromkeys(scans, Outcome("done")), [])
    page = (tmp_path / "report.html").read_text()
    assert (page.count("thumbnail.png"), page.count("report.html")) == (2, 1)
    assert "sub-2_dwi/odf/report.html" in page


def test_scans_that_differ_only_in_what_maps_lack_get_different_names():
    names = (
        "sub-1_dsc",
        "sub-1_dce",
        "sub-1_desc-moco_dsc",
        "sub-1_echo-1_dsc",
        "sub-1_echo-2_dsc",
    )
    paths = {bids_path(scan_named(name, "perf"), "perfusion", "CBF.nii.gz") for name in names}
    assert len(paths) == len(names)


def test_the_mask_is_the_brains_and_the_recording_the_scans_own(tmp_path):
    scan, folder = scan_named("sub-1_task-a_run-01_bold", "func"), tmp_path / "sub-1/func"
    folder.mkdir(parents=True)
    (folder / "sub-1_task-a_run-01_desc-lesion_mask.nii").touch()
    with pytest.raises(InputError, match="0 brain masks"):
        find_mask(scan, tmp_path)
    (folder / "sub-1_run-1_label-brain_mask.nii").touch()
    assert find_mask(scan, tmp_path).name == "sub-1_run-1_label-brain_mask.nii"
    for name, column in (
        ("", "cardiac"),
        ("_run-1_recording-a", "respiratory"),
        ("_run-1_recording-b", "cardiac"),
    ):
        (folder / f"sub-1_task-a{name}_physio.tsv.gz").touch()
        (folder / f"sub-1_task-a{name}_physio.json").write_text(json.dumps({"Columns": [column]}))
    assert "recording-b" in find_recording(scan, tmp_path).name


def test_filters():
    scans = [scan_named(f"sub-1_{keys}dwi", "dwi") for keys in ("", "run-01_", "acq-a_run-2_")]
    assert chosen_scans(scans, (), ("run=1", "run-2"), Path()) == scans[1:]
    assert chosen_scans(scans, (), ("acq=", "run=01", "run=2"), Path()) == scans[1:2]


def test_one_table_and_a_page_with_the_doubtful_and_the_outlying_first(tmp_path):
    scans = [scan_named(f"sub-{n}_dwi", "dwi") for n in range(7)]
    for n, scan in enumerate(scans):
        result = with_result(tmp_path, scan, "odf")
        record = json.loads((result / "run.json").read_text())
        record["summary"] = {"voxels": 300 if n == 4 else 1000 + n}
        record |= {
            "verdict": "doubtful" if n == 6 else "good",
            "checks": [{"name": "residual", "passed": n != 6}],
        }
        (result / "run.json").write_text(json.dumps(record))
        (result / "regions.tsv").write_text(
            f"label\tmean\n1\t{-n}\n" if n < 3 else f"label\toutliers\tmean\n1\t0\t{-n}\n"
        )
    rows = write_summary(tmp_path, "odf", dict.fromkeys(scans, Outcome("done")), [])
    assert [row["failed_checks"] for row in rows] == [None] * 6 + ["residual"]
    with (tmp_path / "regions.tsv").open() as file:
        joined = [
            (row["participant_id"], row["mean"]) for row in csv.DictReader(file, delimiter="\t")
        ]
    assert joined == [(f"sub-{n}", str(-n)) for n in range(7)]
    page = (tmp_path / "report.html").read_text()
    places = [page.index(f"sub-{n}_dwi/thumbnail.png") for n in (6, 4, 0)]
    assert places == sorted(places)


def test_results_that_rest_on_different_pilots_are_told_apart(tmp_path):
    scans = [scan_named(f"sub-{n}_dwi", "dwi") for n in range(3)]
    for scan, protocol in zip(scans, ("b1000_2mm_a", "b1000_2mm_a", "b1000_2mm_b"), strict=True):
        path = with_result(tmp_path, scan, "odf") / "run.json"
        record = json.loads(path.read_text())
        record["inputs"][str(tmp_path / "shared" / protocol / "odf/response.txt")] = {}
        path.write_text(json.dumps(record))
    rows = write_summary(tmp_path, "odf", dict.fromkeys(scans, Outcome("done")), [])
    assert [row["protocol"][-1] for row in rows] == ["a", "a", "b"]
    assert not protocol_doubts(rows[:2])
    assert "b1000_2mm_b, as in sub-2_dwi" in (tmp_path / "report.html").read_text()
