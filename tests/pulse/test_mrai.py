import numpy as np
import pytest

from jmr import InputError, JmrWarning, pulse
from jmr.pulse.fluctuation import background_noise
from jmr.pulse.regression import high_pass
from jmr.scan.noise import add_rician_noise


def fit(phantom, scale=1, **options):
    settings = pulse.PulseSettings(**{"method": "mrai"} | options)
    return pulse.fit_pulse(scale * phantom.series, phantom.acquisition, settings)


@pytest.mark.slow
def test_the_options_help_as_in_the_papers_table_on_any_intensity_scale():
    phantom = pulse.pipe_phantom(seed=11)
    with pytest.warns(JmrWarning, match="without the divergence term"):
        plain = fit(phantom, divergence_weight=0, sparsity=0)
    divergence, both = fit(phantom, 1e-6, sparsity=0), fit(phantom, 1e4)
    errors = [
        np.linalg.norm(found.velocity_mm_s - phantom.velocity_mm_s)
        for found in (plain, divergence, both)
    ]
    assert 0.4 < errors[1] / errors[0] < 0.6
    assert errors[2] / errors[0] < 0.35
    assert both.quantitative
    np.testing.assert_allclose(both.first_frame / 1e4, phantom.series[..., 0], atol=0.1)
    noise_norm = 0.01 * np.linalg.norm(phantom.series)
    assert divergence.history[-1] == pytest.approx(noise_norm, rel=0.05)


@pytest.mark.slow
def test_beyond_its_range_the_method_reads_low_and_says_so():
    phantom = pulse.pipe_phantom(top_speed_mm_s=10)
    with pytest.warns(JmrWarning, match="only qualitative"):
        found = fit(phantom, max_iterations=60)
    assert np.linalg.norm(found.velocity_mm_s) < 0.8 * np.linalg.norm(phantom.velocity_mm_s)


def test_the_noise_comes_from_the_dark_background_of_a_magnitude_image():
    random, head = np.random.default_rng(0), np.zeros((30, 30, 20, 6))
    head[8:22, 8:22, 5:15] = 100 + 20 * random.standard_normal((14, 14, 10, 6))
    assert background_noise(add_rician_noise(random, head, 2.0)) == pytest.approx(2, rel=0.05)


def test_regression_finds_a_moving_texture_over_a_static_one():
    size_mm, velocity = np.array([1, 2, 1.5]), np.array([0.6, -0.4, 0.3])
    position_mm = np.indices((8, 8, 8))[..., None] * size_mm.reshape(3, 1, 1, 1, 1)
    series = 50 * np.random.default_rng(0).random((8, 8, 8, 1))
    for along_mm, speed in zip(position_mm, velocity, strict=True):
        series = series + np.sin(0.2 * (along_mm - speed * 0.5 * np.arange(1000)))
    settings = pulse.PulseSettings(method="regression", high_pass=0.002)
    with pytest.warns(JmrWarning, match="ignores slice times"):
        found = pulse.fit_pulse(series, pulse.EpiAcquisition(size_mm, 0.5, np.zeros(8)), settings)
    np.testing.assert_allclose(np.median(found.velocity_mm_s, axis=(0, 1, 2)), velocity, atol=0.03)


def test_a_filter_that_leaves_nothing_is_refused():
    with pytest.raises(InputError, match="--high-pass"):
        high_pass(np.ones((2, 10)), 10.0, 0.05)


def test_projections_take_the_colour_of_the_fastest_voxel():
    velocity = np.zeros((2, 1, 2, 3))
    velocity[0, 0], velocity[1, 0, 0] = [[1, 0, 0], [0, -3, 4]], [-1.2, 0, 0]
    speed, colours = pulse.velocity_mips(velocity)
    np.testing.assert_allclose(speed[:, 0], [5, 1.2])
    np.testing.assert_allclose(colours[:, 0], [[0, 1, 1], [0.5, 0, 0]])
    assert pulse.velocity_mips(velocity, clip_deviations=0)[0].max() == pytest.approx(7.2 / 4)


def test_moens_korteweg():
    assert pulse.moens_korteweg_speed_m_s(4e5, 0.5, 8, density_kg_m3=1000) == pytest.approx(5)
    moduli_pa = pulse.moens_korteweg_modulus_pa([5, 10], 0.5, 8, density_kg_m3=1000)
    np.testing.assert_allclose(moduli_pa, [4e5, 16e5])
