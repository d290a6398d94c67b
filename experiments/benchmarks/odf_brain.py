"""Twenty directions of a measured brain, judged by MRtrix's multi-tissue fit of a second scan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.odf_peers import (
    MRTRIX_FLAGS,
    Dwi,
    denoised,
    mrtrix_csd,
    read_dwi,
    smoothed,
    write_scan,
)
from jmr import io, odf
from jmr.scan.noise import add_rician_noise

_DIRECTIONS, _SUBSETS = 20, 4
_WHITE_FRACTION = 0.7
_PEAK_THRESHOLD = 0.25  # of a voxel's first peak
_SAME_FIBRE_DEG = 25
_WIDTHS_VOXELS = (0.55, 0.7, 1.0, 1.4)
_LOW_SNR = 10


@dataclass(frozen=True)
class Scores:
    """Over the white matter."""

    angle_deg: float
    """The median, from the reference's main peak to the nearest peak."""
    correlation: float
    """The median angular correlation, which leaves out order 0."""
    second_peaks: float
    """The percentage of the reference's that have a peak of their own nearby."""
    false_peaks: float
    """Per 100 voxels: those with none of the reference's nearby."""

    def __str__(self) -> str:
        return (
            f"{self.angle_deg:.2f}°, {self.correlation:.3f}, {self.second_peaks:.1f} % second, "
            f"{self.false_peaks:.1f} false"
        )


def score(fod: np.ndarray, reference: np.ndarray) -> Scores:
    """Of two lists of ODFs."""
    ours, theirs = (odf.find_peaks(own, 3, _PEAK_THRESHOLD) for own in (fod, reference))
    has_ours, has_theirs = np.any(ours, axis=-1), np.any(theirs, axis=-1)
    ours, theirs = (p / (np.linalg.norm(p, axis=-1, keepdims=True) + 1e-30) for p in (ours, theirs))
    angles_deg = np.degrees(np.arccos(np.minimum(np.abs(theirs @ ours.mT), 1)))
    nearest = angles_deg.argmin(axis=2)
    found = (angles_deg[:, 1].min(axis=1) < _SAME_FIBRE_DEG) & (nearest[:, 1] != nearest[:, 0])
    first, second = fod[:, 1:], reference[:, 1:]
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-30
    return Scores(
        angle_deg=float(np.median(angles_deg[:, 0].min(axis=1))),
        correlation=float(np.median((first * second).sum(axis=1) / lengths)),
        second_peaks=100 * float(found[has_theirs[:, 1]].mean()),
        false_peaks=100
        * float((has_ours & (angles_deg.min(axis=1) > _SAME_FIBRE_DEG)).sum() / len(fod)),
    )


def spread_subset(directions: np.ndarray, count: int, seed: int) -> np.ndarray:
    """From a random choice, swap directions for as long as they then repel each other less."""
    cosines = np.minimum(np.abs(directions @ directions.T), 1 - 1e-9)
    repulsion = (1 - cosines) ** -0.5 + (1 + cosines) ** -0.5
    np.fill_diagonal(repulsion, 0)
    chosen = np.random.default_rng(seed).permutation(len(directions)) < count
    while True:
        felt = repulsion @ chosen
        changes = felt[~chosen] - felt[chosen, None] - repulsion[np.ix_(chosen, ~chosen)]
        if changes.min() > -1e-9:
            return np.flatnonzero(chosen)
        leaves, joins = np.unravel_index(changes.argmin(), changes.shape)
        chosen[[np.flatnonzero(chosen)[leaves], np.flatnonzero(~chosen)[joins]]] = False, True


def reference_fit(bench: Bench, scan: Dwi) -> tuple[np.ndarray, np.ndarray]:
    """The white matter's ODFs, and where white matter is."""
    dwi, table, mask = write_scan(bench.scratch, scan.series, scan)
    common = ("-grad", table, "-mask", mask, *MRTRIX_FLAGS)
    responses = [bench.scratch / f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
    flags = ("-erode", 0, "-scratch", bench.scratch)  # erosion would leave nothing of two slices
    bench.process("dwi2response", "dhollander", dwi, *responses, *flags, *common)
    pairs = (word for path in responses for word in (path, path.with_suffix(".nii")))
    bench.process("dwi2fod", "msmt_csd", dwi, *pairs, *common)
    fod = io.read_image(responses[0].with_suffix(".nii")).data
    return fod, np.sqrt(4 * np.pi) * fod[..., 0] > _WHITE_FRACTION


def jmr_fod(scan: Dwi, settings: odf.OdfSettings | None = None) -> np.ndarray:
    """Slice by slice, since these are not neighbours."""
    fits = (
        odf.fit_odf(
            scan.series[:, :, z : z + 1],
            scan.b_values,
            scan.directions,
            settings,
            mask=scan.mask[:, :, z : z + 1],
            affine=scan.affine,
        )
        for z in range(scan.mask.shape[2])
    )
    return np.concatenate([fit.fod for fit in fits], axis=2)


def subsets(scan: Dwi, count: int) -> list[Dwi]:
    """Each has the unweighted volumes, and twenty of the others."""
    unweighted, weighted = np.flatnonzero(scan.b_values == 0), np.flatnonzero(scan.b_values)
    chosen = (
        spread_subset(scan.directions[weighted], _DIRECTIONS, seed) for seed in range(2, 2 + count)
    )
    return [scan.of_volumes(np.r_[unweighted, weighted[own]]) for own in chosen]


def at_low_snr(scan: Dwi, white: np.ndarray) -> Dwi:
    """The unweighted volumes' scatter in white matter is the noise that is there already."""
    unweighted = scan.series[white][:, scan.b_values == 0]
    wanted, present = np.median(unweighted) / _LOW_SNR, np.median(unweighted.std(axis=1, ddof=1))
    added = float(np.sqrt(max(wanted**2 - present**2, 0)))
    return replace(scan, series=add_rician_noise(np.random.default_rng(0), scan.series, added))


def _compare(bench: Bench, noisy: bool) -> Iterator[Measurement]:
    scan, second = (read_dwi(bench, name, "dwi") for name in ("mdt_b1k_b2k", "mdt_b6k"))
    reference, white = reference_fit(bench, second)
    scan = scan.of_volumes(scan.b_values != 1000)
    scan = at_low_snr(scan, white) if noisy else scan
    parts = subsets(scan, 1 if bench.quick else _SUBSETS)

    def mean_score(fods: Iterator[np.ndarray]) -> Scores:
        rows = [list(vars(score(fod[white], reference[white])).values()) for fod in fods]
        return Scores(*np.mean(rows, axis=0))

    def by_mrtrix(scans: Iterator[Dwi] | list[Dwi]) -> Scores:
        """The first subset's response serves the others, since it takes most of the time."""
        fits = (mrtrix_csd(bench, own, keep_response=n > 0) for n, own in enumerate(scans))
        return mean_score(fod for fod, _ in fits)

    ours, same, whole = mean_score(map(jmr_fod, parts)), by_mrtrix(parts), by_mrtrix([scan])
    blurred = {
        width: by_mrtrix(smoothed(part, (width, width, 0)) for part in parts)
        for width in _WIDTHS_VOXELS
    }
    best = min(blurred, key=lambda width: blurred[width].angle_deg)
    peers = {
        "MRtrix": same,
        "dwidenoise, MRtrix": by_mrtrix(denoised(bench, part, (7, 7, 1)) for part in parts),
        f"Gaussian of {best:g} voxels, MRtrix": blurred[best],
        "MRtrix with all 60": whole,
    }
    what = f"20 directions{f' at SNR {_LOW_SNR}' * noisy}"
    yield Measurement(f"{what}: angle", ours.angle_deg, "°", at_most=round(whole.angle_deg, 2))
    yield Measurement(
        f"{what}: correlation", ours.correlation, "", at_least=round(whole.correlation, 3)
    )
    yield Measurement(f"{what}: second peaks", ours.second_peaks, "%", round(same.second_peaks, 1))
    yield Measurement(
        f"{what}: false peaks", ours.false_peaks, "per 100", at_most=round(same.false_peaks, 1)
    )
    for name, scores in peers.items():
        yield Measurement(f"{what}: {name}", scores.angle_deg, "°", detail=str(scores))


def twenty_directions(bench: Bench) -> Iterator[Measurement]:
    return _compare(bench, noisy=False)


def twenty_noisy_directions(bench: Bench) -> Iterator[Measurement]:
    return _compare(bench, noisy=True)


COMPARISONS = [twenty_directions, twenty_noisy_directions]
