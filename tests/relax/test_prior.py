import numpy as np
import pytest

from experiments.spijn.realistic import brain_slice
from jmr import InputError, JmrWarning, relax

TRAIN = relax.SpinEchoTrain(32, 10.0)


def test_a_prior_of_shorter_times_recovers_fixed_tissue_that_the_default_cannot():
    fixed = brain_slice(501, TRAIN, "fixed", size=40)
    series, truth = fixed.measured(200, 0), fixed.fraction[fixed.white].mean()
    with pytest.warns(JmrWarning, match="rare in a living brain"):
        usual = relax.fit_myelin(series, TRAIN, mask=fixed.mask)
    prior = relax.MyelinPrior(
        myelin_t2_ms=(6, 12), free_myelin_t2_ms=(7, 10), tissue_t2_ms=(25, 60), usual_myelin=0.4
    )
    settings = relax.MyelinSettings(cutoff_ms=20, t2_range_ms=(5, 5000))
    own = relax.fit_myelin(series, TRAIN, settings, mask=fixed.mask, prior=prior)
    assert usual.myelin_fraction[fixed.white].mean() > truth + 0.1
    assert own.myelin_fraction[fixed.white].mean() == pytest.approx(truth, abs=0.03)
    assert not own.doubtful


def test_a_prior_that_misses_the_tissue_is_doubted():
    scan = brain_slice(500, TRAIN, size=40)
    prior = relax.MyelinPrior(tissue_t2_ms=(110, 125), oedema_chance=0.001)  # some classes of one
    with pytest.warns(JmrWarning, match="under the given prior"):
        fit = relax.fit_myelin(scan.measured(200, 0), TRAIN, mask=scan.mask, prior=prior)
    assert np.isfinite(fit.myelin_fraction).all()


def test_the_draws_follow_the_prior():
    prior = relax.MyelinPrior(
        tissue_t2_ms=(50, 200), usual_myelin=0.4, oedema_chance=0.1, immature_chance=0
    )
    draws = prior.draws()
    myelin, tissue, oedema, _ = draws.shares[draws.shares[:, 3] < 0.99].T
    quantiles_ms = np.quantile(draws.centres_ms[:, 1], [0, 0.5, 1])
    np.testing.assert_allclose(quantiles_ms, [50, 100, 200], rtol=0.02)
    assert np.mean(myelin / (myelin + tissue)) == pytest.approx((0.7 * 0.4 + 0.3 * 0.05) / 2, 0.02)
    assert np.mean(oedema > 0) == pytest.approx(0.1, abs=0.01)
    log_centre = (draws.shares * np.log(draws.centres_ms)).sum(axis=1)
    assert np.abs(draws.spectra @ np.log(draws.t2_ms) - log_centre).mean() < 0.01
    with pytest.raises(ValueError, match="read-only"):
        draws.shares[0] = 0


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"myelin_t2_ms": (0.009, 0.027)}, "'myelin-t2' must be .* at least 4"),
        ({"tissue_t2_ms": (125, 44)}, "lower end first"),
        ({"usual_myelin": 26}, "at most 1"),
        ({"myelin_freedom": -1}, "myelin-freedom"),
        ({"grey_chance": float("nan")}, "grey-chance"),
        ({"csf_log_width": (0, 0.3)}, "at least 0.01"),
    ],
)
def test_a_faulty_prior_is_refused(fault, message):
    with pytest.raises(InputError, match=message):
        relax.MyelinPrior(**fault)


def test_other_methods_refuse_a_prior():
    settings = relax.MyelinSettings(method="regnnls")
    with pytest.raises(InputError, match="takes no prior"):
        relax.fit_myelin(np.ones((2, 2, 1, 32)), TRAIN, settings, prior=relax.MyelinPrior())
