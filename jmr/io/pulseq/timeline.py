"""From the blocks of a Pulseq file to its pulses, each with the readout that follows it."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jmr.errors import warn
from jmr.extras import optional_package
from jmr.io.pulseq import text
from jmr.io.pulseq.events import Inexpressible, Pulse, Readout, Waveform
from jmr.io.pulseq.gradients import Gradients

_HZ_PER_PPM = 127.7  # at 3 T: a file does not state the field
_STEP_S = 1e-6  # the usual raster of pulses
_KNOWN_EXTENSIONS = {"LABELSET", "LABELINC", "TRIGGERS", "DELAYS", "ROTATIONS"}
_WAITING_TRIGGER = "2"  # the other kind only sends a signal
_SAME_SAMPLE_TURNS_PER_M = 1e-3  # rounding must not pick the echo among samples that stand still
# pypulseq checks little, and so fails in many ways.
_FAILURES = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class _Block(NamedTuple):
    events: Any
    gradients: Gradients
    extensions: list[tuple[str, list[str]]]
    pulse_key: tuple
    """Equal for pulses that differ only in amplitude and phase."""


def read_pulses(path: Path) -> tuple[list[Pulse], float]:
    """With the sequence's duration in seconds. The clock starts after any readouts of noise."""
    pypulseq = optional_package("pypulseq", needed_by="Reading a Pulseq file", extra="kspace")
    sections = text.read_sections(path)
    try:
        text.check_numbers(sections)
        return _pulses(_blocks(_parsed(pypulseq, sections), sections))
    except _FAILURES as error:
        raise text.damaged(path, "some of its blocks, events or shapes are incomplete") from error


def _parsed(pypulseq: Any, sections: text.Sections) -> Any:
    sequence = pypulseq.Sequence(use_block_cache=False)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # It warns of its own version, and of the file that it leaves open when it fails.
        warnings.simplefilter("ignore")
        copy = Path(folder) / "plain.seq"
        copy.write_text(text.without_extensions(sections), encoding="ascii", errors="replace")
        with contextlib.suppress(*_FAILURES):
            sequence.read(str(copy), detect_rf_use=False, remove_duplicates=False)
            return sequence
    raise ValueError("pypulseq cannot parse the file")


def _blocks(sequence: Any, sections: text.Sections) -> Iterator[_Block]:
    rows = sequence.block_events.items()
    for (number, row), extensions in zip(rows, text.extensions(sections), strict=True):
        events = sequence.get_block(number)
        rotation = np.eye(3)
        for name, values in extensions:
            if name == "ROTATIONS":
                w, x, y, z = map(float, values)
                rotation = Rotation.from_quat([x, y, z, w]).as_matrix()
        key = ()
        if events.rf is not None:
            shape_ids = sequence.rf_library.data[row[1]][1:4]
            offsets = (events.rf.freq_offset, events.rf.freq_ppm, events.rf.delay, events.rf.center)
            key = (*shape_ids, *offsets, *row[2:5], rotation.tobytes())
        gradients = Gradients(events, rotation, sequence.grad_raster_time)
        yield _Block(events, gradients, extensions, key)


def _pulses(blocks: Iterator[_Block]) -> tuple[list[Pulse], float]:
    pulses: list[Pulse] = []
    waveforms: dict[tuple, Waveform] = {}
    start_s, area, travel_per_m, has_soft_delay = 0.0, np.zeros(3), 0.0, False
    for events, gradients, extensions, key in blocks:
        _check_extensions(extensions, has_begun=bool(pulses))
        has_soft_delay |= any(name == "DELAYS" for name, _ in extensions)
        if (rf := events.rf) is not None:
            if key not in waveforms:
                waveforms[key] = _waveform(rf, gradients)
            centre_s = rf.delay + rf.center
            at_centre = area + gradients.areas(np.array([centre_s]))[0]
            amplitude_hz, phase_rad = np.abs(rf.signal).max(), _phase_rad(rf)
            pulses.append(
                Pulse(
                    waveforms[key],
                    amplitude_hz,
                    phase_rad,
                    start_s + centre_s,
                    at_centre,
                    travel_per_m,
                )
            )
        if events.adc is not None and not pulses:  # a readout of noise
            start_s = 0.0
            continue
        if events.adc is not None:
            _add_readout(pulses[-1], events.adc, gradients, start_s, area)
        start_s += events.block_duration
        area = area + gradients.areas(np.array([np.inf]))[0]
        travel_per_m += gradients.travel_per_m
    if has_soft_delay:
        warn("The sequence has delays that can be changed at the scanner. Its defaults were used.")
    return pulses, start_s


def _check_extensions(extensions: list[tuple[str, list[str]]], has_begun: bool) -> None:
    for name, values in extensions:
        if name not in _KNOWN_EXTENSIONS:
            raise Inexpressible(f"the extension {name}")
        if name == "TRIGGERS" and values[0] == _WAITING_TRIGGER and has_begun:
            raise Inexpressible("a wait for a trigger between its pulses, whose length is unknown")


def _phase_rad(event: Any) -> float:
    return event.phase_offset + event.phase_ppm * _HZ_PER_PPM


def _offset_hz(event: Any) -> float:
    return event.freq_offset + event.freq_ppm * _HZ_PER_PPM


def _waveform(rf: Any, gradients: Gradients) -> Waveform:
    times_s, signal = rf.t, rf.signal
    if times_s[0] == 0 or np.ptp(np.diff(times_s, prepend=-times_s[0])) > 1e-9:
        times_s = _even_times_s(rf.t[0], rf.t[-1])  # it is given by its corners
        signal = np.interp(times_s, rf.t, rf.signal)
    step_s = times_s[1] - times_s[0] if len(times_s) > 1 else rf.shape_dur
    signal = signal * np.exp(2j * np.pi * _offset_hz(rf) * times_s) / (np.abs(rf.signal).max() or 1)
    areas = gradients.areas(rf.delay + np.append(times_s, rf.center))
    since_centre = areas[:-1] - areas[-1]
    return Waveform(times_s - rf.center, step_s, signal, since_centre, _offset_hz(rf), rf.freq_ppm)


def _even_times_s(start_s: float, end_s: float) -> Float[np.ndarray, " step"]:
    steps = max(round((end_s - start_s) / _STEP_S), 1)
    return start_s + (end_s - start_s) * (np.arange(steps) + 0.5) / steps


def _add_readout(
    pulse: Pulse, adc: Any, gradients: Gradients, start_s: float, area: Float[np.ndarray, " 3"]
) -> None:
    if pulse.readout is not None:
        raise Inexpressible("several readouts after one pulse")
    times_s = adc.delay + adc.dwell * (np.arange(adc.num_samples) + 0.5)
    if start_s + times_s[0] < pulse.centre_s:
        raise Inexpressible("a readout that starts before the pulse of its block")
    areas = area - pulse.area + gradients.areas(times_s)
    distances = np.linalg.norm(areas, axis=1)
    echo = np.argmax(distances <= distances.min() + _SAME_SAMPLE_TURNS_PER_M)
    middle = areas[len(areas) // 2].copy()
    pulse.readout = Readout(start_s + times_s[echo], areas[echo].copy(), middle, _phase_rad(adc))
