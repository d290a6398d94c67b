import numpy as np
import pytest

from jmr import JmrWarning, odf, perfusion, pulse, relax, scan
from jmr.scan.residuals import residual_checks


def named(fit, name):
    (check,) = (check for check in fit.checks if check.name == name)
    return check


def test_only_a_failed_check_gives_advice_and_makes_the_verdict_doubtful():
    passed, failed = (scan.Check.of("size", n < 2, n, "Found.", "Mend.") for n in (1, np.inf))
    assert (passed.message, failed.message) == ("Found.", "Found. Mend.")
    assert (passed.value, failed.value) == (1, None)
    assert [scan.verdict(c) for c in ([passed], [passed, failed])] == ["good", "doubtful"]


@pytest.mark.parametrize(
    ("noise", "lack", "levels", "passed"),
    [(5, 0, 1, True), (2, 2, 2**0.5, True), (2, 10, 26**0.5, False), (0.05, 1, 20, True)],
)
def test_the_residual_is_measured_in_levels_of_the_noise(noise, lack, levels, passed):
    signals = np.random.default_rng(0).normal(100, noise, (900, 40))
    model = np.full(40, 100.0 - lack)
    (check,) = residual_checks(signals, lambda _: model, np.ones((30, 30, 1), bool), "")
    assert check.value == pytest.approx(levels, rel=0.03)
    assert check.passed is passed


def test_myelin_doubts_a_series_that_is_no_decay():
    phantom = relax.myelin_phantom(size=24)
    settings = relax.MyelinSettings(method="nnls")
    assert not relax.fit_myelin(phantom.series, phantom.train, settings, mask=phantom.mask).doubtful
    shuffled = np.random.default_rng(0).permutation(phantom.series.T).T
    with pytest.warns(JmrWarning) as warned:
        assert relax.fit_myelin(shuffled, phantom.train, settings, mask=phantom.mask).doubtful
    assert any("not a sum of decays" in str(warning.message) for warning in warned)


def test_odf_doubts_b_values_that_belong_to_other_volumes():
    phantom = odf.fibre_phantom(size=12, snr=50)
    settings = odf.OdfSettings(penalty="l2", lmax=4)
    table = phantom.b_values, phantom.directions
    sound = odf.fit_odf(phantom.series, *table, settings, mask=phantom.mask)
    assert not sound.doubtful
    with pytest.warns(JmrWarning, match="does not explain the scan"):
        fit = odf.fit_odf(
            phantom.series[..., ::-1], *table, settings, mask=phantom.mask, response=sound.response
        )
    assert not named(fit, "residual").passed


def test_perfusion_doubts_a_tracer_that_only_fades():
    texture = perfusion.tracer_phantom(shape=(16, 16, 1), frames=2).series[..., :1]
    series = np.random.default_rng(0).normal(texture * 0.9 ** np.arange(8), 0.005)
    settings = perfusion.PerfusionSettings(max_iterations=20, model="transport")
    with pytest.warns(JmrWarning, match="nothing moves"):
        assert named(perfusion.fit_perfusion(series, 1.0, settings), "prediction").value > 2
    with pytest.warns(JmrWarning) as warnings:
        assert not named(perfusion.fit_perfusion(series, 1.0), "transport").passed
    assert any("--method bolus" in str(warning.message) for warning in warnings)


def test_bolus_maps_doubt_an_input_that_is_no_artery():
    curve = np.exp(-0.5 * (np.arange(30) - 10.0) ** 2 / 4)
    assert not perfusion.bolus_maps(0.04 * curve[None], curve, 1.0).doubtful
    with pytest.warns(JmrWarning, match="no artery"):
        assert perfusion.bolus_maps(0.8 * curve[None], curve, 1.0).doubtful


def test_centred_does_not_converge_where_its_error_stays_large():
    phantom = pulse.pipe_phantom()
    assert named(pulse.fit_pulse(phantom.series, phantom.acquisition), "converged").passed
    pipes = np.any(phantom.velocity_mm_s, axis=-1)
    phantom.series[pipes] = np.random.default_rng(0).standard_normal((pipes.sum(), 5))
    with pytest.warns(JmrWarning, match="only qualitative"):
        fit = pulse.fit_pulse(phantom.series, phantom.acquisition)
    assert fit.history[-1] > 0.1
    assert not fit.converged
    assert not named(fit, "converged").passed
