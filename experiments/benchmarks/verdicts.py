"""The verdict itself: whether spoiled scans are mended or doubted, and sound ones called good."""

import contextlib
import io
import itertools
import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.spoiling import SPOILERS, Series, Spoiler
from experiments.benchmarks.verdict_scans import SCANS, Subject
from jmr.cli import main


@dataclass(frozen=True)
class Trial:
    """One spoiled scan. Its changes are in multiples of the scan-to-scan noise."""

    fault: str
    where: str
    unmended_change: float
    change: float
    is_doubted: bool

    @property
    def is_harmful(self) -> bool:
        return max(self.unmended_change, self.change) > 1

    @property
    def is_missed(self) -> bool:
        return self.change > 1 and not self.is_doubted


def run_jmr(folder: Path, *words: object) -> dict | None:
    """The run's record, or None if the input was refused."""
    with contextlib.redirect_stderr(io.StringIO()) as complaints:
        code = main([*map(str, words), "-o", str(folder), "--force", "--quiet"])
    if code not in (0, 2):
        raise RuntimeError(f"jmr {words} failed: {complaints.getvalue()}")
    return None if code else json.loads((folder / "run.json").read_text())


def doubts(record: dict | None) -> list[str]:
    if record is None:
        return ["refused"]
    return [check["name"] for check in record["checks"] if not check["passed"]]


def fitted(subject: Subject, series: Series, folder: Path, *flags: str) -> dict | None:
    scan, mask = folder.with_name("scan.nii"), folder.with_name("mask.nii")
    nib.save(
        nib.Nifti1Image(
            series.astype(np.complex64 if np.iscomplexobj(series) else np.float32), subject.affine
        ),
        scan,
    )
    if subject.mask is not None:
        nib.save(nib.Nifti1Image(subject.mask.astype(np.uint8), subject.affine), mask)
        flags = ("--mask", str(mask), *flags)
    scan.with_suffix(".json").write_text(json.dumps(subject.sidecar))
    return run_jmr(folder, subject.command, scan, *subject.flags, *flags)


def with_its_noise_again(subject: Subject) -> Series:
    """The noise is what the weakest third of the scan's principal components hold."""
    signals = subject.series[subject.mask].astype(float)
    variances = np.linalg.svd(signals, compute_uv=False) ** 2 / max(signals.shape)
    deviation = np.sqrt(variances[-len(variances) // 3 :].mean())
    return np.abs(np.random.default_rng(0).normal(subject.series, deviation))


def trials(bench: Bench, command: str, seed: int = 0) -> Iterator[Trial]:
    subjects, distance = SCANS[command]
    for subject in itertools.islice(subjects(bench), 1 if bench.quick else None):
        spoilers = SPOILERS[:1] if bench.quick else SPOILERS
        yield from _trials_on(subject, spoilers, distance, bench.scratch, seed)


def _trials_on(
    subject: Subject,
    spoilers: Sequence[Spoiler],
    distance: Callable[[Path, Path], float],
    scratch: Path,
    seed: int,
) -> Iterator[Trial]:
    sound, other, mask = scratch / "sound", scratch / "other", subject.mask
    assert mask is not None
    if failed := doubts(fitted(subject, subject.series, sound)):
        raise RuntimeError(f"The sound scan {subject.name} is doubted: {failed}")
    fitted(subject, with_its_noise_again(subject), other)
    noise = np.sqrt(2) * distance(sound, other)  # two scans differ by two draws of the noise

    # A measured scan may have a bad volume of its own, which --keep-all brings back.
    fitted(subject, subject.series, whole := scratch / "whole", "--keep-all")

    def change_by(record: dict | None, before: Path = sound) -> float:
        return np.inf if record is None else distance(before, other) / noise

    for spoiler in (own for own in spoilers if own.needs in ("", *subject.traits)):
        for strength in spoiler.strengths:
            where = f"{subject.name} at {strength:g}"
            random = np.random.default_rng([seed, zlib.crc32(f"{spoiler.name} {where}".encode())])
            series = spoiler.apply(subject.series.copy(), mask, random, strength)
            record = fitted(subject, series, other)
            change = unmended = change_by(record)
            if record is not None and change <= 1:
                if any("stored as signed" in warning for warning in record["warnings"]):
                    unmended = np.inf  # the reader's mend cannot be turned off
                elif record["summary"]["bad_volumes"] or record["summary"]["bad_slices"]:
                    unmended = change_by(fitted(subject, series, other, "--keep-all"), whole)
            yield Trial(spoiler.name, where, unmended, change, bool(doubts(record)))


def _table_of(command: str) -> Callable[[Bench], Iterator[Measurement]]:
    def comparison(bench: Bench) -> Iterator[Measurement]:
        by_fault = defaultdict(list)
        for trial in trials(bench, command):
            by_fault[trial.fault].append(trial)
        for fault, own in by_fault.items():
            yield _caught(f"{command}: {fault}", own, None)
        yield _caught(f"{command}: all faults", [t for own in by_fault.values() for t in own], 95)

    comparison.__name__ = command
    return comparison


def _caught(what: str, tried: list[Trial], at_least: float | None) -> Measurement:
    harmful = [trial for trial in tried if trial.is_harmful]
    missed = [trial for trial in harmful if trial.is_missed]
    doubted = sum(trial.is_doubted for trial in harmful)
    mended = len(harmful) - doubted - len(missed)
    detail = f"{len(tried)} tried; {mended} mended, {doubted} doubted, {len(missed)} missed"
    if at_least is None:
        detail += "".join(f"; {trial.where} ({trial.change:.1f} × the noise)" for trial in missed)
    share = 100 * (1 - len(missed) / max(len(harmful), 1))
    return Measurement(what, share, "% mended or doubted", at_least=at_least, detail=detail)


COMPARISONS = [_table_of(command) for command in SCANS]
