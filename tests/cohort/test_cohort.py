import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import nibabel as nib
import pytest

from jmr.cli import main
from jmr.cohort.scans import find_scans

FAST = ["--penalty", "l2", "--lmax", "4", "--quiet"]


@pytest.fixture
def dataset(phantom_folder, tmp_path):
    root, source = tmp_path / "bids", phantom_folder("odf")
    for label in ("01", "02", "03"):
        (root / f"sub-{label}/dwi").mkdir(parents=True)
        shutil.copy(source / "dwi.nii.gz", root / f"sub-{label}/dwi/sub-{label}_dwi.nii.gz")
    for name in ("dwi.bval", "dwi.bvec"):
        shutil.copy(source / name, root)
    return root


def statuses(tree):
    with (tree / "summary.tsv").open() as file:
        return [row["status"] for row in csv.DictReader(file, delimiter="\t")]


@pytest.mark.slow
def test_a_failure_is_named_and_a_rerun_does_only_what_changed(
    dataset, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "distributed", None)
    tree, second = tmp_path / "out", dataset / "sub-02/dwi/sub-02_dwi.nii.gz"
    words, whole = ["cohort", "odf", str(dataset), "-o", str(tree), *FAST], second.read_bytes()
    second.write_bytes(whole[:2000])
    assert main([*words, "--jobs", "2"]) == 1
    assert "sub-02_dwi failed" in capsys.readouterr().err
    assert statuses(tree) == ["done", "failed", "done"]
    assert (tree / "sub-03/dwi/sub-03_desc-fod_odf.nii.gz").exists()
    assert (
        json.loads((tree / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    )

    image = nib.load(dataset / "sub-01/dwi/sub-01_dwi.nii.gz")
    nib.save(nib.Nifti1Image(0.7 * image.get_fdata(), image.affine), second)
    assert main(words) == 0
    assert statuses(tree) == ["up to date", "done", "up to date"]
    shutil.copy(dataset / "dwi.bval", dataset / "sub-01/dwi/sub-01_dwi.bval")
    assert main([*words, "--participant-label", "01", "sub-02", "--no-report"]) == 0
    reports = [path.parents[1].name for path in sorted(tree.glob("runs/*/odf/report.html"))]
    assert reports == ["sub-02_dwi", "sub-03_dwi"]
    assert statuses(tree) == ["done", "up to date", "from an earlier run"]
    healthy, ill = (
        nib.load(tree / f"sub-{n}/dwi/sub-{n}_desc-fibreDensity_odf.nii.gz").get_fdata().sum()
        for n in ("01", "02")
    )
    assert ill / healthy == pytest.approx(0.7, abs=0.02)
    with (tree / "summary.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    medians = [float(row["median_fibre_density"]) for row in rows]
    assert medians[1] / medians[0] == pytest.approx(0.7, abs=0.02)
    (pilot,) = tree.glob("shared/*")
    assert [row["protocol"] for row in rows] == [pilot.name] * 3

    (dataset / "sub-03/dwi/sub-03_dwi.nii.gz").write_bytes(whole[:2000])
    assert main([*words, "--filter", "sub=03"]) == 1
    assert "earlier maps were kept" in capsys.readouterr().err
    assert (tree / "sub-03/dwi/sub-03_desc-fod_odf.nii.gz").exists()


def test_refusals(dataset, refusal):
    assert "no scan for jmr myelin" in refusal("cohort", "myelin", dataset)
    assert "sub-09" in refusal("cohort", "odf", dataset, "--participant-label", "09")
    assert "lmax" in refusal("cohort", "odf", dataset, "--lmax", "3")
    assert "ses=2" in refusal("cohort", "odf", dataset, "--filter", "ses=2")
    assert "one subject's" in refusal("cohort", "odf", dataset, "--mask", dataset / "dwi.bval")
    assert "one of" in refusal("cohort", "demo", dataset)
    assert main(["cohort", "odf", str(dataset), "-o", str(dataset)]) == 2


def test_a_scan_without_weighting_is_skipped(dataset, tmp_path):
    (dataset / "dwi.bval").write_text("0 5 0")
    assert main(["cohort", "odf", str(dataset), "-o", str(tmp_path / "out"), *FAST]) == 0
    assert statuses(tmp_path / "out") == ["skipped"] * 3


def test_echoes_are_one_scan_and_phases_are_none(tmp_path):
    folder = tmp_path / "sub-1/ses-2/anat"
    folder.mkdir(parents=True)
    for name in ("echo-10_part-mag", "echo-2_part-mag", "echo-2_part-phase"):
        (folder / f"sub-1_ses-2_{name}_MESE.nii.gz").touch()
    (scan,) = find_scans(tmp_path, "myelin")
    assert scan.name == "sub-1_ses-2_part-mag_MESE"
    assert ["echo-2" in path.name for path in scan.files] == [True, False]


@pytest.mark.skipif(sys.platform != "linux", reason="kills a process group")
@pytest.mark.parametrize("kill", [os.kill, os.killpg], ids=["worker alone", "worker and its fit"])
@pytest.mark.slow
def test_a_killed_worker_loses_no_scan_and_none_is_written_twice(dataset, tmp_path, kill):
    from distributed import LocalCluster

    tree, written = tmp_path / "out", set()
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, processes=False, protocol="tcp://"
    ) as cluster:
        address = cluster.scheduler_address
        worker = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
        ]
        worker += [
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        quietly = {"stderr": subprocess.DEVNULL, "start_new_session": True}
        processes = [subprocess.Popen(worker, **quietly) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=60)
            words = ["cohort", "odf", dataset, "-o", tree, "--scheduler", address, *FAST]
            words.append("--own-estimates")
            processes.append(client := subprocess.Popen([sys.executable, "-m", "jmr", *words]))
            deadline = time.monotonic() + 240
            while client.poll() is None and time.monotonic() < deadline:
                if len(list(tree.glob("runs/*/.*partial*"))) == 2 and processes[0].poll() is None:
                    kill(processes[0].pid, signal.SIGKILL)
                written |= {
                    (path, path.stat().st_mtime_ns) for path in tree.glob("runs/*/odf/run.json")
                }
                time.sleep(0.02)
            assert (processes[0].poll(), client.poll()) == (-signal.SIGKILL, 0)
        finally:
            for process in processes:
                process.kill()
                process.wait()
    assert statuses(tree) == ["done"] * 3
    assert len(written) == len(list(tree.glob("sub-*/dwi/*desc-fod*"))) == 3
