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


@pytest.mark.parametrize("seed", [11])
@pytest.mark.slow
def test_pooled_recovers_myelin_and_b1(seed):
    phantom = relax.myelin_phantom(seed=seed)
    fit = fitted(phantom, method="pooled")
    error = (fit.myelin_fraction - phantom.myelin_fraction)[phantom.mask]
    assert np.sqrt(np.mean(error**2)) < 0.018
    assert np.median(np.abs(fit.b1 - phantom.b1)[phantom.mask]) < 0.01
    assert (
        0.9 <= np.mean(np.abs(error) < 1.96 * fit.myelin_fraction_deviation[phantom.mask]) <= 0.99
    )
    assert np.median(fit.ie_t2_ms[phantom.lesion]) > 115
    assert abs(fit.myelin_fraction[phantom.lesion].mean() - 0.04) < 0.015


@pytest.mark.parametrize("how", ["decays", "match", "nnls"])
def test_each_estimate_of_b1(how):
    phantom = relax.myelin_phantom(size=24, train=relax.SpinEchoTrain(32, 10.0, 13.0, 160.0))
    fit = fitted(phantom, method="nnls", b1_estimate=how, b1_smoothing_mm=0)
    assert np.median(np.abs(fit.b1 - phantom.b1)[phantom.mask]) < (0.04 if how == "match" else 0.01)


def test_a_window_without_atoms_is_reported():
    with pytest.warns(JmrWarning, match="myelin water window, 0 to 8 ms"):
        fit = fitted(relax.myelin_phantom(size=24), method="nnls", cutoff_ms=8)
    assert not fit.myelin_fraction.any()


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
