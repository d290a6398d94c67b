"""The conventional maps: a curve is CBF times the arterial input convolved with a residue."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.perfusion.bolus.checks import input_check, volume_check
from jmr.perfusion.bolus.pooling import is_noisy, pooled_curves, widely_pooled_curves
from jmr.perfusion.bolus.posterior import posterior_maps
from jmr.perfusion.bolus.reach import Reach, find_reach, looks_like_tissue
from jmr.perfusion.bolus.residues import Residues
from jmr.perfusion.bolus.svd import svd_maps
from jmr.perfusion.sampling import ArterialInput, at_common_times, frame_times_s
from jmr.scan.checks import Checked, announced
from jmr.scan.voxels import bounding_box
from jmr.settings.perfusion import BolusSettings

_MOST_EVEN_FRAMES = 1000
_WIDEST_POOLING = 0.2
"""Of the mask's width, which matters in a small animal."""


@dataclass(frozen=True, kw_only=True)
class BolusMaps(Checked):
    """Volumes are relative to the input function's own, with no haematocrit or density factor.

    The delay and the posterior's standard deviations are None after an SVD.
    """

    cbf_ml_100ml_min: Float[np.ndarray, "*voxel"]
    cbv_ml_100ml: Float[np.ndarray, "*voxel"]
    mtt_s: Float[np.ndarray, "*voxel"]
    ttp_s: Float[np.ndarray, "*voxel"]
    """From the first frame."""
    tmax_s: Float[np.ndarray, "*voxel"]
    leakage_per_min: Float[np.ndarray, "*voxel"] | None = None
    """The factor on the input's integral. It is negative where a DSC signal overshoots."""
    delay_s: Float[np.ndarray, "*voxel"] | None = None
    cbf_sd_ml_100ml_min: Float[np.ndarray, "*voxel"] | None = None
    cbv_sd_ml_100ml: Float[np.ndarray, "*voxel"] | None = None
    mtt_sd_s: Float[np.ndarray, "*voxel"] | None = None
    tmax_sd_s: Float[np.ndarray, "*voxel"] | None = None
    timed: Bool[np.ndarray, "*voxel"] | None = None
    """False where no tracer comes, and all the times are zero. None if that was not asked."""


def bolus_maps(
    curves: np.ndarray,
    aif: np.ndarray | ArterialInput,
    frame_time_s: float | np.ndarray,
    settings: BolusSettings | None = None,
    *,
    offsets_s: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    slice_axis: int = 2,
    voxel_size_mm: np.ndarray | None = None,
    baseline: np.ndarray | None = None,
) -> BolusMaps:
    """Deconvolve concentration curves (…, frame) by the arterial input.

    `frame_time_s` is the time between frames, or the time of each. `offsets_s` says how long after
    that time each curve's slice was measured. If the curves are `concentration[mask]`, give that
    `mask`: the model then pools like curves that lie close together in a slice, and tells a core
    without tracer by its surroundings. Each voxel's `baseline` signal tells it from fluid. With
    the `voxel_size_mm`, a noisy scan is pooled further, and across its slices.
    """
    settings, shape = settings or BolusSettings(), curves.shape[:-1]
    times_s = frame_times_s(frame_time_s, curves.shape[-1])
    aif, unit = _normalised(aif, times_s)
    curves = (curves.reshape(-1, len(times_s)) / unit).astype(np.float32)
    offsets_s = np.broadcast_to(0.0 if offsets_s is None else offsets_s, shape).ravel()
    by_model, may_leak = settings.deconvolution == "model", settings.leakage == "correct"

    mask = None if mask is None else np.asarray(mask, bool)
    blanks, is_tissue = settings.unreached == "blank", np.ones(len(curves), bool)
    if blanks and mask is not None and baseline is not None:
        is_tissue = looks_like_tissue(baseline.ravel(), mask, slice_axis)

    maps, found = {}, {}
    if by_model or may_leak or blanks:
        pooled, pooled_offsets_s = curves, offsets_s
        if mask is not None and settings.pooling == "similar":
            pooled, pooled_offsets_s = _pooled(
                curves,
                offsets_s,
                mask,
                slice_axis,
                is_tissue,
                voxel_size_mm,
                settings.pooling_width_mm,
            )
        residues = Residues.of(aif, times_s)
        found = posterior_maps(pooled, residues, times_s, pooled_offsets_s, may_leak)
        if by_model:
            maps = _in_clinical_units(found)
        elif may_leak:
            leaks = residues.leak((times_s + offsets_s[:, None]).ravel()).reshape(curves.shape)
            curves = (curves - found["leak_per_s"][:, None] * leaks).astype(np.float32)
        if may_leak:
            maps["leakage_per_min"] = 60 * found["leak_per_s"]
    if not by_model:
        even_s = _even_times_s(times_s)
        curves = at_common_times(curves, times_s, offsets_s, even_s)
        maps |= svd_maps(curves, aif.at(even_s), float(even_s[1] - even_s[0]), settings)

    checks = [volume_check(maps["cbv_ml_100ml"])]
    if by_model:
        checks.append(input_check(maps["delay_s"]))
    if blanks:
        latest_s = np.maximum(found["tmax_s"], maps["tmax_s"])  # an SVD's may be the later one
        reach = find_reach(found["significance"], latest_s, is_tissue, mask, slice_axis)
        maps = _within_reach(maps, reach)
    shaped = {name: values.reshape(shape) for name, values in maps.items()}
    return BolusMaps(**shaped, checks=announced(*checks))


def _normalised(
    aif: np.ndarray | ArterialInput, times_s: np.ndarray
) -> tuple[ArterialInput, float]:
    """The input with a peak of one, and its peak."""
    if isinstance(aif, ArterialInput):
        times_s, aif = aif.times_s, aif.concentration
    if aif.shape != times_s.shape or len(aif) < 2:
        raise InputError(
            f"The arterial input has the shape {aif.shape}, for {len(times_s)} times. Give one "
            "value for each of at least 2 times."
        )
    if not np.isfinite(aif).all():
        raise InputError("The arterial input holds NaN or infinite values. Give another.")
    if aif.sum() <= 0:
        raise InputError(
            "The arterial input holds no bolus: on average, its concentration is not above the "
            "baseline. It is no artery's, or of the wrong sign. Check --signal, and give an artery "
            "with --aif."
        )
    return ArterialInput(times_s, aif / aif.max()), float(aif.max())


def _pooled(
    curves: np.ndarray,
    offsets_s: np.ndarray,
    mask: np.ndarray,
    slice_axis: int,
    is_tissue: np.ndarray,
    voxel_size_mm: np.ndarray | None,
    width_mm: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The curves and their slices' times. They are pooled widely only if they stay noisy."""
    pooled = pooled_curves(curves, mask, slice_axis, is_tissue)
    if voxel_size_mm is None or not width_mm or not is_noisy(pooled):
        return pooled, offsets_s
    across_mm = np.max(np.multiply(mask[bounding_box(mask)].shape, voxel_size_mm))
    width_voxels = min(width_mm, _WIDEST_POOLING * across_mm) / np.asarray(voxel_size_mm)
    return widely_pooled_curves(curves, offsets_s, mask, slice_axis, is_tissue, width_voxels)


def _within_reach(maps: dict[str, np.ndarray], reach: Reach) -> dict[str, np.ndarray]:
    maps = maps | {"tmax_s": np.where(reach.starved, reach.around_s, maps["tmax_s"])}
    times = {name: values * reach.timed for name, values in maps.items() if name.endswith("_s")}
    return maps | times | {"timed": reach.timed}


def _even_times_s(times_s: np.ndarray) -> np.ndarray:
    """Over the same span, as close together as the closest frames are."""
    gaps_s = np.diff(times_s)
    if np.allclose(gaps_s, gaps_s[0]):
        return times_s
    count = min(round(np.ptp(times_s) / gaps_s.min()) + 1, _MOST_EVEN_FRAMES)
    return np.linspace(times_s[0], times_s[-1], count)


def _in_clinical_units(found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    cbv = 100 * found["volume"]
    cbf = 60 * cbv / found["mtt_s"]
    maps = {
        "cbf_ml_100ml_min": cbf,
        "cbv_ml_100ml": cbv,
        "cbf_sd_ml_100ml_min": cbf * found["flow_spread"],
        "cbv_sd_ml_100ml": cbv * found["volume_spread"],
        "mtt_sd_s": found["mtt_s"] * found["mtt_spread"],
        "tmax_s": np.maximum(found["tmax_s"], 0),
        **{name: found[name] for name in ("mtt_s", "ttp_s", "delay_s", "tmax_sd_s")},
    }
    # Where no tracer comes at all, the times would be the prior's.
    return {name: values * (cbv > 0) for name, values in maps.items()}
