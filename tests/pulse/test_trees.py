import numpy as np
import pytest
from scipy import ndimage

from experiments.mrai.realistic import artery_tree
from jmr import pulse
from jmr.pulse.gated.speeds import PooledSlowness
from jmr.pulse.gated.trees import join_segments, trace_tree
from jmr.pulse.gated.vessels import find_segments

SIZE_MM, SHAPE = np.array([3, 3, 3.3]), (36, 36, 35)


def tree(seed):
    filled, distance_mm = artery_tree(SHAPE, SIZE_MM, np.random.default_rng(seed))
    parts = ndimage.label(filled > 0.2, np.ones((3, 3, 3)))[0]
    return parts == np.bincount(parts.ravel())[1:].argmax() + 1, distance_mm


@pytest.mark.parametrize("seed", range(40, 45))
def test_one_root_gives_the_true_distances(seed):
    region, distance_mm = tree(seed)
    found_mm = trace_tree(region, SIZE_MM).distance_mm
    best_mm = max(found_mm, key=lambda own: np.corrcoef(own, distance_mm[region])[0, 1])
    assert np.polyfit(best_mm, distance_mm[region], 1)[0] == pytest.approx(1, abs=0.07)


def test_touching_labels_form_a_tree():
    labels = np.zeros((9, 3, 3), int)
    labels[:3, 0, 0], labels[3:5, 1, 1], labels[7:, 1, 1] = 5, 2, 9
    assert sorted(join_segments(labels)) == [[2, 5], [9]]


def test_a_tree_is_a_vessel_but_a_patchy_sheet_and_a_pool_are_not():
    def found(amplitude):
        return find_segments(amplitude, amplitude > 6, amplitude > 4, SIZE_MM) > 0

    region = tree(40)[0]
    assert found(10.0 * region)[region].mean() > 0.95
    radius = np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1) - [18, 18, 4], axis=-1)
    for seed in range(5):
        patches = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 3)
        assert not found((abs(radius - 15) < 1) * (8 + 3 * patches / patches.std())).any()
    assert not found(10.0 * (radius < 4)).any()


def test_all_segments_share_the_trees_speed_and_the_pulse_runs_outwards():
    (region, distance_mm), random = tree(41), np.random.default_rng(0)
    acquisition = pulse.EpiAcquisition(SIZE_MM, 2.0, np.arange(35) * 2 / 35)
    times_s = np.add.outer(acquisition.slice_times_s, 2.0 * np.arange(80))

    def wave(t):
        return np.cos(7.1 * t + 2 * np.sin(0.2 * t))

    series = random.standard_normal((*SHAPE, 80), np.float32)
    series[region] += 10 * wave(times_s[np.nonzero(region)[2]] - distance_mm[region][:, None] / 6e3)
    recording = pulse.PulseRecording(wave(np.arange(-3, 165, 0.02)), 50.0, -3.0)
    fit = pulse.fit_gated(series, acquisition, recording, compare=False)
    assert len(fit.segments) >= 3
    ((speed, lowest, highest),) = {(s.speed_m_s, s.lowest_m_s, s.highest_m_s) for s in fit.segments}
    assert 5 < lowest < 6 < highest < 7.3 and speed == pytest.approx(6, rel=0.1)
    trunk = region & (distance_mm > 5) & (distance_mm < 25)
    assert np.median(fit.velocity_mm_s[trunk, 2]) > 4000

    apart = pulse.fit_gated(
        series[..., :40], acquisition, recording, speed_per="segment", compare=False
    )
    assert len({segment.slowness_s_m for segment in apart.segments}) == len(apart.segments)


@pytest.mark.parametrize(
    ("interval_s_m", "status"),
    [
        ((0.2, 0.15, 0.25), "measured"),
        ((0.2, 0.02, 0.38), "imprecise"),
        ((0.1, 0.0, 0.3), "unbounded"),
        ((2.0, 1.5, 2.5), "implausible"),
        ((0.85, 0.55, 1.15), "implausible"),
        ((0.02, 0.015, 0.025), "implausible"),
    ],
)
def test_statuses(interval_s_m, status):
    blank = pulse.SegmentSpeed(label=1, voxels=20, length_mm=50.0, status="")
    segment = PooledSlowness(*interval_s_m).reported(blank)
    assert (segment.status, segment.slowness_s_m) == (status, interval_s_m[0])
    assert np.isnan(segment.speed_m_s) == (status in ("imprecise", "unbounded"))
    assert segment.lowest_m_s == pytest.approx(1 / interval_s_m[2])
