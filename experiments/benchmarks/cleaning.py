"""What --clean removes from voxels that the search did not see, and what activation it keeps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from experiments.benchmarks.harness import Bench, Measurement
from jmr import io, pulse
from jmr.pulse.regressors import frame_regressors, slice_regressors
from jmr.settings.pulse import SliceOrder

_FORREST = "epi_forrest_156"
_RUNS: dict[str, tuple[SliceOrder | None, int]] = {
    _FORREST: (None, 0),
    "epi_ge_139": ("interleaved", 2),
}
"""Each one's slice order, if no file gives it, and its first frame in the steady state."""
_SHIFT_FRAMES = 40  # far longer than a heart keeps its phase
_MIDLINE_VOXELS = 2  # on each side of it, where a vessel may lie in both hemispheres
_SLOW_PERIODS_S, _FAST_PERIODS_S = (10, 15, 20, 30, 60), (8, 6)
_BLOCKS_S = (10, 15, 30)
_STEP_S = 0.1


@dataclass(frozen=True)
class _Run:
    name: str
    series: np.ndarray
    acquisition: pulse.EpiAcquisition

    @property
    def head(self) -> np.ndarray:
        mean = self.series.mean(axis=-1)
        return mean > 0.15 * np.quantile(mean, 0.98)

    def side(self, sign: int) -> np.ndarray:
        across = np.indices(self.series.shape[:3])[0] - (len(self.series) - 1) / 2
        return sign * across > _MIDLINE_VOXELS

    def heartbeat(self, mask: np.ndarray | None = None) -> pulse.Heartbeat | None:
        return pulse.find_heartbeat(self.series, self.acquisition, mask=mask)

    def cleaned(self, heartbeat: pulse.Heartbeat) -> np.ndarray:
        return pulse.remove_pulse(self.series, self.acquisition, heartbeat).series

    def removed_percent(self, cleaned: np.ndarray, voxels: np.ndarray) -> float:
        """Of the variance from frame to frame."""
        after, before = (np.diff(own[voxels]).var(dtype=float) for own in (cleaned, self.series))
        return float(100 * (1 - after / before))

    def gain_and_control(self, heartbeat: pulse.Heartbeat, voxels: np.ndarray) -> list[float]:
        """A shifted phase has the heartbeat's spectrum, so it shows what a fit takes by chance."""
        shifted = _with_phase(heartbeat, np.roll(heartbeat.gating_rad, _SHIFT_FRAMES, axis=1))
        return [self.removed_percent(self.cleaned(own), voxels) for own in (heartbeat, shifted)]


def _run(bench: Bench, name: str) -> _Run:
    order, first = _RUNS[name]
    image = io.read_series(bench.data(f"pulse/{name}/bold.nii.gz"))
    frame_time_s = io.read_frame_time_s(image)
    slices_s = io.read_slice_timing(image, frame_time_s, order).times_s
    acquisition = pulse.EpiAcquisition(image.grid.voxel_size_mm, frame_time_s, slices_s)
    return _Run(name, image.data[..., first:], acquisition)


def _runs(bench: Bench) -> Iterator[_Run]:
    return (_run(bench, name) for name in list(_RUNS)[-1 if bench.quick else 0 :])


def _with_phase(heartbeat: pulse.Heartbeat, phase_rad: np.ndarray) -> pulse.Heartbeat:
    return replace(heartbeat, phase_rad=phase_rad, held_out_rad=None)


def unseen_voxels(bench: Bench) -> Iterator[Measurement]:
    for run in _runs(bench):
        whole = run.heartbeat()
        assert whole is not None
        for number, sign in enumerate((-1, 1), start=1):
            found, judged = run.heartbeat(run.side(sign)), run.side(-sign) & run.head
            name = f"{run.name}: variance removed beyond hemisphere {number}"
            if found is None:
                yield Measurement(name, 0, "%", at_least=1, detail="no heartbeat was found")
                continue
            gain, control = run.gain_and_control(found, judged)
            seen = run.removed_percent(run.cleaned(whole), judged)
            yield Measurement(
                name,
                gain,
                "%",
                at_least=3 * control,
                detail=f"{control:.1f} with a shifted phase; {seen:.1f} if the search sees both",
            )
        yield Measurement(
            f"{run.name}: first harmonic that regressors.tsv holds",
            100 * _share_in_frame_regressors(whole),
            "%",
        )


def _share_in_frame_regressors(heartbeat: pulse.Heartbeat) -> float:
    waves = slice_regressors(heartbeat)[..., :2]
    basis = np.linalg.qr(frame_regressors(heartbeat))[0]
    return float(np.square(basis.T @ waves).sum() / np.square(waves).sum())


def happy(bench: Bench) -> Iterator[Measurement]:
    """happy sees both hemispheres, since it loses the heartbeat when it is held to one."""
    run, scan = _run(bench, _FORREST), bench.data(f"pulse/{_FORREST}/bold.nii.gz")
    options = ("--skipdlfilter", "--noprogressbar", "--temporalregression")
    root = bench.scratch / "happy"
    bench.process("happy", scan, scan.with_name("bold.json"), root, *options)
    theirs, bins, processed = (
        io.read_image(f"{root}_desc-{name}.nii.gz").data
        for name in ("cardfilterCleaned_bold", "phaseindices_info", "processvoxels_mask")
    )
    found, judged = run.heartbeat(run.side(-1)), run.side(1) & (processed[..., 0] > 0)
    assert found is not None
    their_phase = 2 * np.pi * bins.max(axis=(0, 1)) / (bins.max() + 1)
    heartbeats = {"jmr": found, "jmr with happy's phase": _with_phase(found, their_phase)}
    for name, heartbeat in heartbeats.items():
        gain, control = run.gain_and_control(heartbeat, judged)
        detail = f"{control:.1f} with a shifted phase"
        yield Measurement(f"variance removed by {name}", gain, "%", detail=detail)
    yield Measurement("variance removed by happy", run.removed_percent(theirs, judged), "%")


def activation(bench: Bench) -> Iterator[Measurement]:
    """Every voxel follows the task by 1 % of its mean, and the heartbeat is found anew."""
    for run in _runs(bench):
        found = run.heartbeat()
        assert found is not None
        plain, head, times_s = run.cleaned(found), run.head, found.times_s
        tasks = _tasks(times_s, found.rate_bpm / 60, float(np.diff(times_s[0, :2])[0]))
        for name, (course, is_slow) in list(tasks.items())[: 1 if bench.quick else None]:
            added = 0.01 * run.series.mean(axis=-1, keepdims=True) * course.astype(np.float32)
            active = replace(run, series=run.series + added)
            kept, kept_anew = (
                0.0 if own is None else _kept_percent(active.cleaned(own) - plain, added, head)
                for own in (found, active.heartbeat())
            )
            detail = f"{kept:.1f} with the heartbeat of the plain run"
            detail += "" if kept_anew else "; none was found in the active one"
            at_least = 95 if is_slow else None
            yield Measurement(f"{run.name}: {name}", kept_anew, "%", at_least, detail=detail)


def _kept_percent(left: np.ndarray, added: np.ndarray, voxels: np.ndarray) -> float:
    return 100 * float(np.sum(left[voxels] * added[voxels]) / np.sum(added[voxels] ** 2))


def _tasks(
    times_s: np.ndarray, heart_hz: float, frame_time_s: float
) -> dict[str, tuple[np.ndarray, bool]]:
    """Each task's course about its mean, with a peak of 1, and whether it counts as slow."""
    beats = heart_hz * frame_time_s
    alias_s = frame_time_s / abs(beats - round(beats))
    periods_s = {f"sine at the alias, {alias_s:.1f} s": alias_s}
    periods_s |= {f"sine of {own} s": own for own in (*_SLOW_PERIODS_S, *_FAST_PERIODS_S)}
    tasks = {
        name: (np.sin(2 * np.pi * times_s / period_s), period_s >= min(_SLOW_PERIODS_S))
        for name, period_s in periods_s.items()
    }
    fine_s = np.arange(0, times_s.max() + 1, _STEP_S)
    stimuli = {f"blocks of {own} s": fine_s // own % 2 for own in _BLOCKS_S}
    stimuli["an event every 4 s, at random"] = np.random.default_rng(0).poisson(
        _STEP_S / 4, len(fine_s)
    )
    response = stats.gamma.pdf(fine_s, 6) - stats.gamma.pdf(fine_s, 16) / 6  # SPM's canonical one
    for name, stimulus in stimuli.items():
        course = np.interp(times_s, fine_s, np.convolve(stimulus, response)[: len(fine_s)])
        course -= course.mean(axis=1, keepdims=True)
        tasks[name] = (course / abs(course).max(), True)
    return tasks


COMPARISONS = [unseen_voxels, happy, activation]
