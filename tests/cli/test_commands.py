import hashlib
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from jmr.cli import main
from jmr.cli.configuration import configure
from jmr.commands.catalogue import COMMANDS
from jmr.commands.stored_settings import format_settings


@pytest.fixture
def dwi(phantom_folder):
    return phantom_folder("odf") / "dwi.nii.gz"


FAST = ("--penalty", "l2", "--lmax", "4")


@pytest.mark.parametrize("words", [["--help"], ["myelin", "--help"], ["--version"]])
def test_help_does_not_import_jax(words):
    script = (
        f"import sys, jmr.cli; assert jmr.cli.main({words}) == 0; assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); from jmr import *; "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_result_is_whole_and_its_settings_repeat_it(run, dwi):
    first = run("odf", dwi, *FAST)
    assert first.record["format"] == 1
    assert first.record["converged"] is True
    assert (first.record["verdict"], first.record["warnings"]) == ("good", [])
    assert {check["name"] for check in first.record["checks"]} >= {"residual", "converged"}
    assert {path.name for path in first.folder.iterdir()} == {"run.json", *first.record["files"]}
    assert {"report.html", "settings.toml", "response.txt"} < set(first.record["files"])
    for path in (dwi, dwi.with_name("dwi.bvec")):
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        assert first.record["inputs"][str(path)]["sha256"] == digest
    seconds = first.record["seconds"]
    assert 0 < seconds["compile"] + seconds["solve"] < seconds["total"]
    assert nib.load(first.folder / "fod.nii.gz").get_data_dtype() == np.float32

    again = run("odf", "--config", first.folder / "settings.toml", output="again")
    np.testing.assert_array_equal(again["fod"], first["fod"])
    flagged = run("odf", "--config", first.folder / "settings.toml", "--lmax", "8", output="flag")
    assert flagged["fod"].shape[3] == 45


def test_a_fit_that_is_cut_short_says_so_everywhere(run, dwi, capsys):
    result = run("odf", dwi, *FAST, "--max-iterations", "2")
    assert result.record["converged"] is False
    assert "did not converge" in capsys.readouterr().err
    assert result.record["verdict"] == "doubtful"
    (failed,) = (check for check in result.record["checks"] if not check["passed"])
    assert (failed["name"], failed["value"]) == ("converged", 2)
    assert result.record["warnings"] == [failed["message"]]
    opening = (result.folder / "report.html").read_text().partition("<h2>")[0]
    assert "Verdict: doubtful" in opening
    assert failed["message"] in opening


def test_a_head_is_fitted_in_its_brain_unless_a_flag_says_otherwise(run):
    head = (Path(__file__).parents[1] / "release/e9066f1/scans/head.nii.gz", "--method", "nnls")
    radius_mm = 6 * np.hypot(*np.indices((32, 32, 1))[:2] - 15.5)
    found = run("myelin", *head)
    np.testing.assert_array_equal(found["mask"], radius_mm < 68)
    assert "It is the brain" in (found.folder / "report.html").read_text()
    whole = run("myelin", *head, "--auto-mask", "foreground", output="whole")
    np.testing.assert_array_equal(whole["mask"], radius_mm < 90)


@pytest.mark.slow
def test_compilations_are_cached_on_disk_and_progress_is_shown(dwi, tmp_path, monkeypatch):
    monkeypatch.setenv("JMR_CACHE_DIR", str(tmp_path / "cache"))
    command = [sys.executable, "-m", "jmr", "odf", dwi, *FAST, "-o", tmp_path / "out", "--force"]
    entries = []
    for is_first in (True, False):
        done = subprocess.run(command, check=True, capture_output=True, text=True)
        assert done.stderr.count("Compiling") == is_first
        entries.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/*-cache")})
        assert "Deconvolving" in done.stderr
    assert entries[0] == entries[1] != {}


def test_no_report_leaves_out_the_page_and_nothing_else(run, dwi):
    whole, bare = run("odf", dwi, *FAST), run("odf", dwi, *FAST, "--no-report", output="bare")
    files = [
        {path.name: path.read_bytes() for path in own.folder.iterdir()} for own in (whole, bare)
    ]
    assert {name for name, _ in files[0].items() ^ files[1].items()} == {"report.html", "run.json"}
    assert "report.html" not in files[1]


def test_a_default_fit_and_its_report_need_none_of_the_slowest_imports():
    analyses = "; ".join(f"import jmr.commands.{name}.analyse" for name in ("myelin", "odf"))
    script = f"import sys, jmr.cli; print('numpy' in sys.modules); import jmr.cli.run; {analyses}"
    script += "; jmr.relax.fit_myelin, jmr.odf.fit_odf; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    )
    numpy_came_early, *modules = done.stdout.split()
    assert numpy_came_early == "False"  # its threads are set up once the command has begun
    assert not {"matplotlib", "optax", "scipy.optimize", "scipy.io"} & set(modules)


def test_force_replaces_only_jmrs_own_files(tmp_path, dwi, capsys):
    output = tmp_path / "out"
    assert main(["phantom", "odf", "-o", str(output)]) == 0
    (output / "notes.txt").write_text("mine")
    assert main(["odf", str(dwi), *FAST, "-o", str(output)]) == 2
    assert main(["odf", str(output / "dwi.nii.gz"), *FAST, "-o", str(output), "--force"]) == 2
    assert "would delete the input" in capsys.readouterr().err
    assert main(["odf", str(dwi), *FAST, "-o", str(output), "--force"]) == 0
    assert (output / "notes.txt").read_text() == "mine"
    assert not (output / "dwi.bval").exists()
    assert main(["phantom", "odf", "-o", str(tmp_path), "--force"]) == 2
    assert "not a result of jmr" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.usefixtures("drawing")
def test_the_demo_recovers_every_truth(run):
    demo = run("demo")
    assert (demo.record["verdict"], demo.record["warnings"]) == ("good", [])
    scores = demo.record["summary"]
    assert scores["myelin_MWF_RMSE_points"] < 1.8
    assert scores["odf_mean_angular_error_deg"] < 3
    assert scores["pulse_velocity_relative_error"] < 0.25
    assert scores["perfusion_inner_velocity_relative_error"] < 0.15
    assert ".partial-" not in (demo.folder / "odf" / "settings.toml").read_text()


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_every_commands_settings_read_back_whole(command, tmp_path):
    inputs = list(command.choices[:1]) or [tmp_path / 'é \\ "scan".nii'] * bool(command.inputs)
    options = command.options(output=tmp_path, config=tmp_path / "settings.toml", seed=3)
    options.config.write_text(format_settings(command, inputs, options), encoding="utf-8")
    assert configure(command, [], {"config": options.config, "output": tmp_path}) == (
        inputs,
        options,
    )
