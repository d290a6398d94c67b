"""Whole commands with their reports, beside an earlier release from the repository's history."""

import compileall
import functools
import io
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

import jmr
from experiments.benchmarks.harness import Bench, Cost, Measurement, UnavailableError
from experiments.benchmarks.usual_scans import Words, stacked_echoes, stroke_series

_RELEASE = "4e30538"


def cord(bench: Bench) -> Iterator[Measurement]:
    folder = bench.data("relax/cord_mese32")
    words = ("myelin", folder / "mese.nii.gz", "--mask", folder / "mask.nii.gz")
    yield _time_over_the_releases(bench, "jmr myelin, cord", words, rounds=6, at_most=0.6)


def many_echo_trains(bench: Bench) -> Iterator[Measurement]:
    """A third faster is three quarters of the time."""
    voxels = 2000 if bench.quick else 500_000
    what, words = f"jmr myelin, {voxels:,} voxels", stacked_echoes(bench, voxels)
    yield _time_over_the_releases(bench, what, words, rounds=3, at_most=0.75)


def clinical_series(bench: Bench) -> Iterator[Measurement]:
    """The release corrects no motion."""
    what, words = "jmr perfusion, clinical series", stroke_series(bench)
    yield _time_over_the_releases(bench, what, words, rounds=2, at_most=0.7)


def _time_over_the_releases(
    bench: Bench, what: str, words: Words, *, rounds: int, at_most: float
) -> Measurement:
    release = functools.partial(_run_in, bench, _unpacked_release(bench))
    ours, theirs = bench.in_turn([lambda: bench.jmr(*words), lambda: release(words)], rounds)
    return Measurement(
        f"{what}: time over that of {_RELEASE}",
        ours.seconds / theirs.seconds,
        at_most=at_most,
        detail=f"{ours.seconds:.2f} against {theirs.seconds:.2f} s",
    )


def _unpacked_release(bench: Bench) -> Path:
    """Both packages are byte-compiled, as installed ones are."""
    package, folder = Path(jmr.__file__).parent, bench.scratch / _RELEASE
    try:
        archive = subprocess.run(
            ["git", "archive", _RELEASE, "jmr"], cwd=package.parent, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        raise UnavailableError(f"needs git, and a clone that has the commit {_RELEASE}") from None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for own in (package, folder):
        compileall.compile_dir(own, quiet=2)
    return folder


def _run_in(bench: Bench, folder: Path, words: Words) -> Cost:
    output = ("-o", bench.scratch / "released", "--force", "--quiet")
    python = ("env", f"PYTHONPATH={folder}", sys.executable, "-P")
    return bench.process(*python, "-m", "jmr", *words, *output)


COMPARISONS = [cord, many_echo_trains, clinical_series]
