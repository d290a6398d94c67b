import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from jmr import perfusion


@pytest.mark.parametrize(
    ("mtt_s", "delay_s", "shape"), [(4.0, 0.0, 1.0), (1.5, 2.7, 1.3), (12.0, -1.2, 8.0)]
)
def test_a_tissue_curve_is_the_convolution_that_scipy_integrates(mtt_s, delay_s, shape):
    times_s = 5 + 1.5 * np.arange(40) + np.random.default_rng(0).uniform(0, 0.5, 40)
    artery = 0.2 + scipy.stats.gamma.pdf(times_s, 4, loc=12, scale=1.5) * 30

    def by_scipy(time_s):
        ages_s = np.linspace(0, max(time_s - delay_s - times_s[0], 0), 5001)
        entered = np.interp(time_s - delay_s - ages_s, times_s, artery)
        residue = scipy.stats.gamma.sf(ages_s, shape, scale=mtt_s / shape)
        return 0.01 * scipy.integrate.trapezoid(entered * residue, ages_s)

    expected = np.array([by_scipy(own) for own in times_s])
    found = perfusion.tissue_curve(times_s, artery, 0.01, mtt_s, delay_s, shape)
    np.testing.assert_allclose(found, expected, atol=2e-4 * expected.max())
