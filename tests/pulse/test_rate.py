"""A heart of 70 a minute that swings by 5 once in 100 s."""

import numpy as np
import pytest
from scipy import ndimage

from jmr import pulse
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.rate import heart_rate

SLICES_S = np.argsort(np.r_[0:20:2, 1:20:2]) / 10
CLOCK = Clock(SLICES_S, 2.0 * np.arange(300), 2.0)
SWING_BPM = 5 * np.sinc(0.1)  # a mean over a tenth of the period takes this little


def beats(times_s):
    return (70 * times_s + 5 * 100 / (2 * np.pi) * np.sin(2 * np.pi * times_s / 100)) / 60


def true_bpm(times_s):
    return 70 + SWING_BPM * np.cos(2 * np.pi * times_s / 100)


def rate_of(count, clock=CLOCK, known=None, **given):
    known = np.ones(count.shape, bool) if known is None else known
    heartbeat = pulse.Heartbeat(
        times_s=clock.times_s, phase_rad=2 * np.pi * count, rate_bpm=70.0, known=known, **given
    )
    return heart_rate(heartbeat, clock, 250.0)


def self_gated(random):
    noise = ndimage.gaussian_filter1d(random.normal(0, 2, (2, 6000)), 10)
    halves = beats(CLOCK.times_s) + noise[:, np.rint(10 * CLOCK.times_s).astype(int)]
    return rate_of(halves.mean(axis=0), halves_rad=tuple(2 * np.pi * halves))


def recorded(random):
    fine_s, numbers = np.arange(-5, 610, 0.01), np.arange(-2, 705)
    beats_s = np.interp(numbers, beats(fine_s), fine_s) + random.normal(0, 0.05, len(numbers))
    return rate_of(np.interp(CLOCK.times_s, beats_s, numbers))


@pytest.mark.parametrize("measured", [self_gated, recorded])
def test_intervals_hold_the_rate_and_its_variability_is_net_of_noise(measured):
    rates = [measured(np.random.default_rng(seed)) for seed in range(20)]
    covered = [abs(own.rate_bpm - true_bpm(own.times_s)) < own.error_bpm for own in rates]
    assert 0.92 < np.mean(covered) < 0.985
    truth_bpm = SWING_BPM / np.sqrt(2)
    assert np.mean([own.variability_bpm for own in rates]) == pytest.approx(truth_bpm, rel=0.02)
    lowest, highest = np.transpose([own.variability_interval_bpm for own in rates])
    assert np.mean((lowest < truth_bpm) & (truth_bpm < highest)) >= 0.9


def test_a_pause_and_unknown_frames_have_no_rate_and_their_turns_do_not_count():
    clock = Clock(SLICES_S, CLOCK.frame_starts_s + 20 * (np.arange(300) >= 200), 2.0)
    known = np.tile(abs(np.arange(300) - 51) > 1, (20, 1))
    slips = 3.3 * (clock.times_s > 103) + 7 * (clock.times_s > 410)
    rate = rate_of(1.2 * clock.times_s + slips, clock, known)
    missing_s = rate.times_s[np.isnan(rate.rate_bpm)]
    assert {*range(100, 106), *range(400, 420)} <= set(missing_s) and len(missing_s) < 30
    np.testing.assert_allclose(rate.rate_bpm[np.isfinite(rate.rate_bpm)], 72)
    assert rate.halves_bpm == pytest.approx((72, 72))


def test_each_half_has_its_own_mean_rate():
    count = CLOCK.times_s + 0.5 * np.maximum(CLOCK.times_s - 250, 0)
    assert rate_of(count).halves_bpm == pytest.approx((60, 90))
