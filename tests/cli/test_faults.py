import errno
import os
import signal
import subprocess
import sys
import time

import pytest

from jmr.cli import main
from jmr.cli import run as running
from jmr.io import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and limits")


@pytest.fixture
def words(phantom_folder, tmp_path):
    scan = phantom_folder("odf") / "dwi.nii.gz"
    return [
        "odf",
        str(scan),
        "--penalty",
        "l2",
        "--lmax",
        "4",
        "-o",
        str(tmp_path / "out"),
        "--force",
    ]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
@pytest.mark.parametrize("step", ["write_image", "report_page", "write_record"])
def test_a_fault_while_writing_leaves_the_earlier_result(
    words, tmp_path, monkeypatch, capsys, step, fault
):
    assert main(words) == 0
    before = contents(tmp_path / "out")

    def fail(*arguments, **keywords):
        raise fault

    monkeypatch.setattr(running, step, fail)
    assert main(words) == 1
    assert "No result was written" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize(
    "number", [pytest.param(signal.SIGKILL, marks=pytest.mark.slow), signal.SIGTERM]
)
def test_a_kill_leaves_the_earlier_result_and_the_next_run_tidies_up(words, tmp_path, number):
    assert main(words) == 0
    before = contents(tmp_path / "out")
    with subprocess.Popen(
        [sys.executable, "-m", "jmr", *words], stderr=subprocess.DEVNULL
    ) as process:
        while not list(tmp_path.glob(".out.partial-*/*")) and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(number)
    assert process.returncode != 0
    assert contents(tmp_path / "out") == before
    assert not list(tmp_path.glob(".*/run.json"))
    for leftover in tmp_path.glob(".*"):
        os.utime(leftover, (0, 0))
    assert main(words) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_read_only_folder_is_refused_before_the_fit(words, monkeypatch, capsys):
    monkeypatch.setattr(os, "access", lambda *arguments: False)  # permissions do not bind root
    assert main(words) == 2
    assert "not a writable folder" in capsys.readouterr().err


@pytest.mark.slow
def test_two_runs_share_a_cache_and_a_damaged_one_is_rebuilt(words, tmp_path, monkeypatch):
    monkeypatch.setenv("JMR_CACHE_DIR", str(tmp_path / "cache"))
    command = [sys.executable, "-m", "jmr", *words, "--quiet"]
    pair = [subprocess.Popen(command, stderr=subprocess.PIPE) for _ in range(2)]
    assert [(process.communicate()[1], process.returncode) for process in pair] == [(b"", 0)] * 2
    entries = list(tmp_path.glob("cache/*/*-cache"))
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    assert entries
    assert all(entry.read_bytes() != b"damaged" for entry in tmp_path.glob("cache/*/*-cache"))
    assert list(tmp_path.glob("cache/*/*-cache"))


def test_a_map_that_is_not_finite_is_never_written(words, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jmr.plot.direction_colours", lambda vectors: vectors * float("nan"))
    scan = words[1]
    assert (
        main(
            [
                "pulse",
                scan,
                "--tr",
                "1",
                "--slice-order",
                "ascending",
                "--frames",
                "1:5",
                *words[-3:],
            ]
        )
        == 1
    )
    assert "not finite" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_fit_too_large_for_the_memory_is_refused(refusal, phantom_folder, monkeypatch):
    monkeypatch.setattr(limits, "available_bytes", lambda: 5e6)
    assert "GB of memory" in refusal("myelin", phantom_folder("myelin") / "mese.nii.gz")


def test_a_memory_cap_is_seen():
    script = "from jmr.io.limits import available_bytes; print(available_bytes())"
    command = ["bash", "-c", 'ulimit -v 3000000 && exec "$0" -c "$1"', sys.executable, script]
    capped = subprocess.run(
        command, capture_output=True, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )
    assert 1e9 < float(capped.stdout) < 3.07e9
