"""From a DSC or CT series to concentration, and when the bolus comes and goes."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.errors import InputError, warn
from jmr.scan.foreground import foreground, largest_part
from jmr.scan.voxels import usable_voxels
from jmr.settings.base import option_name
from jmr.settings.perfusion import BolusSettings, Signal

_BRAIN_HOUNSFIELD = (0, 100)
_PASSAGE_S = 60.0  # after its peak, a bolus in the blood has halved well within this
_FALL = 0.1  # of the total's rise; less is not a bolus that has passed


@dataclass(frozen=True, kw_only=True)
class Tracer:
    """A concentration series, zero outside `mask`. Frame numbers count in the original series."""

    concentration: Float[np.ndarray, "x y z frame"]
    mask: Bool[np.ndarray, "x y z"]
    anatomy: Float[np.ndarray, "x y z"]
    """The baseline image or, if there is none, the mean concentration."""
    signal: Signal
    dummy_frames: int
    baseline_frames: int
    arrival: int | None
    """None if no bolus rises and falls."""
    start: int
    """Where a transport fit without local arrival should start."""

    def converted(self, curve: Float[np.ndarray, " frame"]) -> Float[np.ndarray, " frame"]:
        """A curve of the series' own kind, such as an artery's, as concentration."""
        if self.signal == "dsc" and curve[self.dummy_frames :].min() <= 0:
            raise InputError(
                "The arterial curve must be DSC signal like the scan, but is not above 0."
            )
        return _concentration(curve, self.signal, self.dummy_frames, self.baseline_frames)

    def converted_at(
        self, curve: Float[np.ndarray, " sample"], own_s: np.ndarray, frames_s: np.ndarray
    ) -> Float[np.ndarray, " sample"]:
        """The same for a curve with its own times, whose baseline lies where the series' does."""
        first = self.dummy_frames
        ends_s = frames_s[[first, first + self.baseline_frames]] - np.diff(frames_s).min() / 2
        dummies, after_baseline = np.searchsorted(own_s, ends_s).tolist()
        if after_baseline == dummies and self.signal != "concentration":
            raise InputError(
                f"The arterial curve has no value in the baseline, before {ends_s[1]:g} s. "
                "Start it earlier, or give concentrations under the header 'concentration'."
            )
        own = replace(self, dummy_frames=dummies, baseline_frames=after_baseline - dummies)
        return own.converted(curve)

    def is_in_blood(self, times_s: Float[np.ndarray, " frame"]) -> bool:
        """Whether a bolus passes as it does through vessels, and not as one that seeps away."""
        if self.arrival is None or self.signal != "concentration":
            return self.arrival is not None
        total = self.concentration.sum(axis=(0, 1, 2), dtype=np.float64)
        since_peak_s = times_s - times_s[total.argmax()]
        soon_after = (since_peak_s >= 0) & (since_peak_s <= _PASSAGE_S)
        return bool(total[soon_after].min() < (total[: self.arrival].mean() + total.max()) / 2)


def prepare_tracer(
    series: np.ndarray,
    signal: Signal,
    settings: BolusSettings | None = None,
    *,
    mask: np.ndarray | None = None,
) -> Tracer:
    """C = −ln(S/S₀) for DSC and S − S₀ for CT, with S₀ the mean over the baseline.

    `series` is (x, y, z, frame). Without a `mask`, the brain is found.
    """
    settings = settings or BolusSettings()
    mask = usable_voxels(
        series, tissue_of(series, signal) if mask is None else mask, need_signal=False
    )
    mean = series[mask].mean(axis=0, dtype=np.float64)
    for name in ("dummy_frames", "arrival", "start"):
        if (getattr(settings, name) or 0) > len(mean) - 2:
            raise InputError(
                f"'{option_name(name)}' leaves fewer than 2 of the {len(mean)} frames."
            )
    dummies, arrival = _timing(mean, signal, settings)
    baseline = 0 if arrival is None else settings.baseline or arrival - dummies
    if arrival is not None and not 0 < baseline <= arrival - dummies and signal != "concentration":
        raise InputError(
            f"The bolus arrives at frame {arrival}, which leaves {max(arrival - dummies, 0)} "
            f"baseline frames after {dummies} dummy frames. Check --dummy-frames, --baseline and "
            "--arrival."
        )
    if signal == "dsc" and (dark := mask & (series[..., dummies:].min(axis=-1) <= 0)).any():
        mask = np.logical_and(mask, ~dark)
        if not np.any(mask):
            raise InputError("Every voxel reaches zero, so it has no logarithm. Check --signal.")
        warn(f"{np.count_nonzero(dark)} voxels in the mask reach zero or less, and were left out.")

    concentration = np.zeros(series.shape, np.float32)
    concentration[mask] = _concentration(series[mask], signal, dummies, baseline)
    total = concentration.sum(axis=(0, 1, 2), dtype=np.float64)
    falls = np.max(total) - total[np.argmax(total) :].min() > _FALL * np.ptp(total)
    start = int(np.argmax(total)) if arrival is not None and falls else dummies
    anatomy = series[..., dummies : dummies + baseline] if signal != "concentration" else series
    return Tracer(
        concentration=concentration,
        mask=mask,
        anatomy=np.where(mask, np.nan_to_num(anatomy).mean(axis=-1), 0).astype(np.float32),
        signal=signal,
        dummy_frames=dummies,
        baseline_frames=baseline,
        arrival=arrival if falls else None,
        start=start if settings.start is None else max(settings.start, dummies),
    )


def _concentration(values: np.ndarray, signal: Signal, dummies: int, baseline: int) -> np.ndarray:
    steady = values[..., dummies:].astype(np.float32)
    if signal != "concentration":
        before = steady[..., :baseline].mean(axis=-1, keepdims=True)
        steady = -np.log(steady / before) if signal == "dsc" else steady - before
    return np.pad(steady, [(0, 0)] * (values.ndim - 1) + [(dummies, 0)])


def tissue_of(series: np.ndarray, signal: Signal) -> np.ndarray:
    """The brain or, in a series of concentrations, the voxels that change."""
    if signal == "concentration":
        changes = np.ptp(np.nan_to_num(series, posinf=0, neginf=0), axis=-1) > 0
        return changes if changes.any() else np.ones(series.shape[:3], bool)
    early = np.median(np.nan_to_num(series[..., :5], posinf=0, neginf=0), axis=-1)
    head = (
        foreground(early)
        if signal == "dsc"
        else (early > _BRAIN_HOUNSFIELD[0]) & (early < _BRAIN_HOUNSFIELD[1])
    )
    # Opening within the slices cuts the thin bridges to the scalp and the eyes.
    axes = tuple(np.argsort(head.shape, kind="stable")[1:].tolist())
    eroded = ndimage.binary_erosion(head, iterations=2, border_value=1, axes=axes)
    core = largest_part(np.asarray(eroded, bool))
    brain = head & np.asarray(ndimage.binary_dilation(core, iterations=3, axes=axes), bool)
    if not brain.any():
        raise InputError(
            f"No brain was found in this {signal.upper()} series. Check --signal, or give --mask."
        )
    return np.asarray(ndimage.binary_fill_holes(brain, axes=axes))  # pyright: ignore[reportCallIssue]


def _timing(mean: np.ndarray, signal: Signal, settings: BolusSettings) -> tuple[int, int | None]:
    """The dummy frames and the arrival, from the mean over the mask."""
    curve = -mean if signal == "dsc" else mean
    skip = settings.dummy_frames or 0
    peak = skip + int(curve[skip:].argmax())
    level = np.quantile(curve[skip : peak + 1], 0.4)
    scatter = 1.5 * np.quantile(np.abs(np.diff(curve, 2)), 0.3) if len(curve) > 3 else 0
    rise, margin = curve[peak] - level, 4 * scatter
    if settings.arrival is None and (
        peak - skip < 2
        or rise <= max(2 * margin, (0.2 if signal == "concentration" else 0.01) * abs(level))
    ):
        if signal == "concentration":
            return skip, None
        raise InputError(
            "The series has no bolus: its mean signal never "
            f"{'drops' if signal == 'dsc' else 'rises'} clearly from a baseline. Check --signal "
            "and --frames, or give --arrival."
        )
    quiet = np.flatnonzero(curve[: peak + 1] <= level + max(margin, 0.02 * rise))
    arrival = settings.arrival or int(quiet[-1]) + 1
    dummies = skip
    if settings.dummy_frames is None and signal == "dsc":
        # Before the steady state the signal is higher, and falls from frame to frame.
        while dummies < arrival - 2 and np.median(curve[dummies + 1 : arrival]) - curve[
            dummies
        ] > max(margin, 0.003 * abs(level)):
            dummies += 1
    # Arteries fill a frame or so before the mean shows it.
    return dummies, arrival - (settings.arrival is None and arrival - dummies > 3)
