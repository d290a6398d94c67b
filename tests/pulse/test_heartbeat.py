"""Self-gating. The runs share one size, so that its programs are compiled once."""

import dataclasses
import functools
import re

import numpy as np
import pytest
from scipy import ndimage

from jmr import InputError, JmrWarning, pulse
from jmr.io.acquisition.timing import slice_times_s
from jmr.pulse.gating import as_run
from jmr.pulse.heart.checks import agreement_check, alias_check
from jmr.pulse.heart.clock import Clock
from jmr.pulse.selfgating.aliases import plausible_aliases
from jmr.pulse.selfgating.timing import following_check

SHAPE, FRAMES = (16, 16, 24), 120


def beats_s(rate_bpm):
    random = np.random.default_rng(rate_bpm)
    wander = ndimage.gaussian_filter1d(random.standard_normal(900), 6)
    return np.cumsum(60 / rate_bpm * (1 + 0.2 * wander + 0.03 * random.standard_normal(900))) - 70


def phase(rate_bpm, times_s):
    return 2 * np.pi * np.interp(times_s, beats_s(rate_bpm), np.arange(900))


def wave(angle):
    return np.cos(angle) + 0.35 * np.cos(2 * angle + 1)


def scan(rate_bpm, frame_time_s=2.0, order="ascending", multiband=1, breathing=1.5, gap_s=0.0):
    """Two arteries that rise at 4 m/s, in tissue that breathes. Neighbours share their noise."""
    random = np.random.default_rng(3)
    starts_s = frame_time_s * np.arange(FRAMES) + gap_s * (np.arange(FRAMES) > 50)
    slices_s = slice_times_s(order, SHAPE[2], frame_time_s, multiband)
    times_s = np.add.outer(slices_s, starts_s)
    series = 100 + 1.5 * ndimage.gaussian_filter(
        random.normal(size=(*SHAPE, FRAMES)), (0.5, 0.5, 0, 0)
    )
    breath = wave(1.9 * times_s + 2 * np.sin(0.05 * times_s))
    series += breathing * random.uniform(0.5, 1.5, (*SHAPE[:2], 1, 1)) * breath
    if rate_bpm:
        pulses = wave(phase(rate_bpm, times_s - np.arange(SHAPE[2])[:, None] * 3 / 4000))
        series[3:5, 3:5] += 4 * pulses
        series[11, 10:12] -= 3 * pulses
    uneven_s = starts_s if gap_s else None
    return series, pulse.EpiAcquisition(np.full(3, 3.0), frame_time_s, slices_s, 2, uneven_s)


@functools.cache
def usual():
    series, acquisition = scan(76)
    return series, acquisition, pulse.find_heartbeat(series, acquisition)


@pytest.mark.parametrize(
    ("rate_bpm", "protocol"),
    [
        (48, {}),
        (104, {"order": "interleaved"}),
        (70, {"frame_time_s": 1.7, "order": "interleaved-descending", "multiband": 3}),
        (82, {"gap_s": 7.3}),
        (90, {}),  # three beats a frame, so that the rate keeps crossing its own mirror image
    ],
)
def test_the_rate_and_the_phase_are_found_beside_breathing(rate_bpm, protocol):
    found = pulse.find_heartbeat(*scan(rate_bpm, **protocol))
    truth = phase(rate_bpm, found.times_s)
    true_bpm = 60 * np.ptp(truth) / np.ptp(found.times_s) / (2 * np.pi)
    assert found.rate_bpm == pytest.approx(true_bpm, abs=0.5)
    assert abs(np.exp(1j * (found.phase_rad - truth)).mean()) > 0.95
    assert alias_check(found).passed


@pytest.mark.parametrize("breathing", [0, 5])
@pytest.mark.slow
def test_noise_and_breathing_have_no_heartbeat(breathing):
    assert pulse.find_heartbeat(*scan(0, breathing=breathing)) is None


@pytest.mark.slow
def test_only_the_voxels_in_the_mask_are_heard():
    mask = np.zeros(SHAPE, bool)
    mask[7:, :7] = True
    assert pulse.find_heartbeat(*scan(76, breathing=0), mask=mask) is None


def test_a_short_run_cannot_gate_itself():
    series, acquisition, _ = usual()
    with pytest.raises(InputError, match="No heartbeat was found"):
        pulse.fit_pulse(series[..., :50], acquisition, pulse.PulseSettings(method="gated"))


@pytest.mark.filterwarnings("ignore::jmr.JmrWarning")
def test_the_default_gates_itself_and_no_voxel_follows_its_own_noise():
    series, acquisition, _ = usual()
    fit, arteries = pulse.fit_pulse(series, acquisition), np.zeros(SHAPE, bool)
    arteries[3:5, 3:5] = arteries[11, 10:12] = True
    assert fit.heartbeat.self_gated
    assert (fit.delay_ms[arteries] != 0).all() and not fit.delay_ms[~arteries].any()
    assert fit.amplitude[3:5, 3:5].mean() == pytest.approx(4, rel=0.1)
    assert len(fit.segments) == 2
    assert all(segment.lowest_m_s < 4 < segment.highest_m_s for segment in fit.segments)
    cycle = wave(2 * np.pi * np.arange(16) / 16)
    np.testing.assert_allclose(fit.cine[3:5, 3:5].mean(axis=(0, 1, 2)), 4 * cycle, atol=0.7)


@pytest.mark.parametrize(
    ("late_s", "stretch", "cause"),
    [(0.3, 1, None), (6, 1, r"about [56]\.\d s earlier"), (0, 1.25, "SamplingFrequency")],
)
def test_a_recording_is_compared_with_the_images(late_s, stretch, cause):
    trace = wave(phase(76, np.arange(-20, 400, 0.02)))
    check = agreement_check(pulse.PulseRecording(trace, 50.0 * stretch, late_s - 20.0), usual()[2])
    assert check.passed == (cause is None)
    assert check.value > 0.9 if cause is None else re.search(cause, check.message)


def test_a_mistimed_recording_makes_the_fit_doubtful():
    series, acquisition, _ = usual()
    recording = pulse.PulseRecording(wave(phase(76, np.arange(-20, 400, 0.02))), 50.0, -10.0)
    with pytest.warns(JmrWarning) as warned:
        pulse.fit_gated(series, acquisition, recording)
    assert "StartTime" in str(warned[0].message)


def test_aliases_that_two_slices_cannot_tell_apart_are_named():
    _, acquisition, found = usual()
    clock, score = Clock.of(acquisition, FRAMES), np.zeros((24, 8, 8), complex)
    score[:, 4, 4] = 10 * np.exp(0.1j * np.random.default_rng(0).normal(size=24))
    assert [alias.turns for alias in plausible_aliases(score, found.phase_rad, clock)] == [0]
    score[2:] = 0
    assert len(plausible_aliases(score, found.phase_rad, clock)) > 1
    check = alias_check(dataclasses.replace(found, rival_rates_bpm=(46.0,)))
    assert not check.passed and "46" in check.message and "--heart-rate" in check.message


def test_a_rate_that_rises_by_half_is_followed():
    series, acquisition = scan(0)
    times_s = np.add.outer(acquisition.slice_times_s, 2.0 * np.arange(FRAMES))
    truth = 2 * np.pi * (1.1 * times_s + 0.55 * times_s**2 / (2 * 240))
    series[3:5, 3:5] += 4 * wave(truth)
    series[11, 10:12] -= 3 * wave(truth)
    found = pulse.find_heartbeat(series, acquisition)
    assert abs(np.exp(1j * (found.phase_rad - truth)).mean()) > 0.95


def test_what_is_not_usable_has_no_weight():
    series, acquisition, _ = usual()
    usable = np.ones((SHAPE[2], FRAMES), bool)
    usable[:, [0, 1, 50, 51, 52, -1]] = usable[7, 80] = False
    wild = np.where(usable, series, np.random.default_rng(0).normal(0, 1e4, series.shape))
    found, other = (pulse.find_heartbeat(own, acquisition, usable=usable) for own in (wild, series))
    np.testing.assert_allclose(found.phase_rad, other.phase_rad, atol=1e-3)
    np.testing.assert_array_equal(found.known, usable)
    assert abs(np.exp(1j * (found.phase_rad - phase(76, found.times_s))).mean()) > 0.95
    with pytest.raises(InputError, match="True or False for each of the 120 frames"):
        pulse.find_heartbeat(series, acquisition, usable=np.arange(FRAMES))


@pytest.mark.filterwarnings("ignore::jmr.JmrWarning")
@pytest.mark.parametrize(
    ("true", "stated", "multiband"),
    [
        ("ascending", "ascending", 1),
        ("interleaved", "ascending", 1),
        ("descending", "ascending", 2),
    ],
)
def test_a_slice_order_that_fits_better_is_named(true, stated, multiband):
    series, acquisition = scan(76, order=true, multiband=multiband)
    stated_s = slice_times_s(stated, SHAPE[2], 2.0, multiband)
    acquisition = dataclasses.replace(acquisition, slice_times_s=stated_s)
    recording = pulse.PulseRecording(wave(phase(76, np.arange(-20, 400, 0.02))), 50.0, -20.0)
    check = pulse.fit_gated(series, acquisition, recording).checks[0]
    assert (check.name, check.passed) == ("slice_order", true == stated)
    flags = f"--slice-order {true}" + " --multiband 2" * (multiband == 2) + "."
    assert check.message.endswith(flags) == (true != stated)


@pytest.mark.slow
def test_a_wrong_slice_order_is_named_though_it_hides_the_heartbeat():
    series, acquisition = scan(76, order="interleaved")
    acquisition = dataclasses.replace(acquisition, slice_times_s=np.arange(24) / 12)
    with pytest.raises(InputError, match=r"--slice-order interleaved\. No heartbeat was found"):
        pulse.fit_gated(series, acquisition)


@pytest.mark.parametrize(
    ("rate_bpm", "late_s", "cause"),
    [(76, 0.3, None), (76, 6, r"about [56]\.\d s earlier"), (64, 0, "No voxel clearly follows")],
)
def test_a_recording_is_checked_where_slices_at_one_time_show_no_heartbeat(rate_bpm, late_s, cause):
    series, acquisition = scan(76, order="simultaneous")
    assert pulse.find_heartbeat(series, acquisition) is None
    trace = wave(phase(rate_bpm, np.arange(-20, 400, 0.02)))
    run = as_run(series, acquisition, np.ones(SHAPE, bool), None)
    check = following_check(run, pulse.PulseRecording(trace, 50.0, late_s - 20.0))
    assert check.passed == (cause is None)
    assert cause is None or re.search(cause, check.message)
