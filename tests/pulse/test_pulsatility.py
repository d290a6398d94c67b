"""Pulsatility, the delays of regions, and the halves. The heart beats once in 0.9 s on average."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage

from jmr import InputError, JmrWarning, pulse

SHAPE, FRAMES, BEAT_MS = (24, 24, 6), 120, 900
ACQUISITION = pulse.EpiAcquisition(np.full(3, 3.0), 2.0, np.arange(6) / 3)
TIMES_S = np.add.outer(ACQUISITION.slice_times_s, 2.0 * np.arange(FRAMES))
X, Y, Z = np.indices(SHAPE)
SQUARES = 1 + X // 6 * 4 + Y // 6
NO_VESSEL = 1 * (X + Y + Z == 0)  # as labels, this spares the search for vessels


def phase(times_s):
    return 2 * np.pi * times_s / 0.9 + 2 * np.sin(2 * np.pi * times_s / 48)


HEARTBEAT = pulse.Heartbeat(
    times_s=TIMES_S, phase_rad=phase(TIMES_S), rate_bpm=60 / 0.9, known=np.ones((6, FRAMES), bool)
)


def scanned(percent, delay_ms=100.0, seed=0, blur=0.0, mean=1000.0):
    """With noise of 10, which makes an amplitude's error 1.3."""
    noise = np.random.default_rng(seed).standard_normal((*SHAPE, FRAMES))
    noise = ndimage.gaussian_filter(noise, (blur, blur, 0, 0), mode="wrap")
    percent, delay_ms, mean = (
        np.broadcast_to(own, SHAPE)[..., None] for own in (percent, delay_ms, mean)
    )
    wave = np.cos(phase(TIMES_S - delay_ms / 1000))
    return (mean * (1 + percent / 100 * wave) + 10 * noise / noise.std()).astype(np.float32)


def fit(series, heartbeat=HEARTBEAT):
    return pulse.fit_gated(series, ACQUISITION, heartbeat=heartbeat, labels=NO_VESSEL)


def test_pulsatility_is_a_share_of_the_mean_and_air_has_none():
    mean = np.select([X < 6, X < 15], [0, 500], 2000)
    found = fit(np.abs(scanned(4.0 * (Y < 12), mean=mean)))
    percent, error = found.pulsatility_percent, found.pulsatility_error_percent
    assert not percent[X < 6].any() and not error[X < 6].any()
    assert [percent[(Y < 12) & (mean == level)].mean() for level in (500, 2000)] == pytest.approx(
        [4, 4], rel=0.01
    )
    beating, still = (Y < 12) & (X >= 6), (Y >= 12) & (X >= 6)
    assert np.mean(abs(percent - 4)[beating] < error[beating]) == pytest.approx(0.95, abs=0.025)
    covered = abs(found.delay_ms - 100) < found.delay_error_ms
    assert covered[beating].mean() == pytest.approx(0.95, abs=0.025)
    assert percent[still].mean() < 0.45 * (100 * found.amplitude[still] / mean[still]).mean()


@pytest.mark.parametrize("percent", [0.0, 0.3, 2.0])
def test_intervals_of_regions_hold_the_truth_though_neighbours_share_their_noise(percent):
    regions = []
    for seed in range(6):
        series = scanned(np.where(SQUARES == 1, 3, percent), seed=seed, blur=2.0)
        regions += fit(series).in_regions(series, SQUARES)[1:]
    sizes = [own.pulsatility_percent for own in regions]
    assert np.mean([own.lowest <= percent <= own.highest for own in sizes]) >= 0.9
    assert np.median([own.highest - own.lowest for own in sizes]) < 0.25
    if percent == 2:
        delays = [own.delay_ms for own in regions]
        assert 0.88 <= np.mean([own.lowest < 100 < own.highest for own in delays]) < 1


def test_a_regions_delay_is_circular_and_counts_voxels_that_darken():
    """The last quarter straddles the map's jump, and most of the third darkens."""
    labels = 1 + np.maximum(X // 6 - 1, 0)
    delay_ms = np.select([labels == 2, labels == 3], [160, 550 + 40 * (-1) ** Y], 100)
    series = scanned(np.where((labels == 2) & (Y < 15), -3, 3), delay_ms)
    found = fit(series)
    assert np.ptp(found.delay_ms[labels == 3]) > 700
    usual, mixed, late = found.in_regions(series, labels)
    assert (usual.delay_ms.mean, usual.darkening_percent) == (pytest.approx(100, abs=2), 0)
    assert (mixed.delay_ms.mean, mixed.darkening_percent) == (pytest.approx(160, abs=2), 62.5)
    assert late.delay_ms.mean % BEAT_MS == pytest.approx(550, abs=3)
    assert late.delay_ms.deviation == pytest.approx(41, abs=3)
    with pytest.raises(InputError, match="shape"):
        found.in_regions(series, labels[1:])


def test_frames_that_are_not_known_have_no_weight_anywhere():
    series, known = scanned(3.0 * (X < 6), mean=1000 + 300 * np.sin(X / 2)), HEARTBEAT.known.copy()
    known[:, [0, 1, 60, 61, -1]] = False
    wild = np.where(known, series, 1e20 * np.roll(series, 3, axis=0))
    heartbeat = dataclasses.replace(HEARTBEAT, known=known)
    sound, spoiled = fit(series, heartbeat), fit(wild, heartbeat)
    for name in ("pulsatility_percent", "pulsatility_error_percent", "delay_ms", "cine"):
        np.testing.assert_array_equal(getattr(spoiled, name), getattr(sound, name))
    assert spoiled.checks == sound.checks
    assert spoiled.in_regions(wild, 1 * (X < 6)) == sound.in_regions(series, 1 * (X < 6))


def spliced(first, second):
    return np.concatenate([first[..., : FRAMES // 2], second[..., FRAMES // 2 :]], axis=3)


def test_the_halves_show_a_change_that_is_put_into_the_second():
    percent = (X < 12) * (2 + Y / 4)
    found = fit(spliced(scanned(percent), scanned(1.2 * percent, 130)))
    assert not found.doubtful and found.halves.second_start_s == FRAMES
    assert found.halves.pulsatility_change_percent == pytest.approx(20, abs=1)
    assert found.halves.delay_difference_ms == pytest.approx(30, abs=2)
    assert found.halves.pulsatility_correlation > 0.98


@pytest.mark.parametrize(
    ("first", "second", "delay_ms", "words"),
    [
        (0, 0, 100, "Hardly a voxel"),
        (3, 0, 100, "Hardly a voxel"),
        (3, 3, 300, "below 0.7"),
        (6, 1.5, 100, "below 0.7"),
    ],
)
def test_a_pulsation_that_does_not_repeat_is_doubted(first, second, delay_ms, words):
    with pytest.warns(JmrWarning, match=words):
        found = fit(spliced(scanned(first * (X < 6)), scanned(second * (X < 6), delay_ms)))
    assert [check.name for check in found.checks if not check.passed] == ["repeatability"]
