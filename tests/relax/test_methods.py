import typing

import numpy as np
import pytest
import scipy.optimize

from jmr import relax
from jmr.numerics import nnls
from jmr.relax.signals.spin_echo import spin_echo_signals
from jmr.settings.relax import Method

RANDOM = np.random.default_rng(0)
T2_MS = np.geomspace(10, 2000, 30)
DECAYS = np.exp(-10.0 * np.arange(1, 17) / T2_MS[:, None])
DECAYS /= np.linalg.norm(DECAYS, axis=1, keepdims=True)
SIGNALS = RANDOM.dirichlet([4, 4], 20) @ DECAYS[[4, 14]] + 0.003 * RANDOM.standard_normal((20, 16))
SIGNALS /= np.linalg.norm(SIGNALS, axis=1, keepdims=True)


def weights_by(method, signals=SIGNALS, dictionary=DECAYS, **settings):
    return relax.decompose(
        signals, dictionary, relax.DecompositionSettings(method=method, **settings)
    ).weights


def stacked_nnls(rows, dictionary=DECAYS, signals=SIGNALS):
    tall = np.vstack([dictionary.T, rows])
    return np.array([scipy.optimize.nnls(tall, np.pad(y, (0, len(rows))))[0] for y in signals])


@pytest.mark.parametrize("method", typing.get_args(Method))
def test_every_method_recovers_sparse_weights_on_distinct_atoms(method):
    random = np.random.default_rng(1)
    dictionary = np.linalg.qr(random.standard_normal((16, 12)))[
        0
    ].T + 0.05 * random.standard_normal((12, 16))
    truth = np.zeros((20, 12))
    truth[:, [2, 7]] = random.uniform(1, 3, (20, 2))
    signals = truth @ dictionary + 1e-3 * random.standard_normal((20, 16))
    np.testing.assert_allclose(weights_by(method, signals, dictionary), truth, atol=0.04)


@pytest.mark.parametrize(
    ("method", "rows"),
    [
        ("nnls-l1", np.ones((1, 30))),
        ("tikhonov", np.eye(30)),
        ("tikhonov-slope", np.diff(np.eye(30), axis=0)),
        ("tikhonov-curvature", np.diff(np.eye(30), 2, axis=0)),
    ],
)
@pytest.mark.parametrize("strength", [0.003, 0.05, 1.0])
def test_quadratic_penalties_equal_scipy_on_the_stacked_system(method, rows, strength):
    np.testing.assert_allclose(
        weights_by(method, sparsity=strength), stacked_nnls(strength * rows), atol=1e-6
    )


def test_costs_meet_the_optimality_conditions():
    costs = RANDOM.uniform(0, 0.1, (20, 30))
    for squared in (False, True):
        weights = nnls(3 * DECAYS.T, 2 * SIGNALS, costs=costs, squared=squared).weights.toarray()
        price = (costs * weights).sum(axis=1, keepdims=True) if squared else 1
        slopes = 3 * (2 * SIGNALS - 3 * weights @ DECAYS) @ DECAYS.T - price * costs
        assert slopes.max() < 1e-8
        assert np.abs(slopes[weights > 0]).max() < 1e-8


def test_regnnls_raises_each_misfit_by_the_chi2_factor():
    def misfit(weights):
        return np.square(weights @ DECAYS - SIGNALS).sum(axis=1)

    ratio = misfit(weights_by("regnnls", chi2_factor=1.05)) / misfit(
        stacked_nnls(np.zeros((1, 30)))
    )
    np.testing.assert_allclose(ratio, 1.05, rtol=1e-6)


@pytest.mark.parametrize(
    ("reference", "settings", "tolerance"),
    [
        ("ref", {"method": "nnls"}, 1e-8),
        ("ref_chi2", {"method": "regnnls"}, 1e-5),
        ("ref_mdp", {"method": "regnnls", "sparsity": 0.0020779766424689427}, 1e-7),
        ("ref2", {"method": "regnnls", "ridge_choice": "gcv"}, 2e-3),
        ("ref_lcurve", {"method": "regnnls", "ridge_choice": "lcurve"}, 0.015),
        ("ref_lcurve", {"method": "regnnls", "sparsity": 0.006206268915503452}, 1e-7),
    ],
)
def test_spectra_equal_those_of_decaes(scans, reference, settings, tolerance):
    def stored(name):
        return np.loadtxt(scans / "relax/decaes_reference_voxel" / f"decaes_{name}.csv")

    b1, t2_ms = stored(f"{reference}_alpha") / 180, 1000 * stored("ref_t2times")
    dictionary = spin_echo_signals(relax.SpinEchoTrain(16, 10.0), t2_ms, b1, model="epg-magnitude")
    found = weights_by(signals=stored("ref_signal")[None], dictionary=dictionary, **settings)
    np.testing.assert_allclose(found[0], stored(f"{reference}_dist"), atol=tolerance)


@pytest.mark.parametrize("shrink", [False, True])
def test_pursuit_equals_a_plain_loop(shrink):
    expected = np.zeros((20, 30))
    for weights, signal in zip(expected, SIGNALS, strict=True):
        support = []
        while len(support) < 3:
            gains = DECAYS @ (signal - weights @ DECAYS)
            gains[support] = 0
            if gains.max() < 1e-10:
                break
            support.append(gains.argmax())
            weights[support] = scipy.optimize.nnls(DECAYS[support].T, signal)[0]
            support = [atom for atom in support if weights[atom] > 0 or not shrink]
    found = weights_by("snnomp" if shrink else "nnomp", max_components=3)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_reweighting_leaves_fewer_atoms_than_nnls():
    plain = np.count_nonzero(weights_by("nnls"))
    for method in ("reweighted-nnls", "reweighted-nnls-2", "reweighted-l1", "reweighted-l1-2"):
        assert np.count_nonzero(weights_by(method, sparsity=0.01)) < 0.8 * plain


def test_exchange_segments_and_searching_around_each_fit_better():
    signals = np.vstack([SIGNALS, DECAYS[[9, 22]]])

    def misfit(method, **settings):
        return np.linalg.norm(
            weights_by(method, signals, max_components=2, **settings) @ DECAYS - signals
        )

    assert misfit("jnnomp", segments=3) < misfit("jnnomp")
    assert misfit("jnnomp", search_around=5) < misfit("jnnomp")
    assert misfit("rnnomp") < misfit("nnomp")
