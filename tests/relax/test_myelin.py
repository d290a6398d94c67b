import numpy as np
import pytest

from jmr import InputError, JmrWarning, relax


def fitted(phantom, series=None, **settings):
    return relax.fit_myelin(
        phantom.series if series is None else series,
        phantom.train,
        relax.MyelinSettings(**settings),
        mask=phantom.mask,
        voxel_size_mm=phantom.voxel_size_mm,
    )


@pytest.mark.parametrize("seed", [11, 12])
def test_the_default_recovers_myelin_and_b1(seed):
    phantom = relax.myelin_phantom(seed=seed)
    fit = fitted(phantom)
    error = (fit.myelin_fraction - phantom.myelin_fraction)[phantom.mask]
    assert np.sqrt(np.mean(error**2)) < 0.018
    assert np.median(np.abs(fit.b1 - phantom.b1)[phantom.mask]) < 0.01


def test_voxels_without_signal_are_left_out_and_counted():
    phantom = relax.myelin_phantom(size=24)
    series = phantom.series.copy()
    series[12, 12, 0, 3], series[12, 13] = np.nan, 0
    with pytest.warns(JmrWarning, match="^2 voxels"):
        fit = fitted(phantom, series)
    assert not fit.mask[12, 12:14].any()
    assert np.isfinite(fit.myelin_fraction).all()


def test_too_few_echoes_are_refused():
    with pytest.raises(InputError, match="4 echoes"):
        relax.fit_myelin(np.ones((3, 3, 1, 4)), relax.SpinEchoTrain(4, 10.0))
