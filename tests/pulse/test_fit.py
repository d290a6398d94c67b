import numpy as np

from jmr import pulse


def test_the_pipes_are_recovered_on_any_intensity_scale():
    phantom = pulse.pipe_phantom(seed=11)
    fit = pulse.fit_pulse(1e4 * phantom.series, phantom.acquisition)
    error = np.linalg.norm(fit.velocity_mm_s - phantom.velocity_mm_s)
    assert error < 0.25 * np.linalg.norm(phantom.velocity_mm_s)
