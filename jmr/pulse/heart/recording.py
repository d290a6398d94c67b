"""Heartbeats in a pulse recording, and the phase of the heart at any time."""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads `signal`, which is slow to import, only if there is a recording
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.errors import InputError
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.heartbeat import Heartbeat

_BEAT_S = (0.3, 2.0)  # 200 to 30 a minute
_LOWEST_SAMPLING_HZ = 10  # three samples in the shortest beat, for the parabola through its peak
_HEART_BAND_HZ = (0.5, 4)  # spans those rates
_PULSE_BAND = (0.5, 2.5)  # times the heart rate: its first overtone sharpens the peak
_CLOSEST_BEATS = 0.55  # of a typical beat; the pulse's second, dicrotic peak comes sooner
_LEAST_PROMINENCE = 0.25  # of the median peak's; a lower one is a ripple between beats
_LEAST_LIKENESS, _STRONG_LIKENESS = 0.2, 0.7
"""Of the autocorrelation: a peak must stand clear of noise, and be near the highest one."""
_USUAL_BEATS = 15  # their median follows the rate, and ignores a few faulty beats
_IRREGULAR = 1.55  # a missed beat doubles a length, and an extra one halves it or worse
_MOST_UNKNOWN = 0.4  # nearer a half, that median would be a faulty beat itself


@dataclass(frozen=True)
class PulseRecording:
    """An oximeter's, ECG's or trigger's trace, which may have gaps of NaN.

    `start_s` is the time of its first sample after the start of the first frame; often negative.
    """

    values: Float[np.ndarray, " sample"]
    sampling_hz: float
    start_s: float = 0.0

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.values) / self.sampling_hz


def beat_times_s(recording: PulseRecording) -> Float[np.ndarray, " beat"]:
    """The peaks of the trace, once it is filtered to a band around the heart rate."""
    rate_hz, known = recording.sampling_hz, np.isfinite(recording.values)
    if rate_hz < _LOWEST_SAMPLING_HZ:
        raise InputError(
            f"The pulse recording is sampled at {rate_hz:g} Hz, too slowly to time a heartbeat. "
            f"Check SamplingFrequency; it must be at least {_LOWEST_SAMPLING_HZ} Hz."
        )
    if known.sum() < 3 * _BEAT_S[1] * rate_hz or not np.ptp(recording.values[known]):
        raise InputError("The pulse recording is flat or too short. Check its cardiac column.")
    samples = np.arange(len(known))
    values = np.interp(samples, samples[known], recording.values[known])

    def band(low_hz: float, high_hz: float) -> np.ndarray:
        edges_hz = (low_hz, min(high_hz, 0.45 * rate_hz))
        sections = scipy.signal.butter(3, edges_hz, "bandpass", fs=rate_hz, output="sos")
        return scipy.signal.sosfiltfilt(sections, values, padtype="even", padlen=int(3 * rate_hz))

    beat_s = _typical_beat_s(band(*_HEART_BAND_HZ), rate_hz)
    wave = band(*np.divide(_PULSE_BAND, beat_s))
    peaks, found = scipy.signal.find_peaks(
        wave, distance=_CLOSEST_BEATS * beat_s * rate_hz, prominence=0
    )
    is_beat = found["prominences"] > _LEAST_PROMINENCE * np.median(found["prominences"])
    peaks = peaks[is_beat & known[peaks]]
    before, top, after = wave[peaks - 1], wave[peaks], wave[peaks + 1]
    between = (before - after) / (2 * np.minimum(before - 2 * top + after, -1e-300))
    return recording.start_s + (peaks + between) / rate_hz


def _typical_beat_s(wave: np.ndarray, rate_hz: float) -> float:
    """The first strong peak of the autocorrelation. A spectrum's highest may be an overtone."""
    wave = np.clip(wave, *np.quantile(wave, (0.02, 0.98)))  # motion of the sensor
    wave -= wave.mean()
    likeness = scipy.signal.correlate(wave, wave, method="fft")[len(wave) - 1 :]
    likeness = likeness[: int(_BEAT_S[1] * rate_hz) + 2] / likeness[0]
    lags = scipy.signal.find_peaks(likeness, height=_LEAST_LIKENESS)[0]
    lags = lags[lags >= _BEAT_S[0] * rate_hz]
    if not len(lags):
        raise InputError(
            "The pulse recording shows no heartbeat between 30 and 200 a minute. "
            "Check its cardiac column and its SamplingFrequency."
        )
    return float(lags[likeness[lags] > _STRONG_LIKENESS * likeness[lags].max()][0] / rate_hz)


def cardiac_phase(
    beats_s: Float[np.ndarray, " beat"], times_s: Float[np.ndarray, "*shape"]
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The phase, which is zero at each beat, and its rate in radians per second.

    The rate is zero where the phase is unknown: beyond the beats, and at missed or extra ones.
    """
    lengths_s = np.diff(beats_s)
    usual_s = ndimage.median_filter(lengths_s, _USUAL_BEATS, mode="reflect")
    regular = np.abs(np.log(lengths_s / usual_s)) < np.log(_IRREGULAR)
    beat = np.clip(np.searchsorted(beats_s, times_s) - 1, 0, len(lengths_s) - 1)
    rate = 2 * np.pi / lengths_s[beat]
    known = regular[beat] & (beats_s[0] <= times_s) & (times_s <= beats_s[-1])
    return (times_s - beats_s[beat]) * rate, rate * known


def beat_count(beats_s: Float[np.ndarray, " beat"], times_s: np.ndarray) -> np.ndarray:
    """The beats since the first, with their fractions. Beyond the ends, the usual rate goes on."""
    within_s = np.clip(times_s, beats_s[0], beats_s[-1])
    beyond = (times_s - within_s) / np.median(np.diff(beats_s))
    return np.interp(within_s, beats_s, np.arange(len(beats_s))) + beyond


def recorded_heartbeat(
    recording: PulseRecording, clock: Clock, usable: Bool[np.ndarray, "slice frame"]
) -> Heartbeat:
    """The recording need not cover what is not `usable`."""
    times_s, slack_s = clock.times_s[usable], 1 / recording.sampling_hz
    if recording.start_s > times_s.min() + slack_s or recording.end_s < times_s.max() - slack_s:
        raise InputError(
            f"The pulse recording runs from {recording.start_s:g} to {recording.end_s:g} s, and "
            f"does not cover the scan, from {times_s.min():g} to {times_s.max():g} s. Check its "
            "StartTime and SamplingFrequency, or choose the frames that it covers with --frames."
        )
    beats_s = beat_times_s(recording)
    rate = cardiac_phase(beats_s, clock.times_s)[1] * usable
    if (unknown := np.mean(rate[usable] == 0)) > _MOST_UNKNOWN:
        raise InputError(
            f"The pulse recording shows no regular beat during {unknown:.0%} of the scan. "
            "Check it, or choose a stretch where it does with --frames."
        )
    count = beat_count(beats_s, clock.times_s)
    return Heartbeat(
        times_s=clock.times_s,
        phase_rad=2 * np.pi * (count - np.floor(count.min())),
        rate_bpm=60 * float(rate[rate > 0].mean()) / (2 * np.pi),
        known=rate > 0,
    )
