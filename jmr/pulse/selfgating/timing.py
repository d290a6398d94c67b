"""Whether the images bear out the stated times: the order of the slices, and a recording's."""

from dataclasses import replace
from typing import get_args

import numpy as np

from jmr.numerics.compute.batching import map_threads
from jmr.pulse.heart.checks import LONGEST_LAG_S, SHIFTS_S, start_time_advice
from jmr.pulse.heart.clock import Clock, Phase
from jmr.pulse.heart.recording import PulseRecording, beat_count, beat_times_s
from jmr.pulse.selfgating.search import LEAST_EVIDENCE, Run, likeliest, rhythms, settled
from jmr.pulse.selfgating.tracking import THOROUGH, follow
from jmr.scan.checks import Check
from jmr.settings.pulse import SliceOrder, shots_in_turn

_CLEARLY_BETTER = 1.02  # times the evidence; the slices' noise is shared, so a fixed gain is cheap
_CLEARLY_LATER = 1.2  # times the evidence, since a beat's lag to the finger is not constant
_FALSE_ALARM = 1e-3  # the chance that any voxel follows a recording by luck, at any shift


def slice_order_checks(run: Run, phase: Phase | None) -> tuple[Check, ...]:
    """The heart is unsteady, so its phase is smooth only in the true order of the slices.

    Without a heartbeat's `phase`, the likeliest rhythm is taken: a wrong order hides its rate.
    """
    orders = _common_orders(run.clock)
    if not (run.can_gate_itself and orders):
        return ()
    if phase is not None:
        courses = run.voxels.following_courses(run.voxels.scores(phase))
    elif first := next(rhythms(run), None):
        phase, courses = settled(run, *first)
    else:
        return ()

    timeline = run.clock.in_order(run.clock.times_s), run.clock.in_order(phase)

    def evidence(clock: Clock, afresh: bool = False) -> float:
        start = np.interp(clock.times_s, *timeline)
        start = likeliest(courses, clock, [start]).phase if afresh else start
        return follow(courses, clock, start, THOROUGH).evidence

    stated, *rivals = map_threads(evidence, [run.clock, *orders.values()])
    if max(rivals) <= _CLEARLY_BETTER * max(stated, 0) + LEAST_EVIDENCE:
        finding = "No other common slice order explains the images clearly better."
        return (Check.of("slice_order", True, max(rivals) - stated, finding, ""),)
    # The phase from a badly wrong order may favour one that is only less wrong.
    best, order = max((evidence(clock, afresh=True), name) for name, clock in orders.items())
    bands = len(run.clock.shots) // int(run.clock.shots.max() + 1)
    flags = f"--slice-order {order}" + f" --multiband {bands}" * (bands > 1)
    finding = f"The slice order {order} explains the images clearly better than the stated one."
    advice = f"A wrong order shifts the delays between slices. Check the protocol, or give {flags}."
    return (Check.of("slice_order", False, best - stated, finding, advice),)


def _common_orders(clock: Clock) -> dict[str, Clock]:
    """The same times, dealt out to the slices in each other common order."""
    times_s = clock.slice_times_s[np.unique(clock.shots, return_index=True)[1]]
    bands, rest = divmod(len(clock.shots), len(times_s))
    names: list[SliceOrder] = [own for own in get_args(SliceOrder) if own != "simultaneous"]
    turns = {own: np.tile(np.argsort(shots_in_turn(own, len(times_s))), bands) for own in names}
    return {
        name: replace(clock, slice_times_s=times_s[own])
        for name, own in turns.items()
        if not rest and (own != clock.shots).any()
    }


def following_check(run: Run, recording: PulseRecording) -> Check:
    """A recording against the voxels themselves, for images that show no heartbeat unaided."""
    beats_s, frames = beat_times_s(recording), run.known.shape[1]
    voxels = max(np.count_nonzero(run.voxels.restlessness), 1)
    by_luck = 2 * np.log(voxels * len(SHIFTS_S) / _FALSE_ALARM)

    def evidence(shift_s: float) -> float:
        """Twice the log likelihood ratio, as far as it exceeds luck in each voxel."""
        scores = run.voxels.scores(2 * np.pi * beat_count(beats_s + shift_s, run.clock.times_s))
        ratios = frames * np.log1p(np.abs(scores) ** 2 / frames)
        return float(np.maximum(ratios - by_luck, 0).sum())

    shifted = np.array(list(map_threads(evidence, SHIFTS_S.tolist())))
    near = shifted[np.abs(SHIFTS_S) <= LONGEST_LAG_S].max()
    if shifted.max() > _CLEARLY_LATER * near + LEAST_EVIDENCE:
        advice = f"They would follow it better {start_time_advice(SHIFTS_S[shifted.argmax()])}"
        return Check.of("agreement", False, None, "The images and the recording differ.", advice)
    if near > 0:
        finding = "Voxels follow the recording, and no other StartTime suits them clearly better."
        return Check.of("agreement", True, None, finding, "")
    advice = "Check its SamplingFrequency and StartTime, and that it belongs to this scan."
    return Check.of("agreement", False, None, "No voxel clearly follows the recording.", advice)
