"""The accuracy of jmr myelin's default, against regularised NNLS after MRtrix's denoising."""

import itertools
import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.odf_peers import MRTRIX_FLAGS
from experiments.findings import root_mean_square
from experiments.spijn.realistic import WHITE, Profile, Slice, brain_slice, swapped_for_myelin
from jmr import JmrWarning, io, relax, scan

_TRAINS = (relax.SpinEchoTrain(32, 10.0), relax.SpinEchoTrain(48, 8.0))
_SNRS = (100, 200, 300)
_FIRST_SEED = 1000  # the default's constants were chosen on other phantoms
_WHITE_MATTER_DISCS = ((113, 55), (92, 73), (48, 72), (133, 35))  # in brain_mese56
_TARGETS: dict[str, dict[str, Any]] = {
    "RMSE": {"unit": "points"},
    "RMSE of denoised regnnls": {"unit": "points"},
    "RMSE over that of denoised regnnls": {"at_most": 0.8},
    "slope on the truth": {"unit": "", "at_least": 0.9},
    "deviation of white matter's mean over draws": {"unit": "points", "at_most": 0.1},
    "stated deviation": {"unit": "points"},
    "intervals that cover": {"unit": "%", "at_least": 90},
    "the same in the worst region": {"unit": "%", "at_least": 80},
}


def realistic(bench: Bench) -> Iterator[Measurement]:
    """Four phantoms for each train and SNR, of which two have a fine texture."""
    cases = list(itertools.product(_SNRS, _TRAINS, 2 * ("adult", "smooth adult")))
    cases, size = (cases[::8], 40) if bench.quick else (cases, 80)
    rows = [
        _scores(bench, brain_slice(seed, train, subject, size), snr, seed)
        for seed, (snr, train, subject) in enumerate(cases, start=_FIRST_SEED)
    ]
    for (name, target), values in zip(_TARGETS.items(), np.transpose(rows), strict=True):
        misses = (values > target.get("at_most", np.inf)) | (values < target.get("at_least", 0))
        by_snr = ", ".join(f"{own.mean():.3g}" for own in np.split(values, len(_SNRS)))
        detail = f"{values.min():.3g} to {values.max():.3g}; {misses.sum()} of {len(rows)} miss"
        yield Measurement(name, values.mean(), detail=f"{detail}; by SNR {by_snr}", **target)


def _scores(bench: Bench, phantom: Slice, snr: float, seed: int) -> list[float]:
    """In the order of `_TARGETS`."""
    mask, truth = phantom.mask, 100 * phantom.fraction
    draws = [phantom.measured(snr, 10 * seed + draw) for draw in range(4)]
    fits = [_fit(series, phantom.train, mask) for series in draws]
    found = 100 * fits[0].myelin_fraction
    peer = 100 * _fit(_denoised(bench, draws[0]), phantom.train, mask, "regnnls").myelin_fraction
    ours, theirs = (root_mean_square((estimate - truth)[mask]) for estimate in (found, peer))
    covered = np.abs(found - truth) <= 196 * np.asarray(fits[0].myelin_fraction_deviation)
    means = [100 * fit.myelin_fraction[phantom.white].mean() for fit in fits]
    regions = [region & mask for region in phantom.regions.values() if (region & mask).any()]
    return [
        ours,
        theirs,
        ours / theirs,
        np.polyfit(truth[mask], found[mask], 1)[0],
        float(np.std(means, ddof=1)),
        100 * root_mean_square(np.asarray(fits[0].myelin_fraction_deviation)[mask]),
        100 * covered[mask].mean(),
        100 * min(covered[region].mean() for region in regions),
    ]


def known_change(bench: Bench) -> Iterator[Measurement]:
    """The share of a change that is seen in white matter's mean, and in each of its regions."""
    for number, subject in enumerate(("adult", "high adult")):
        for train in _TRAINS:
            phantom = brain_slice(_FIRST_SEED + number, train, subject, 24 if bench.quick else 64)
            given = (phantom.measured(200, 0), train, phantom.mask)
            regions = [phantom.regions[name] & phantom.mask for name in WHITE]
            yield from _gains(bench, f"simulated {subject}, {train.echoes} echoes", given, regions)
    series, train, mask = _read(bench, "brain_mese56/mese", "brain_mese56/mask")
    noisier = np.random.default_rng(0).normal(series, np.median(series[mask, 0]) / 200)
    richer = series + 9 * swapped_for_myelin(_fit(series, train, mask), train, 18.0)
    variants = {"": series, " with added noise": noisier, " with 9 more points": richer}
    for name, own in variants.items():
        yield from _gains(bench, f"measured slice{name}", (own, train, mask), _discs(mask.shape))


def _gains(bench: Bench, name: str, given: tuple, regions: list) -> Iterator[Measurement]:
    series, train, mask = given
    fits = {
        "lobes": lambda series: _fit(series, train, mask),
        "peer": lambda series: _fit(_denoised(bench, series), train, mask, "regnnls"),
    }
    before = {method: fit(series) for method, fit in fits.items()}
    gains: dict[str, list] = {method: [] for method in fits}
    for points, t2_ms in itertools.product((-3, 6), (12.0, 16.0, 22.0)):
        changed = series + points * swapped_for_myelin(before["lobes"], train, t2_ms)
        for method, fit in fits.items():
            seen = 100 * (fit(changed).myelin_fraction - before[method].myelin_fraction) / points
            gains[method].append([seen[own].mean() for own in (np.any(regions, axis=0), *regions)])
    ours, peer = np.array(gains["lobes"]), np.array(gains["peer"])
    for end, pick in (("least", np.min), ("greatest", np.max)):
        detail = f"in one region {pick(ours):.2f}; denoised regnnls {pick(peer[:, 0]):.2f}"
        what = f"{name}: {end} gain"
        yield Measurement(what, pick(ours[:, 0]), "", at_least=0.9, at_most=1.1, detail=detail)


def _discs(shape: tuple[int, ...]) -> list[np.ndarray]:
    x, y, _ = np.indices(shape)
    return [np.hypot(x - a, y - b) <= 4 for a, b in _WHITE_MATTER_DISCS]


def other_tissue(bench: Bench) -> Iterator[Measurement]:
    """White matter's error, over eight phantoms of each kind."""
    for subject in ("adult", "sharp adult", "infant", "cord", "fixed"):
        errors, verdicts = [], set()
        for seed, train in enumerate(4 * _TRAINS, start=_FIRST_SEED):
            phantom = brain_slice(seed, train, subject, 24 if bench.quick else 64)
            series = phantom.measured(200, 0)
            fits = [_fit(series, train, phantom.mask, method) for method in ("lobes", "regnnls")]
            misses = [fit.myelin_fraction - phantom.fraction for fit in fits]
            errors.append([100 * miss[phantom.white].mean() for miss in misses])
            verdicts.add(scan.verdict(fits[0].checks))
        ours, peer = np.mean(errors, axis=0)
        low, high = np.quantile(np.array(errors)[:, 0], [0, 1])
        detail = f"{low:.1f} to {high:.1f}; regnnls {peer:.1f}; {' or '.join(sorted(verdicts))}"
        yield Measurement(f"{subject}: white matter's bias", ours, "points", detail=detail)
    series, train, mask = _read(bench, "cord_mese32/mese", "cord_mese32/mask")
    fits = [_fit(series, train, mask, method) for method in ("lobes", "regnnls")]
    ours, peer = (100 * fit.myelin_fraction[fits[1].myelin_fraction > 0.3].mean() for fit in fits)
    detail = f"{ours:.1f} against {peer:.1f}; {scan.verdict(fits[0].checks)}"
    what = "measured cord: white matter's distance from regnnls"
    yield Measurement(what, abs(ours - peer), "points", at_most=6, detail=detail)


def measured_slice(bench: Bench) -> Iterator[Measurement]:
    series, train, mask = _read(bench, "brain_mese56/mese", "brain_mese56/mask")
    discs = _discs(mask.shape)
    fit, peer = (_fit(series, train, mask, m, 0, (1.0, 1.0, 1.0)) for m in ("lobes", "regnnls"))
    # The residual holds artefacts too, so this is more than the scan's own noise.
    noise = np.median((peer.residual * np.linalg.norm(series, axis=-1))[mask]) / np.sqrt(
        train.echoes
    )
    random, masks = np.random.default_rng(0), [series[..., 0] > 0.1 * series.max()]
    masks += [np.asarray(ndimage.binary_erosion(mask, iterations=3, axes=(0, 1)))]
    changes = {
        "seed": [(series, mask, seed) for seed in (1, 2)],
        "mask": [(series, other, 0) for other in masks],
        "added noise": [(random.normal(series, noise / 4), mask, 0) for _ in range(3)],
    }

    def means(method: str, series: np.ndarray, mask: np.ndarray, seed: int) -> np.ndarray:
        fraction = _fit(series, train, mask, method, seed, (1.0, 1.0, 1.0)).myelin_fraction
        return np.array([100 * fraction[disc].mean() for disc in discs])

    usual = {method: means(method, series, mask, 0) for method in ("lobes", "pooled")}
    for name, runs in changes.items():
        ours, old = (max(np.abs(means(m, *run) - usual[m]).max() for run in runs) for m in usual)
        what = f"white matter's largest move with the {name}"
        yield Measurement(what, ours, "points", at_most=0.3, detail=f"pooled {old:.2f}")

    difference = 100 * (fit.myelin_fraction - peer.myelin_fraction)
    total, weight = (ndimage.gaussian_filter(1.0 * v, (2, 2, 0))[mask] for v in (difference, mask))
    near = 100 * float(np.mean(np.abs(total / weight) <= 3))
    yield Measurement("smoothed brain within 3 points of regnnls", near, "%", at_least=95)

    # Two draws stand in for a second scan. What the scan's own noise does is common to both.
    copies = [random.normal(series, noise) for _ in range(2)]
    ours = [_fit(own, train, mask, "lobes", 0, (1.0, 1.0, 1.0)) for own in copies]
    theirs = [
        _fit(_denoised(bench, own), train, mask, "regnnls", 0, (1.0, 1.0, 1.0)) for own in copies
    ]
    ours_points = 100 * root_mean_square((ours[0].myelin_fraction - ours[1].myelin_fraction)[mask])
    theirs_change = theirs[0].myelin_fraction - theirs[1].myelin_fraction
    theirs_points = 100 * root_mean_square(theirs_change[mask])
    yield Measurement(
        "voxels' difference between two noisier copies",
        ours_points,
        "points",
        detail=f"denoised regnnls {theirs_points:.2f}",
    )


def slice_profile(bench: Bench) -> Iterator[Measurement]:
    """The fit is told the refocusing width, but neither B1 nor the time-bandwidth product."""
    for width in (1.2, 2.0):
        errors = []
        for product in (2.0, 4.0, 6.0):
            profile = Profile(width, product)
            phantom = brain_slice(_FIRST_SEED, _TRAINS[0], size=48, profile=profile)
            series, told = phantom.measured(200, 0), replace(phantom.train, refocusing_width=width)
            fits = (_fit(series, train, phantom.mask) for train in (told, phantom.train))
            errors.append(
                [(f.myelin_fraction - phantom.fraction)[phantom.white].mean() for f in fits]
            )
        modelled, ignored = 100 * np.transpose(errors)
        detail = (
            f"{modelled.round(1)} at products of 2, 4 and 6; with no profile {ignored.round(1)}"
        )
        what = f"slice profile of width {width:g}: white matter's error"
        yield Measurement(what, np.abs(modelled).max(), "points", at_most=2, detail=detail)


def t2_spheres(bench: Bench) -> Iterator[Measurement]:
    """The geometric mean T2 of `regnnls`, in the spheres whose T2 the train can measure."""
    for site in (1, 4, 5):
        folder = bench.data("relax/t2_spheres")
        series, train, mask = _read(
            bench, f"t2_spheres/site{site}", f"t2_spheres/site{site}_labels"
        )
        labels = io.read_image(folder / f"site{site}_labels.nii.gz").data[mask, 0]
        reference_ms = np.array(
            json.loads((folder / f"site{site}.json").read_text())["ReferenceT2ms"]
        )
        times_ms = np.asarray(train.echo_times_ms)
        spheres = np.flatnonzero((reference_ms > 2 * times_ms[0]) & (reference_ms < times_ms[-1]))
        errors = {}
        for width in (None, 1.0, 1.2):
            fit = _fit(series, replace(train, refocusing_width=width), mask, "regnnls")
            found_ms = np.exp(fit.spectra @ np.log(fit.t2_ms) / fit.spectra.sum(axis=1))
            ratios = [np.median(found_ms[labels == n + 1]) / reference_ms[n] for n in spheres]
            errors[width] = 100 * (np.median(ratios) - 1)
        detail = ", ".join(f"{errors[width]:+.1f} at width {width}" for width in errors if width)
        what = f"site {site}: T2 over the reference, with no profile"
        yield Measurement(what, errors[None], "%", detail=f"{len(spheres)} spheres; {detail}")


def _fit(
    series: np.ndarray,
    train: relax.SpinEchoTrain,
    mask: np.ndarray,
    method: Any = None,
    seed: int = 0,
    size_mm: tuple[float, ...] = (2.0, 2.0, 4.0),
) -> relax.MyelinFit:
    with warnings.catch_warnings(action="ignore", category=JmrWarning):
        settings = relax.MyelinSettings(method=method)
        return relax.fit_myelin(
            series, train, settings, mask=mask, voxel_size_mm=size_mm, seed=seed
        )


def _denoised(bench: Bench, series: np.ndarray) -> np.ndarray:
    """Patches of 7×7 voxels gave `regnnls` a smaller error than larger ones."""
    noisy, denoised = bench.scratch / "noisy.nii", bench.scratch / "denoised.nii"
    io.write_image(noisy, series, io.Grid(series.shape[:3], np.eye(4)))
    bench.process("dwidenoise", noisy, denoised, "-extent", "7,7,1", *MRTRIX_FLAGS)
    return io.read_image(denoised).data


def _read(bench: Bench, name: str, mask: str) -> tuple[np.ndarray, relax.SpinEchoTrain, np.ndarray]:
    echoes = io.read_echo_series([bench.data(f"relax/{name}.nii.gz")])
    train = relax.SpinEchoTrain(echoes.image.data.shape[3], echoes.spacing_ms, echoes.first_echo_ms)
    labels = io.read_map(bench.data(f"relax/{mask}.nii.gz"), echoes.image.grid)
    return echoes.image.data, train, labels > 0


COMPARISONS = [realistic, known_change, other_tissue, measured_slice, slice_profile, t2_spheres]
