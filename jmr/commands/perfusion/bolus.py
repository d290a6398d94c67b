"""The conventional analysis of `jmr perfusion`: slice times, the arterial input, and the maps."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jmr import io, perfusion
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.errors import InputError
from jmr.io.acquisition.curves import Curve, read_curve
from jmr.io.acquisition.timing import states_slice_timing
from jmr.io.files import is_image
from jmr.perfusion.bolus.checks import motion_check
from jmr.perfusion.sampling import at_common_times, resampled, slices_by_time
from jmr.scan.checks import Check, announced
from jmr.scan.voxels import unmask

_TISSUE_SAMPLE = 5000
Mask = Bool[np.ndarray, "x y z"]


@dataclass(frozen=True, kw_only=True)
class Bolus:
    """The maps of the voxels in the tracer's mask, and the input behind them."""

    maps: perfusion.BolusMaps
    aif: perfusion.ArterialInput
    arteries: Mask | None
    """None if the input came as a curve."""
    blood_share: float
    """Of the arterial voxels' signal. Below one, the input was corrected for the rest."""
    in_blood: bool
    timed_slices: bool
    checks: tuple[Check, ...]


def read_artery(path: Path, series: io.FrameSeries, grid: io.Grid, frames: slice) -> Mask | Curve:
    """A mask on `grid`, or a curve whose times count from the first of the chosen frames."""
    if is_image(path):
        return io.read_mask(path, grid)
    curve = read_curve(path, series, frames)
    own_s = curve.times_s - series.times_s[frames][0]
    is_per_frame = np.array_equal(curve.times_s, series.times_s)
    kept = frames if is_per_frame else slice(None)
    return replace(curve, times_s=own_s[kept], values=curve.values[kept])


def analyse_bolus(
    image: io.Image,
    stored: io.Image,
    times_s: Float[np.ndarray, " frame"],
    tracer: perfusion.Tracer,
    artery: Mask | Curve | None,
    options: PerfusionOptions,
) -> Bolus:
    """`image` has the chosen frames, upright; `stored` is the scan in its file's order of axes."""
    offsets_s, slice_axis = _slice_offsets_s(stored, times_s, options)
    curves, own_offsets_s = tracer.concentration[tracer.mask], offsets_s[tracer.mask]
    unmixes = tracer.signal == "dsc" and options.partial_volume == "correct"
    if isinstance(artery, Curve):
        arteries, aif, unmixes = None, _input_from(artery, times_s, tracer), False
    elif artery is not None:
        arteries, aif = artery, _input_within(artery, image, times_s, offsets_s, tracer)
    else:
        found = perfusion.find_arteries(curves, times_s, offsets_s=own_offsets_s)
        arteries = unmask(found, tracer.mask) > 0
        aif = perfusion.mean_input(
            curves[found], times_s, offsets_s=own_offsets_s[found], in_signal=unmixes
        )
    blood_share = 1.0
    if unmixes:
        sample = slice(None, None, len(curves) // _TISSUE_SAMPLE + 1)
        tissue = at_common_times(curves[sample], times_s, own_offsets_s[sample], times_s)
        aif, blood_share = perfusion.unmixed_input(aif, tissue)

    maps = perfusion.bolus_maps(
        curves,
        aif,
        times_s,
        options,
        offsets_s=own_offsets_s,
        mask=tracer.mask,
        slice_axis=slice_axis,
    )
    in_blood = artery is not None or tracer.is_in_blood(times_s)
    checks = [_passage_check(in_blood)]
    if tracer.signal != "concentration":
        checks = [motion_check(image.data, tracer, image.grid.voxel_size_mm)]
    return Bolus(
        maps=maps,
        aif=aif,
        arteries=arteries,
        blood_share=blood_share,
        in_blood=in_blood,
        timed_slices=bool(offsets_s.any()),
        checks=maps.checks + announced(*checks),
    )


def _input_from(
    curve: Curve, times_s: np.ndarray, tracer: perfusion.Tracer
) -> perfusion.ArterialInput:
    if curve.is_concentration:
        return perfusion.ArterialInput(curve.times_s, curve.values)
    return perfusion.ArterialInput(
        curve.times_s, tracer.converted_at(curve.values, curve.times_s, times_s)
    )


def _input_within(
    arteries: Mask,
    image: io.Image,
    times_s: np.ndarray,
    offsets_s: np.ndarray,
    tracer: perfusion.Tracer,
) -> perfusion.ArterialInput:
    """The signal is averaged first, since single voxels of an artery may go dark."""
    signals = image.data[arteries].astype(float)
    if not np.isfinite(signals).all():
        raise InputError("The series holds NaN within the mask of --aif. Leave those voxels out.")
    slices = slices_by_time(offsets_s[arteries])
    curves = [
        resampled(tracer.converted(signals[voxels].mean(axis=0)), times_s + offset_s, times_s)
        for offset_s, voxels in slices
    ]
    counts = [len(voxels) for _, voxels in slices]
    return perfusion.ArterialInput(times_s, np.average(curves, axis=0, weights=counts))


def _slice_offsets_s(
    stored: io.Image, times_s: np.ndarray, options: PerfusionOptions
) -> tuple[Float[np.ndarray, "x y z"], int]:
    """Each upright voxel's time within its frame, and the upright axis that counts the slices."""
    offsets_s = np.zeros((*stored.grid.shape, 1))
    given = options.slice_order
    if given != "simultaneous" and (given or options.multiband != 1 or states_slice_timing(stored)):
        timing = io.read_slice_timing(
            stored, float(np.diff(times_s).min()), given, options.multiband
        )
        np.moveaxis(offsets_s, timing.axis, -1)[:] = timing.times_s
    upright = io.upright(replace(stored, data=offsets_s))
    varies = [np.ptp(upright.data, axis=axis).any() for axis in range(3)]
    thickness = np.where(
        np.array(upright.grid.shape) == 1, np.inf, upright.grid.voxel_size_mm.round(3)
    )
    return upright.data[..., 0], max(range(3), key=lambda a: (varies[a], thickness[a], a))


def _passage_check(in_blood: bool) -> Check:
    return Check.of(
        "bolus_passage",
        in_blood,
        None,
        f"The tracer {'passes' if in_blood else 'does not pass'} like a bolus in the blood.",
        "It has not halved a minute after its peak, so CBF, CBV, MTT and Tmax mean little.",
    )
