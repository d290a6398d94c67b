import numpy as np
import pytest

from experiments.findings import relative_error
from experiments.piano.upwind import as_in_the_paper
from jmr import perfusion
from jmr.numerics.operators.smoothing import random_field


@pytest.mark.slow
def test_both_fields_are_recovered_in_physical_units():
    phantom = perfusion.tracer_phantom(seed=11)
    shares = []
    fit = perfusion.fit_perfusion(
        300 * phantom.series,
        4.0,
        voxel_size_mm=(2.0, 2.0, 2.0),
        progress=lambda _, done, most: shares.append(done / most),
    )
    assert 0 <= min(shares) < max(shares) <= 1
    inner = 3 * (slice(4, -4),)
    for found, truth in (
        (fit.velocity_mm_s, phantom.velocity_mm_s * 2 / 4),
        (fit.diffusivity_mm2_s, phantom.diffusivity_mm2_s * 2**2 / 4),
    ):
        assert np.linalg.norm((found - truth)[inner]) < 0.15 * np.linalg.norm(truth[inner])
    divergence = sum(np.gradient(fit.velocity_mm_s[..., i], axis=i) for i in range(3))
    assert np.abs(divergence[1:-1, 1:-1, 1:-1]).max() < 1e-5
    assert fit.diffusivity_mm2_s.min() >= 0


def plane(**fields):
    return perfusion.tracer_phantom(shape=(40, 40, 1), frames=25, seed=12, **fields)


def fitted(series, sizes=(1.0, 1.0, 1.0), **settings):
    return perfusion.fit_perfusion(
        series, 1.0, perfusion.PerfusionSettings(**settings), voxel_size_mm=sizes
    )


def error(found, truth):
    return np.linalg.norm((found - truth)[6:-6, 6:-6]) / np.linalg.norm(truth[6:-6, 6:-6])


@pytest.mark.parametrize(("noise", "limit"), [(0, 0.1), (0.04, 0.2)])
def test_advection_and_diffusion_are_told_apart(noise, limit):
    swirl = plane(top_speed_mm_s=0.8, mean_diffusivity_mm2_s=0, noise=noise, texture_voxels=3)
    fit = fitted(swirl.series)
    assert error(fit.velocity_mm_s, swirl.velocity_mm_s) < limit
    assert fit.diffusivity_mm2_s.mean() < 0.01 * np.linalg.norm(fit.velocity_mm_s, axis=-1).mean()
    assert fit.held_out_error < 0.95

    still = plane(top_speed_mm_s=0, mean_diffusivity_mm2_s=0.15, noise=noise)
    fit = fitted(still.series)
    assert error(fit.diffusivity_mm2_s, still.diffusivity_mm2_s) < limit
    assert np.linalg.norm(fit.velocity_mm_s, axis=-1).mean() < 0.05 * fit.diffusivity_mm2_s.mean()


@pytest.mark.filterwarnings("ignore:Transport lowers")
def test_held_out_frames_do_not_reach_the_fit():
    series = plane().series
    spoilt = series.copy()
    spoilt[1:-1, 1:-1, :, 6] = spoilt[1:-1, 1:-1, :, 6].mean()
    first, second = (fitted(s, max_iterations=10) for s in (series, spoilt))
    np.testing.assert_allclose(first.velocity_mm_s, second.velocity_mm_s, atol=1e-3)
    assert second.held_out_error > first.held_out_error


def test_the_support_shows_where_there_is_no_texture():
    series = plane(top_speed_mm_s=0.2).series
    series[20:] = 1 + 0.01 * np.random.default_rng(0).standard_normal(series[20:].shape)
    support = fitted(series, max_iterations=20).velocity_support
    assert support[35:].mean() < 0.4
    assert support[4:14].mean() > 0.9


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "piano"},
        pytest.param({"method": "piano", "optimiser": "momentum"}, marks=pytest.mark.slow),
    ],
)
def test_a_resumed_fit_ends_where_a_whole_one_does(settings):
    series, states = plane().series, []
    settings = perfusion.PerfusionSettings(max_iterations=60, **settings)
    whole = perfusion.fit_perfusion(
        series, 1.0, settings, on_checkpoint=lambda state: states.append(state())
    )
    steps = []
    resumed = perfusion.fit_perfusion(
        series, 1.0, settings, resume=states[29], progress=lambda _, n, __: steps.append(n)
    )
    saved = len(states[29]["history"])
    assert 30 <= saved < 40
    assert steps[0] == saved + 1
    assert error(resumed.velocity_mm_s, whole.velocity_mm_s) < 0.05


@pytest.mark.slow
def test_piano_recovers_diffusion_in_a_plane():
    still = plane(top_speed_mm_s=0, mean_diffusivity_mm2_s=0.15, noise=0)
    fit = fitted(still.series, method="piano")
    assert error(fit.diffusivity_mm2_s, still.diffusivity_mm2_s) < 0.25


@pytest.mark.slow
def test_piano_recovers_the_velocity_in_the_papers_own_test():
    truth = as_in_the_paper("advection", (14, 14, 12), 10, 3)
    found = fitted(truth.series, method="piano").velocity_mm_s
    assert relative_error(found, truth.velocity_mm_s) < 0.3


@pytest.mark.slow
def test_a_swirl_that_clears_in_uneven_frames():
    swirl = plane(top_speed_mm_s=0.6, mean_diffusivity_mm2_s=0, noise=0.01, clearance_per_s=0.03)
    kept = np.r_[0:10, 10:25:3]
    fit = perfusion.fit_perfusion(swirl.series[..., kept], 60.0 * kept)
    assert error(60 * fit.velocity_mm_s, swirl.velocity_mm_s) < 0.1
    assert np.median(fit.clearance_per_s) == pytest.approx(0.03 / 60, rel=0.1)
    assert not fit.doubtful


@pytest.mark.filterwarnings("ignore:Transport lowers")
@pytest.mark.parametrize("speed", [0.0, 0.5])
@pytest.mark.slow
def test_a_bolus_shows_transport_only_if_there_is_some(speed):
    """Tracer arrives in a pattern, is cleared and drifts along x: exact in each Fourier mode."""
    random, fine_s = np.random.default_rng(0), np.arange(0, 26, 0.05)
    artery = np.maximum(fine_s - 2, 0) ** 3 * np.exp(-fine_s / 1.5)
    pattern = np.fft.fft(1 + 0.3 * random_field(random, (40, 40), 2.5), axis=0)
    rates = 0.15 + 2j * np.pi * np.fft.fftfreq(40) * speed
    courses = [np.convolve(artery, np.exp(-rate * fine_s))[: len(fine_s) : 20] for rate in rates]
    series = np.fft.ifft(pattern[..., None] * np.array(courses)[:, None], axis=0).real[:, :, None]
    series = random.normal(series, 0.01 * series.max())
    fit = perfusion.fit_perfusion(series, 1.0, aif=perfusion.ArterialInput(fine_s, artery))
    assert np.median(fit.clearance_per_s) == pytest.approx(0.15, rel=0.1)
    assert np.median(fit.velocity_mm_s[..., 0]) == pytest.approx(speed, abs=0.05)
    assert (np.median(fit.velocity_support) > 0.2) == bool(speed)
    assert fit.doubtful != bool(speed)


@pytest.mark.slow
def test_diffusion_over_several_voxels_per_frame_gets_the_steps_that_it_needs():
    variance = 8 + 2 * 2.0 * np.arange(7)
    radius2 = np.square(np.indices((40, 40, 1))[:2] - 19.5).sum(axis=0)[..., None]
    fit = fitted(np.exp(-radius2 / (2 * variance)) / variance, fields="diffusion")
    assert np.median(fit.diffusivity_mm2_s[15:25, 15:25]) == pytest.approx(2, rel=0.1)


@pytest.mark.slow
def test_thick_slices_are_resampled_and_the_maps_return_on_them():
    x, _, z = np.indices((12, 12, 9))[..., None] * np.array([1, 1, 3])[:, None, None, None, None]
    series = np.sin((z - 0.5 * np.arange(10)) / 3) + 0.5 * np.sin(x / 2)
    fit = fitted(series, (1.0, 1.0, 3.0), resample="yes", max_iterations=40)
    assert fit.predicted.shape == series.shape
    np.testing.assert_allclose(np.median(fit.velocity_mm_s[..., 2]), 0.5, rtol=0.1)
