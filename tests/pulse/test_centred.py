import numpy as np
import pytest

from jmr import InputError, JmrWarning, io, pulse

SHAPE = (40, 30, 30)
ORDERS = [
    io.slice_times_s("ascending", 30, 0.1),
    io.slice_times_s("interleaved", 30, 0.1),
    io.slice_times_s("interleaved-descending", 30, 0.1, multiband=3),
]


def assert_recovered(fit, truth, error=0.25):
    inside = truth.any(axis=-1)
    found, true = (np.linalg.norm(v[inside], axis=1) for v in (fit.velocity_mm_s, truth))
    assert np.linalg.norm(fit.velocity_mm_s - truth) < error * np.linalg.norm(truth)
    assert np.median(found / true) == pytest.approx(1, abs=0.05)
    assert fit.quantitative


@pytest.mark.parametrize("top_speed_mm_s", [1, 10])
@pytest.mark.parametrize(
    ("layout", "order", "anatomy"),
    [("paper", 0, 0), ("oblique", 1, 0), ("paper", 2, 10), ("oblique", 2, 3)],
)
def test_pipes_are_recovered_with_no_option(top_speed_mm_s, layout, order, anatomy):
    phantom = pulse.pipe_phantom(
        layout=layout,
        top_speed_mm_s=top_speed_mm_s,
        anatomy=anatomy,
        slice_times_s=ORDERS[order],
        seed=70 + order,
    )
    assert_recovered(pulse.fit_pulse(phantom.series, phantom.acquisition), phantom.velocity_mm_s)


@pytest.mark.parametrize(("frames", "masked"), [(2, True), (3, False), (40, True)])
def test_pulses_in_a_bent_vessel_with_unequal_voxels_and_slices_along_x(frames, masked):
    size_mm, times_s = np.array([1.2, 1.5, 2.5]), io.slice_times_s("interleaved", 40, 2.0)
    x, y, z = np.moveaxis((np.moveaxis(np.indices(SHAPE), 0, -1) - (20, -2, 15)) * size_mm, -1, 0)
    inside, angle = np.hypot(np.hypot(x, y) - 35, z) < 2.6, np.arctan2(x, y)
    truth = 0.4 * inside[..., None] * np.stack([np.cos(angle), -np.sin(angle), 0 * z], axis=-1)
    time_s = np.add.outer(times_s, 2 * np.arange(frames))[:, None, None]
    phase = 0.25 * (35 * angle[..., None] - 0.4 * time_s)
    series = 500 + 20 * inside[..., None] * np.exp(np.sin(phase))
    series += 0.05 * np.random.default_rng(0).standard_normal(series.shape)
    acquisition = pulse.EpiAcquisition(size_mm, 2.0, times_s, 0)
    assert_recovered(pulse.fit_pulse(series, acquisition, mask=inside if masked else None), truth)


def test_a_plane_wave_that_fills_the_volume_and_has_no_noise():
    velocity, times_s = np.array([3.0, -4.0, 5.0]), ORDERS[1]
    phase = np.tensordot(velocity, np.indices(SHAPE), 1)[..., None]
    series = np.sin(0.08 * (phase - 50 * np.add.outer(times_s, 0.1 * np.arange(6))))
    fit = pulse.fit_pulse(series, pulse.EpiAcquisition(np.ones(3), 0.1, times_s))
    assert_recovered(fit, np.broadcast_to(velocity, (*SHAPE, 3)), error=0.02)


def test_the_order_and_sense_of_the_axes_and_the_intensity_scale_do_not_matter():
    phantom = pulse.pipe_phantom(layout="oblique", anatomy=3, slice_times_s=ORDERS[1], seed=5)
    size_mm = np.array([1.0, 1.1, 1.3])
    plain = pulse.fit_pulse(phantom.series, pulse.EpiAcquisition(size_mm, 0.1, ORDERS[1]))
    stored = 3e-12 * phantom.series[::-1, :, ::-1].transpose(2, 0, 1, 3)
    acquisition = pulse.EpiAcquisition(size_mm[[2, 0, 1]], 0.1, ORDERS[1][::-1], 0)
    turned = pulse.fit_pulse(stored, acquisition).velocity_mm_s.transpose(1, 2, 0, 3)
    restored = turned[::-1, :, ::-1][..., [1, 2, 0]] * [-1, 1, -1]
    np.testing.assert_allclose(restored, plain.velocity_mm_s, atol=1e-3)


@pytest.mark.parametrize("top_speed_mm_s", [30, 5000])
def test_speeds_beyond_the_sampling_are_called_qualitative(top_speed_mm_s):
    phantom = pulse.pipe_phantom(top_speed_mm_s=top_speed_mm_s)
    with pytest.warns(JmrWarning, match="only qualitative.*10 mm/s"):
        assert not pulse.fit_pulse(phantom.series, phantom.acquisition).quantitative


def test_noise_that_is_stronger_in_the_head_is_no_vessel():
    random, head = np.random.default_rng(0), np.zeros((*SHAPE, 8))
    head[8:32, 5:25, 5:25] = 100
    series = np.hypot(head + random.standard_normal(head.shape), random.standard_normal(head.shape))
    with pytest.warns(JmrWarning, match="no vessel changes"):
        fit = pulse.fit_pulse(series, pulse.EpiAcquisition(np.ones(3), 0.1, ORDERS[0]))
    assert not fit.velocity_mm_s.any()


def test_voxels_that_are_not_finite_are_left_out_and_idle_options_are_named():
    phantom = pulse.pipe_phantom()
    phantom.series[:, 25:, :5, 2] = np.nan
    with pytest.warns(JmrWarning) as notes:
        fit = pulse.fit_pulse(phantom.series, phantom.acquisition, pulse.PulseSettings(sparsity=1))
    assert "1000 voxels" in str(notes[0].message)
    assert "'sparsity' has no effect" in str(notes[1].message)
    assert_recovered(fit, phantom.velocity_mm_s)


@pytest.mark.parametrize(
    ("frames", "times_s", "cause"),
    [(1, [0, 0.5], "at least 2 frames"), (3, [0], "2 slices"), (3, [0, 500], "within the frame")],
)
def test_faulty_arguments(frames, times_s, cause):
    series = np.random.default_rng(0).random((3, 3, 2, frames))
    with pytest.raises(InputError, match=cause):
        pulse.fit_pulse(series, pulse.EpiAcquisition(np.ones(3), 1.0, np.array(times_s, float)))
