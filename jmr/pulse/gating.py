"""The heartbeat that gates a fit: a recording's, or else the one in the images."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.heart.checks import agreement_check, alias_check, recording_check
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.recording import PulseRecording, recorded_heartbeat
from jmr.pulse.selfgating.search import Run, search_heartbeat
from jmr.pulse.selfgating.timing import following_check, slice_order_checks
from jmr.scan.checks import Check


class Gate(NamedTuple):
    heartbeat: Heartbeat | None
    checks: tuple[Check, ...]
    """Without a heartbeat, one that failed may say why there is none."""


def as_run(
    series: Float[np.ndarray, "x y z frame"],
    acquisition: EpiAcquisition,
    mask: Bool[np.ndarray, "x y z"],
    usable: np.ndarray | None,
) -> Run:
    clock = Clock.of(acquisition, series.shape[3])
    shape = clock.times_s.shape
    usable = np.ones(shape, bool) if usable is None else np.asarray(usable)
    if usable.dtype != bool or usable.shape not in (shape, shape[1:]):
        raise InputError(
            f"`usable` must be True or False for each of the {shape[1]} frames, or have the shape "
            f"{shape}. It holds {usable.dtype} in the shape {usable.shape}."
        )
    if not np.broadcast_to(usable, shape).any(axis=1).all():
        raise InputError("`usable` leaves a slice with no frame. Crop that slice instead.")
    slices, mask = (np.moveaxis(own, acquisition.slice_axis, 0) for own in (series, mask))
    return Run(slices, mask, np.broadcast_to(usable, shape).copy(), clock)


def choose_gate(
    run: Run,
    recording: PulseRecording | None,
    *,
    found: Heartbeat | None = None,
    near_bpm: float | None = None,
    compare: bool = True,
    progress: Progress,
) -> Gate:
    """`found` saves the search. With `compare`, the stated times are checked against the images."""
    if found is not None:
        found.require_shape(run.known.shape)
        run = replace(run, known=run.known & found.known)
    recorded = None if recording is None else recorded_heartbeat(recording, run.clock, run.known)
    if found is None and (compare or recorded is None):
        found = search_heartbeat(run, near_bpm if recorded is None else None, progress)

    checks = []
    if compare:
        shown = found or recorded
        checks += slice_order_checks(run, None if shown is None else shown.phase_rad)
    if recording is not None and recorded is not None:
        checks.append(recording_check(recorded, run.known))
        if found is not None:
            checks.append(agreement_check(recording, found))
        elif compare:
            checks.append(following_check(run, recording))
    elif found is not None:
        checks.append(alias_check(found))
    used = recorded or found
    return Gate(used and replace(used, known=used.known & run.known), tuple(checks))
