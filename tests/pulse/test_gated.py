import dataclasses

import numpy as np
import pytest
from scipy import ndimage

from jmr import InputError, JmrWarning, pulse
from jmr.pulse.gated.segments import split_at_branches, trace_course
from jmr.pulse.heart.recording import beat_times_s, cardiac_phase


def fit(phantom, recording=None, **given):
    recording = recording or phantom.recording
    return pulse.fit_gated(phantom.series, phantom.acquisition, recording, compare=False, **given)


def tube(shape, start, end, radius=1.5):
    offset, axis = np.moveaxis(np.indices(shape), 0, -1) - start, np.subtract(end, start)
    along = np.clip(offset @ axis / (axis @ axis), 0, 1)
    return np.linalg.norm(offset - along[..., None] * axis, axis=-1) <= radius


@pytest.mark.parametrize("slice_axis", [0, 2])
def test_speeds_directions_amplitudes_and_delays_are_recovered(slice_axis):
    phantom = pulse.gated_phantom(slice_axis=slice_axis, seed=21)
    found, inside = fit(phantom), phantom.labels > 0
    assert (found.mask == inside).mean() > 0.9995
    assert sorted(s.speed_m_s for s in found.segments) == pytest.approx([2, 5, 10], rel=0.15)
    assert [s.length_mm for s in found.segments] == pytest.approx([100] * 3, rel=0.02)
    error = np.linalg.norm(found.velocity_mm_s - phantom.velocity_mm_s)
    assert error < 0.15 * np.linalg.norm(phantom.velocity_mm_s)
    assert found.amplitude[inside].mean() == pytest.approx(30, rel=0.02)
    assert found.delay_ms[inside].mean() == pytest.approx(100, abs=3)


@pytest.mark.slow
def test_intervals_cover_with_another_heart_a_bent_vessel_overtones_and_smooth_noise():
    """The heart's rate varies smoothly here, and its pulses are sharp, with a second bump."""
    x, y, z = np.indices((34, 34, 5))
    inside, along_mm = np.hypot(np.hypot(x, y) - 30, z - 2) <= 1.5, 60 * np.arctan2(y, x)
    polarity = np.where(z == 3, -0.6, 1)[inside][:, None]
    acquisition = pulse.EpiAcquisition(np.full(3, 2.0), 1.5, np.arange(34) % 17 * 1.5 / 17, 1)
    time_s = np.add.outer(acquisition.slice_times_s[y[inside]], 1.5 * np.arange(200))
    covered, errors = [], []
    for seed in range(30):
        random = np.random.default_rng(seed)
        hertz, shift = random.uniform(0.8, 1.5), random.uniform(0, 6)

        def wave(t, hertz=hertz, shift=shift):
            angle = 2 * np.pi * hertz * t + 0.3 * np.sin(1.6 * t + shift) + 3 * np.sin(0.1 * t)
            return np.exp(3 * np.cos(angle) - 3) + 0.4 * np.exp(5 * np.cos(angle - 2.2) - 5)

        noise = random.standard_normal((34, 34, 5, 200), np.float32)
        series = 100 + 2 * ndimage.gaussian_filter(noise, (0.7, 0, 0.7, 0))
        series[inside] += 8 * polarity * wave(time_s - along_mm[inside][:, None] / 4000)
        recording = pulse.PulseRecording(wave(np.arange(-3, 305, 0.02)), 50.0, -3.0)
        (segment,) = pulse.fit_gated(series, acquisition, recording, compare=False).segments
        covered.append(segment.lowest_m_s < 4 < segment.highest_m_s)
        errors.append(segment.speed_m_s / 4 - 1)
    assert np.mean(covered) >= 0.9
    assert abs(np.mean(errors)) < 0.03


def test_pure_noise_has_no_vessel_and_a_label_on_it_has_no_speed():
    phantom = pulse.gated_phantom(pulsation=0, frames=100)
    with pytest.warns(JmrWarning, match="Hardly a voxel pulsates"):
        found = fit(phantom)
    assert not found.segments and "No vessel pulsates" in found.verdict
    with pytest.warns(JmrWarning, match="Hardly a voxel pulsates"):
        found = fit(phantom, labels=phantom.labels)
    assert {segment.status for segment in found.segments} == {"no pulsation"}
    assert not found.quantitative


def test_a_speed_that_the_data_cannot_bound_is_only_bounded_from_below():
    phantom = pulse.gated_phantom(speeds_m_s=(1, 500), frames=100, seed=2)
    labels = 7 * phantom.labels
    labels[30:34], labels[0, 0, 0] = 0, 99
    found = fit(phantom, labels=labels)
    assert not found.doubtful and "outside 1.5 to 25 m/s" in found.verdict
    slow, fast, speck = found.segments
    assert (slow.label, slow.speed_m_s) == (7, pytest.approx(1, rel=0.05))
    assert slow.status == "implausible" and found.velocity_mm_s[labels == 7].any()
    assert (fast.status, fast.highest_m_s, speck.status) == ("unbounded", np.inf, "too short")
    assert np.isnan(fast.speed_m_s) and 10 < fast.lowest_m_s < 500
    assert not found.velocity_mm_s[labels == 14].any()


def test_the_scan_that_is_said_to_be_needed_just_measures_a_typical_artery():
    def scanned(frames, seed):
        given = {"speeds_m_s": [5], "length_mm": 30, "pulsation": 2.5, "frames": frames}
        return fit(pulse.gated_phantom(**given, seed=seed))

    short = [scanned(100, seed) for seed in range(3)]
    assert all("min of the same scan" in own.verdict for own in short)
    assert all(np.isnan(own.segments[0].speed_m_s) for own in short)
    minutes = np.mean([own.needed_scan.minutes for own in short])
    (artery,) = scanned(round(30 * minutes), 3).segments
    assert minutes > 10
    assert artery.highest_s_m - artery.slowness_s_m == pytest.approx(0.1, rel=0.25)


def test_a_vessel_in_the_scalp_has_no_speed_unless_it_is_labelled():
    shape, random = (48, 48, 30), np.random.default_rng(0)
    radius = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - [24, 24, 15], axis=-1)
    anatomy = 1000.0 * (radius < 16) + 600 * (abs(radius - 19.5) < 1)
    acquisition = pulse.EpiAcquisition(np.full(3, 3.0), 2.0, np.arange(30) / 15)
    series = (anatomy[..., None] + random.normal(0, 5, (*shape, 50))).astype(np.float32)
    times_s = np.add.outer(acquisition.slice_times_s - np.arange(30) * 1e-3, 2.0 * np.arange(50))
    for x in (4, 24, 39):  # in the scalp, in the brain's middle, and on its surface
        series[x : x + 2, 23:25, 8:23] += 300 * np.cos(7.1 * times_s[8:23])
    recording = pulse.PulseRecording(np.cos(7.1 * np.arange(-3, 105, 0.02)), 50.0, -3.0)
    found = pulse.fit_gated(series, acquisition, recording, compare=False)
    assert [own.status for own in found.segments] == ["outside brain", "measured", "measured"]
    assert np.isnan(found.segments[0].speed_m_s) and not found.velocity_mm_s[:8].any()
    given = pulse.fit_gated(series, acquisition, recording, labels=found.labels, compare=False)
    assert [own.speed_m_s for own in given.segments] == pytest.approx([3] * 3, rel=0.15)


def test_vessels_are_found_within_tissue_that_pulsates_too():
    phantom = pulse.gated_phantom(speeds_m_s=(2,), length_mm=60)
    series = np.pad(phantom.series, ((0, 0), (8, 8), (0, 8), (0, 0)))
    series += (
        (series == 0) * 10 * np.random.default_rng(0).standard_normal(series.shape, np.float32)
    )
    times_s = np.pad(phantom.acquisition.slice_times_s, (0, 8))
    acquisition = dataclasses.replace(phantom.acquisition, slice_times_s=times_s)
    sampled_s = np.add.outer(times_s, 2 * np.arange(450))
    series += 5 * np.cos(cardiac_phase(beat_times_s(phantom.recording), sampled_s)[0] - 0.7)
    (segment,) = pulse.fit_gated(series, acquisition, phantom.recording, compare=False).segments
    assert segment.voxels == np.count_nonzero(phantom.labels)


def test_a_tree_is_cut_at_its_fork_and_oblique_lengths_are_true():
    ends = [(1, 15, 4), (55, 3, 10), (50, 28, 2)]
    tree = np.any([tube((58, 32, 13), (25, 15, 6), end) for end in ends], axis=0)
    labels = split_at_branches(tree)
    assert sorted(labels[end] for end in ends) == [1, 2, 3] == np.unique(labels[tree]).tolist()
    course = trace_course(tube((50, 30, 20), (2, 2, 2), (46, 22, 12)), np.array([1.0, 1.0, 2.0]))
    assert course.distance_mm.max() == pytest.approx(np.linalg.norm([44, 20, 20]) + 3, abs=1)


@pytest.mark.parametrize("width_s", [0.01, 0.12])
def test_beats_are_timed_between_samples_and_a_gap_is_left_out(width_s):
    beats_s = np.cumsum(np.random.default_rng(0).uniform(0.75, 0.85, 100))
    time_s = np.arange(0, 81, 0.01)
    trace = np.exp(-np.square(np.subtract.outer(time_s, beats_s) / width_s) / 2).sum(axis=1)
    trace[4000:4500] = np.nan
    found_s = beat_times_s(pulse.PulseRecording(trace + 3 * np.sin(0.3 * time_s), 100.0))
    clear_s = beats_s[2:-2][abs(beats_s[2:-2] - 42.5) > 4]
    assert np.abs(np.subtract.outer(found_s, clear_s)).min(axis=0).max() < 0.01
    rate = cardiac_phase(found_s, np.array([20.0, 42.5, 99.0]))[1]
    np.testing.assert_allclose(rate, [2 * np.pi / 0.8, 0, 0], rtol=0.1)


TIME_S = np.arange(0, 210, 0.01)


@pytest.mark.parametrize(
    ("values", "hertz", "start_s", "cause"),
    [
        (np.sin(7 * TIME_S), 100, 3, "does not cover the scan"),
        (np.sin(7 * TIME_S[:15000]), 100, -5, "does not cover the scan"),
        (0 * TIME_S, 100, -5, "flat"),
        (np.sin(7 * TIME_S), 5, -5, "too slowly"),
        (np.sin(1.5 * TIME_S), 100, -5, "no heartbeat"),
        (np.random.default_rng(0).random(21000), 100, -5, "no heartbeat"),
        (np.where(TIME_S < 90, np.sin(7 * TIME_S), np.nan), 100, -5, "no regular beat"),
        (np.sin(2 * np.pi * TIME_S), 100, -5, "kept in step"),
    ],
)
def test_faulty_recordings(values, hertz, start_s, cause):
    phantom = pulse.gated_phantom(speeds_m_s=(2,), length_mm=20, frames=100)
    with pytest.raises(InputError, match=cause):
        fit(phantom, pulse.PulseRecording(values, hertz, start_s))
