"""The conventional analysis of `jmr perfusion`: slice times, the arterial input, and the maps."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jmr import io, perfusion
from jmr.commands.perfusion.frames import Frames, Mask
from jmr.commands.perfusion.motion import thickest_axis
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.errors import InputError
from jmr.io.acquisition.curves import Curve
from jmr.io.acquisition.timing import states_slice_timing
from jmr.perfusion.bolus.checks import motion_check
from jmr.perfusion.sampling import at_common_times, resampled, slices_by_time
from jmr.scan.checks import Check, announced
from jmr.scan.voxels import unmask

_TISSUE_SAMPLE = 5000


@dataclass(frozen=True, kw_only=True)
class Bolus:
    """The maps of the voxels in the tracer's mask, and the input behind them."""

    maps: perfusion.BolusMaps
    regions: perfusion.StrokeRegions
    aif: perfusion.ArterialInput
    arteries: Mask | None
    """None if the input came as a curve."""
    blood_share: float
    """Of the arterial voxels' signal. Below one, the input was corrected for the rest."""
    in_blood: bool
    timed_slices: bool
    checks: tuple[Check, ...]


def analyse_bolus(frames: Frames, tracer: perfusion.Tracer, options: PerfusionOptions) -> Bolus:
    image, times_s, artery = frames.image, frames.times_s, frames.artery
    offsets_s, slice_axis = _slice_offsets_s(frames.stored, times_s, options)
    curves, own_offsets_s = tracer.concentration[tracer.mask], offsets_s[tracer.mask]
    unmixes = tracer.signal == "dsc" and options.partial_volume == "correct"
    if isinstance(artery, Curve):
        arteries, aif, unmixes = None, _input_from(artery, times_s, tracer), False
    elif artery is not None:
        arteries, aif = artery, _input_within(artery, image, times_s, offsets_s, tracer)
    else:
        found = _found_arteries(curves, own_offsets_s, frames, tracer.mask, options)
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
        voxel_size_mm=image.grid.voxel_size_mm,
        baseline=None if tracer.signal == "concentration" else tracer.anatomy[tracer.mask],
    )
    # The scan's first frame may have been left out.
    maps = replace(maps, ttp_s=maps.ttp_s + times_s[0] * (maps.ttp_s > 0))
    regions = perfusion.stroke_regions(maps, options)
    in_blood = artery is not None or tracer.is_in_blood(times_s)
    checks = []
    if tracer.signal == "concentration":
        checks = [_passage_check(in_blood)]
    elif options.motion == "ignore":
        checks = [motion_check(image.data, tracer, image.grid.voxel_size_mm)]
    return Bolus(
        maps=maps,
        regions=regions,
        aif=aif,
        arteries=arteries,
        blood_share=blood_share,
        in_blood=in_blood,
        timed_slices=bool(offsets_s.any()),
        checks=maps.checks + regions.checks + announced(*checks),
    )


def _found_arteries(
    curves: np.ndarray, offsets_s: np.ndarray, frames: Frames, mask: Mask, options: PerfusionOptions
) -> np.ndarray:
    """A vessel that moves out of the scan has a curve that was partly filled in."""
    measured = np.ones(len(curves), bool) if frames.in_scan is None else frames.in_scan[mask]
    voxels = np.flatnonzero(measured | ~measured.any())
    found = perfusion.find_arteries(
        curves[voxels], frames.times_s, offsets_s=offsets_s[voxels], tail=options.artery_tail
    )
    return np.isin(np.arange(len(curves)), voxels[found])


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
    timed = [axis for axis in range(3) if np.ptp(upright.data, axis=axis).any()]
    return upright.data[..., 0], timed[0] if timed else thickest_axis(upright.grid)


def _passage_check(in_blood: bool) -> Check:
    return Check.of(
        "bolus_passage",
        in_blood,
        None,
        f"The tracer {'passes' if in_blood else 'does not pass'} like a bolus in the blood.",
        "It has not halved a minute after its peak, so CBF, CBV, MTT and Tmax mean little.",
    )
