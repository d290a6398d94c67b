"""The time and the memory of each whole command on a scan that is ten times as large."""

from collections.abc import Callable, Iterator

from experiments.benchmarks import usual_scans
from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.kspace import spiral_phantom, write_spirals
from experiments.benchmarks.usual_scans import Words

_FACTOR = 10


def myelin(bench: Bench) -> Iterator[Measurement]:
    voxels = 2000 if bench.quick else 50_000
    return _growth(bench, "myelin", lambda size: usual_scans.stacked_echoes(bench, size * voxels))


def mrf(bench: Bench) -> Iterator[Measurement]:
    return _growth(bench, "mrf", lambda size: usual_scans.fingerprints(bench, size))


def kspace(bench: Bench) -> Iterator[Measurement]:
    phantom = spiral_phantom(bench)
    return _growth(bench, "mrf from k-space", lambda size: write_spirals(bench, phantom, size))


def odf(bench: Bench) -> Iterator[Measurement]:
    return _growth(bench, "odf", lambda size: usual_scans.diffusion_brains(bench, size))


def track(bench: Bench) -> Iterator[Measurement]:
    def fitted(size: int) -> Words:
        bench.jmr(*usual_scans.diffusion_brains(bench, size), "--penalty", "l2", "--no-report")
        return "track", (bench.scratch / "result/fod.nii.gz").replace(bench.scratch / "fod.nii.gz")

    return _growth(bench, "track", fitted)


def pulse(bench: Bench) -> Iterator[Measurement]:
    return _growth(bench, "pulse", lambda size: usual_scans.epi_runs(bench, size))


def perfusion(bench: Bench) -> Iterator[Measurement]:
    """The clinical series is the larger one here, since ten of them would take too long."""
    return _growth(
        bench, "perfusion", lambda size: usual_scans.stroke_series(bench, size / _FACTOR)
    )


def _growth(bench: Bench, name: str, written: Callable[[int], Words]) -> Iterator[Measurement]:
    """The larger scan is run once, so any compilation counts against it."""
    words = written(1)
    (small,) = bench.in_turn([lambda: bench.jmr(*words)], rounds=2)
    large = bench.jmr(*written(_FACTOR))
    for what, before, after, unit in (
        ("time", small.seconds, large.seconds, "s"),
        ("memory", small.peak_gb, large.peak_gb, "GB"),
    ):
        yield Measurement(
            f"jmr {name}: {what} at ten times the size",
            after / before,
            at_most=_FACTOR,
            detail=f"{before:.3g} to {after:.3g} {unit}",
        )


COMPARISONS = [myelin, mrf, kspace, odf, track, pulse, perfusion]
