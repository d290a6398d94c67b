"""The other half of a verdict: sound scans must be called good, and the checks must cost little."""

import cProfile
import pstats
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.verdict_scans import Subject
from experiments.benchmarks.verdicts import doubts, fitted, run_jmr
from jmr import io, odf, perfusion, pulse, relax
from jmr.commands.mrf.phantom import tables_of
from jmr.io.acquisition.gradients import format_fsl_gradients

_MEASURED = (
    "odf {}/odf/brain_b2000/dwi.nii.gz",
    "myelin {}/relax/brain_mese56/mese.nii.gz",
    "pulse {}/pulse/epi_forrest_156/bold.nii.gz",
    "odf {}/odf/brain_b2500/dwi.nii.gz",
    "odf {}/odf/toshiba_oblique/ortho.nii.gz",
    "odf {}/odf/toshiba_oblique/oblique.nii.gz",
    *(
        f"odf {{0}}/odf/fibercup/acq-{name}.nii.gz --mask {{0}}/odf/fibercup/mask.nii.gz"
        for name in ("1_b-650", "2_b-650", "1_b-1500", "2_b-1500", "averaged_b-1500")
    ),
    *(
        f"odf {{0}}/odf/{name}/dwi.nii.gz --mask {{0}}/odf/{name}/mask.nii.gz"
        for name in ("mdt_b1k_b2k", "mdt_b6k", "mrtrix_msmt")
    ),
    "myelin {0}/relax/cord_mese32/mese.nii.gz --mask {0}/relax/cord_mese32/mask.nii.gz",
    *(
        f"mrf {{0}}/relax/mrf_tubes/{name}_{step}.nii.gz --inversion-time 0 --method match "
        f"--sequence {{0}}/relax/mrf_tubes/sequence_{step}.tsv"
        for name in ("mncl2", "albumin")
        for step in (117, 150)
    ),
    "mrf {0}/relax/mrf_brain/coefficients.nii.gz --basis {0}/relax/mrf_brain/basis.npy --sequence "
    "{0}/relax/mrf_brain/sequence.tsv --mask {0}/relax/mrf_brain/mask.nii.gz --spoiling balanced "
    "--periodic --b1-range 0.7 1.3",
    "pulse {}/pulse/epi_ge_139/bold.nii.gz --slice-order interleaved",
    "perfusion {0}/perfusion/dce_rat_tracer/tracer.nii.gz --signal concentration --tr 1 "
    "--mask {0}/perfusion/dce_rat_tracer/mask.nii.gz",
)
_CHECKING = {
    *("screened", "order_checks", "axis_checks", "misfit_figure"),
    *("diffusion_expectation", "echo_expectation", "fingerprint_expectation", "in_time"),
    *("residual_checks", "belonging_check", "motion_check", "largest_displacement_mm"),
}


def _words(bench: Bench, template: str) -> list[str]:
    return [word.format(bench.data("")) for word in template.split()]


def measured(bench: Bench) -> Iterator[Measurement]:
    doubted = []
    for template in (templates := _MEASURED[1:2] if bench.quick else _MEASURED):
        words = _words(bench, template)
        if failed := doubts(run_jmr(bench.scratch / "result", *words)):
            doubted.append(f"{Path(words[1]).relative_to(bench.data(''))}: {', '.join(failed)}")
    what = f"Of {len(templates)} sound measured scans, those that are doubted"
    yield Measurement(what, len(doubted), "scans", at_most=0, detail="; ".join(doubted))


def _fibres(random: np.random.Generator, seed: int, folder: Path) -> Subject:
    phantom = odf.fibre_phantom(
        layout=("cross", "circle", "both")[seed % 3],
        background_mm2_s=(None, 0.8e-3)[seed % 2],
        directions=int(random.choice([15, 30, 60])),
        b_value=float(random.choice([1000, 2000, 3000])),
        snr=random.uniform(10, 40),
        seed=seed,
    )
    table = io.GradientTable(phantom.b_values, phantom.directions)
    texts = format_fsl_gradients(table, io.Grid(phantom.mask.shape, phantom.affine))
    for suffix, text in zip(("bval", "bvec"), texts, strict=True):
        (folder / f"scan.{suffix}").write_text(text)
    return _subject("odf", phantom.series, phantom.mask, phantom.affine)


def _echoes(random: np.random.Generator, seed: int, _: Path) -> Subject:
    train = relax.SpinEchoTrain(*((32, 10.0), (48, 8.0))[seed % 2])
    phantom = relax.myelin_phantom(size=48, snr=random.uniform(60, 500), train=train, seed=seed)
    return _subject(
        "myelin", phantom.series, phantom.mask, None, "--echo-spacing", train.spacing_ms
    )


def _fingerprints(random: np.random.Generator, seed: int, folder: Path) -> Subject:
    phantom = relax.mrf_phantom(size=16, snr=random.uniform(15, 100), seed=seed)
    (table := folder / "sequence.tsv").write_text(tables_of(phantom)["sequence.tsv"])
    flags = "--sequence", table, "--inversion-time", phantom.train.inversion_time_ms
    return _subject("mrf", phantom.series, None, None, *flags, "--steps", 40)


def _arteries(random: np.random.Generator, seed: int, _: Path) -> Subject:
    phantom = pulse.gated_phantom(pulsation=random.uniform(2, 5), frames=200, seed=seed)
    acquisition = phantom.acquisition
    sidecar = {
        "RepetitionTime": float(np.asarray(acquisition.frame_time_s)),
        "SliceTiming": np.asarray(acquisition.slice_times_s).tolist(),
    }
    affine = np.diag([*np.asarray(acquisition.voxel_size_mm), 1])
    return _subject("pulse", phantom.series, None, affine, sidecar=sidecar)


def _bolus(random: np.random.Generator, seed: int, _: Path) -> Subject:
    frame_time_s = (1.0, 1.5, 2.5)[seed % 3]
    phantom = perfusion.head_phantom(
        shape=(48, 56, 6),
        frames=round(75 / frame_time_s),
        frame_time_s=frame_time_s,
        snr=random.uniform(25, 100),
        seed=seed,
    )
    sidecar = {"RepetitionTime": frame_time_s, "SliceTiming": phantom.slice_times_s.tolist()}
    flags = "--signal", "dsc", "--method", "bolus"
    return _subject("perfusion", phantom.series, None, phantom.affine, *flags, sidecar=sidecar)


def _subject(
    command: str,
    series: np.ndarray,
    mask: np.ndarray | None,
    affine: np.ndarray | None,
    *flags: object,
    sidecar: dict | None = None,
) -> Subject:
    affine = np.diag([2.0, 2, 2, 1]) if affine is None else affine
    parts = {"series": series, "mask": mask, "affine": affine, "sidecar": sidecar or {}}
    return Subject(name=command, command=command, flags=flags, **parts)


def simulated(bench: Bench) -> Iterator[Measurement]:
    makers = [_echoes] if bench.quick else [_fibres, _echoes, _fingerprints, _arteries, _bolus] * 20
    doubted, mended = [], 0
    for seed, make in enumerate(makers):
        subject = make(np.random.default_rng(seed), seed, bench.scratch)
        record = fitted(subject, subject.series, bench.scratch / "result")
        if failed := doubts(record):
            doubted.append(f"{subject.command} with seed {seed}: {', '.join(failed)}")
        elif record is not None:
            mended += bool(record["summary"]["bad_volumes"] or record["summary"]["bad_slices"])
    what, detail = f"Of {len(makers)} sound simulated scans", "; ".join(doubted)
    good = 100 - 100 * len(doubted) / len(makers)
    yield Measurement(f"{what}, those called good", good, "%", at_least=98, detail=detail)
    yield Measurement(f"{what}, those that lose a volume or a slice", mended, "scans")


def cost(bench: Bench) -> Iterator[Measurement]:
    """The checks' time in a profile, over the rest of a whole run with a warm cache."""
    commands = [_words(bench, template) for template in _MEASURED[1 : 2 if bench.quick else 3]]
    if not bench.quick:
        commands.append(_words(bench, _MEASURED[0]))
        for name in "mrf", "stroke":
            record = run_jmr(folder := bench.scratch / name, "phantom", name)
            assert record is not None
            words = record["summary"]["fit_with"].split()[1:-2]
            commands.append([str(folder / w) if (folder / w).is_file() else w for w in words])
        commands[-1] += ["--method", "bolus"]
    for words in commands:
        whole_s = min(bench.jmr(*words).seconds for _ in range(2))
        run_jmr(bench.scratch / "result", *words)
        with cProfile.Profile() as profile:
            run_jmr(bench.scratch / "result", *words)
        checks_s = _seconds_checking(pstats.Stats(profile, stream=sys.stderr))
        yield Measurement(
            f"What the checks add to jmr {words[0]}",
            100 * checks_s / (whole_s - checks_s),
            "%",
            at_most=10,
            detail=f"{checks_s:.2f} s of {whole_s:.1f} s",
        )


def _seconds_checking(profile: pstats.Stats) -> float:
    """In the functions that only check, without their calls of each other."""
    return sum(
        seconds
        for (_, _, name), (*_, callers) in profile.stats.items()  # pyright: ignore[reportAttributeAccessIssue]
        if name in _CHECKING
        for (_, _, caller), (*_, seconds) in callers.items()
        if caller not in _CHECKING
    )


COMPARISONS = [measured, simulated, cost]
