"""Whether the search holds on parts of the measured runs, and names a wrong order of the slices."""

import dataclasses
from collections.abc import Iterator
from typing import get_args

import numpy as np
from scipy import signal

from experiments.benchmarks.harness import Bench, Measurement
from jmr import io, pulse
from jmr.io.acquisition.timing import slice_times_s
from jmr.numerics.solution import silent
from jmr.pulse.gating import as_run, choose_gate
from jmr.settings.pulse import SliceOrder

_RUNS: dict[str, tuple[SliceOrder, int]] = {
    "epi_forrest_156": ("ascending", 0),
    "epi_ge_139": ("interleaved", 2),
}
"""Each run's order of slices, and its frames that are not in steady state."""
_FRAME_S = 2.0


def _read(bench: Bench, name: str) -> tuple[np.ndarray, pulse.EpiAcquisition]:
    image, (order, dummies) = io.read_series(bench.data(f"pulse/{name}/bold.nii.gz")), _RUNS[name]
    slices_s = slice_times_s(order, image.grid.shape[2], _FRAME_S)
    acquisition = pulse.EpiAcquisition(image.grid.voxel_size_mm, _FRAME_S, slices_s)
    return image.data[..., dummies:], acquisition


def other_hemisphere(bench: Bench) -> Iterator[Measurement]:
    """By one unit sine, within the head, with a gap between the hemispheres."""
    series, acquisition = _read(bench, "epi_forrest_156")
    mean, across = series.mean(axis=-1), np.indices(series.shape[:3])[0]
    head = mean > 0.15 * np.quantile(mean, 0.98)
    heard, judged = head & (across < 38), head & (across > 42)
    high_pass = signal.butter(2, 0.04, "high", fs=1 / _FRAME_S, output="sos")
    change = signal.sosfiltfilt(high_pass, series[judged])

    def followers(mask: np.ndarray) -> int:
        found = pulse.find_heartbeat(series, acquisition, mask=mask)
        assert found is not None
        along = np.mean(change * np.exp(1j * found.phase_rad[np.nonzero(judged)[2]]), axis=1)
        return int(np.sum(2 * np.abs(along) ** 2 > 0.15 * np.mean(change**2, axis=1)))

    detail = f"{followers(judged)} if it is found in those very voxels"
    what = "voxels that follow the other hemisphere's heartbeat"
    yield Measurement(what, followers(heard), "", at_least=5000, detail=detail)


def parts(bench: Bench) -> Iterator[Measurement]:
    """A part counts if its heartbeat locks to the whole run's by 0.9."""
    for name in _RUNS:
        series, acquisition = _read(bench, name)
        whole = pulse.find_heartbeat(series, acquisition)
        assert whole is not None
        places = zip(np.indices(series.shape[:3]), series.shape, strict=False)
        sides = [place >= length // 2 for place, length in places]
        later = np.arange(series.shape[3]) >= series.shape[3] // 2
        everywhere, always = np.ones(series.shape[:3], bool), np.ones_like(later)
        cuts = [(side == upper, always) for side in sides for upper in (False, True)]
        cuts += [(everywhere, later), (everywhere, ~later)]
        lockings = []
        for mask, frames in cuts[:1] if bench.quick else cuts:
            found = pulse.find_heartbeat(series[..., frames], acquisition, mask=mask)
            apart = None if found is None else found.phase_rad - whole.phase_rad[:, frames]
            lockings.append(0.0 if apart is None else abs(np.exp(1j * apart).mean()))
        yield Measurement(
            f"{name}: halves in space or time, of {len(lockings)}, that give its heartbeat",
            sum(locking >= 0.9 for locking in lockings),
            "",
            detail=" ".join(f"{locking:.2f}" for locking in lockings),
        )


def slice_orders(bench: Bench) -> Iterator[Measurement]:
    """Each run is given every common order. Only its own may pass, and the others must name it."""
    orders: list[SliceOrder] = [order for order in get_args(SliceOrder) if order != "simultaneous"]
    for name, (true, _) in _RUNS.items():
        (series, acquisition), wrong = _read(bench, name), []
        for order in orders[:1] if bench.quick else orders:
            slices_s = slice_times_s(order, series.shape[2], _FRAME_S)
            stated = dataclasses.replace(acquisition, slice_times_s=slices_s)
            run = as_run(series, stated, np.ones(series.shape[:3], bool), None)
            check = choose_gate(run, None, progress=silent).checks[0]
            is_right = check.passed if order == true else f"order {true} explains" in check.message
            wrong += [order] * (not is_right)
        what = f"{name}: stated orders that are judged wrongly"
        yield Measurement(what, len(wrong), "", at_most=0, detail=", ".join(wrong))


COMPARISONS = [other_hemisphere, parts, slice_orders]
