"""The thesis's comparison methods, against plain loops over its numbered equations."""

import numpy as np
import pytest
from scipy import optimize

from jmr import relax

RANDOM = np.random.default_rng(0)
ATOMS = np.exp(-10.0 * np.arange(1, 17)[:, None] / np.geomspace(10, 2000, 30))
ATOMS /= np.linalg.norm(ATOMS, axis=0)
SIGNALS = RANDOM.dirichlet([4, 4], 20) @ ATOMS.T[[4, 14]] + 0.003 * RANDOM.standard_normal((20, 16))
SIGNALS /= np.linalg.norm(SIGNALS, axis=1, keepdims=True)
EPSILON = 1e-4


def assert_gives(expected, method, tolerance=1e-6, **settings):
    fit = relax.decompose(SIGNALS, ATOMS.T, relax.DecompositionSettings(method=method, **settings))
    np.testing.assert_allclose(fit.weights, expected, atol=tolerance)


def nnls_on(support, signals):
    weights = np.zeros((len(signals), 30))
    weights[:, support] = [optimize.nnls(ATOMS[:, support], y)[0] for y in signals]
    return weights


def leverages(variances):
    inverse = np.linalg.inv(EPSILON * np.eye(16) + ATOMS @ np.diag(variances) @ ATOMS.T)
    return np.array([atom @ inverse @ atom for atom in ATOMS.T])


def reweighted_nnls(signals, strength, coupled, passes, tolerance=0.0):
    """(3.27) or (3.28), and (3.29), with no pruning."""
    weights, w = nnls_on(np.arange(30), signals), np.ones(30)
    for _ in range(passes):
        usage = np.linalg.norm(weights, axis=0)
        w = usage**2 + w - w**2 * leverages(w) if coupled else usage + EPSILON
        tall = np.vstack([ATOMS * np.sqrt(w), np.full(30, strength)])
        old, weights = weights, np.sqrt(w) * [optimize.nnls(tall, [*y, 0])[0] for y in signals]
        if np.linalg.norm(weights - old) < tolerance * np.linalg.norm(old):
            break
    return weights


@pytest.mark.parametrize("strength", [0.01, 0.1, 0.3, 1.0, 3.0])
@pytest.mark.parametrize("method", ["spijn", "spijn-3"])
def test_spijn(method, strength):
    expected = reweighted_nnls(SIGNALS, strength, method == "spijn-3", 20, 1e-4)
    assert_gives(expected, method, 1e-5, sparsity=strength / np.log10(len(SIGNALS)))


@pytest.mark.parametrize("strength", [0.001, 0.02, 0.3])
@pytest.mark.parametrize("method", ["reweighted-nnls", "reweighted-nnls-2"])
def test_reweighted_nnls(method, strength):
    expected = [reweighted_nnls(y[None], strength, method[-1] == "2", 8)[0] for y in SIGNALS]
    assert_gives(expected, method, sparsity=strength)


def priced_nnls(signal, prices):
    """(3.16), through its dual: the residual is the nearest point to y with Dᵀr ≤ prices."""
    slack = ATOMS.T @ signal - prices
    multipliers = optimize.nnls(np.vstack([-ATOMS, slack]), np.eye(17)[-1])[0]
    return multipliers / (1 - slack @ multipliers)


@pytest.mark.parametrize("strength", [1e-4, 0.003, 0.05])
@pytest.mark.parametrize("method", ["reweighted-l1", "reweighted-l1-2"])
def test_reweighted_l1(method, strength):
    expected = []
    for signal in SIGNALS:
        c, w = np.zeros(30), np.ones(30)
        for _ in range(9):
            c = priced_nnls(signal, strength * w)
            w = np.sqrt(leverages(c / w)) if method[-1] == "2" else 1 / (0.01 + c)  # (3.18), (3.17)
        expected.append(c)
    assert_gives(expected, method, sparsity=strength)


def ridge(atoms, deviations, signal, weight):
    """(3.13) and (3.14)."""
    tall = np.vstack([atoms * deviations, np.sqrt(weight) * np.eye(len(deviations))])
    return deviations * np.linalg.lstsq(tall, np.pad(signal, (0, len(deviations))))[0]


@pytest.mark.parametrize("strength", [0.001, 0.02, 0.3])
def test_reweighted_least_squares(strength):
    expected = []
    for signal in SIGNALS:
        c = ridge(ATOMS, np.ones(30), signal, strength**2)
        for _ in range(39):
            c = ridge(ATOMS, np.abs(c) + 1e-5, signal, strength**2)  # (3.15)
        expected.append(np.where(np.abs(c) > 1e-3, c, 0))
    assert_gives(expected, "reweighted-ls", sparsity=strength)


@pytest.mark.parametrize("strength", [1e-5, 0.001, 0.1])
def test_bayesian(strength):
    expected, eta, beta = np.zeros((20, 30)), (1.75 - 1.5) / 2, 0.1
    for weights, signal in zip(expected, SIGNALS, strict=True):
        kept, c = np.arange(30), np.zeros(30)
        while True:
            theta = beta * (eta + np.sqrt(c**2 / (2 * beta) + eta**2))  # (3.12)
            c = ridge(ATOMS[:, kept], np.sqrt(theta), signal, strength)
            if len(kept) == 4:
                break
            strongest = np.argsort(-np.abs(c))[: int(0.95 * len(kept))]
            kept, c = kept[strongest], c[strongest]
        weights[kept] = np.abs(c)
    assert_gives(expected, "bayesian", sparsity=strength, max_components=4)


@pytest.mark.parametrize("count", [2, 4])
def test_orthogonal_pursuit(count):
    expected = np.zeros((20, 30))
    for weights, signal in zip(expected, SIGNALS, strict=True):
        support = []
        while len(support) < count:  # Algorithm 3
            support.append(np.abs(ATOMS.T @ (signal - ATOMS @ weights)).argmax())
            weights[support] = np.linalg.lstsq(ATOMS[:, support], signal)[0]
    assert_gives(expected, "omp", max_components=count)


def with_best_atom(support, signals, weights):
    gains = np.maximum((signals - weights @ ATOMS.T) @ ATOMS, 0).sum(axis=0)
    gains[support] = 0
    return [*support, gains.argmax()] if gains.max() > 1e-10 else support


def pursuit(signals, count, shrink):
    """Algorithm 6, which for one signal is Algorithm 4."""
    support, weights = [], np.zeros((len(signals), 30))
    while len(support) < count and (wider := with_best_atom(support, signals, weights)) != support:
        weights = nnls_on(wider, signals)
        support = [atom for atom in wider if weights[:, atom].any() or not shrink]
    return support


def exchanges(signals, support, count, refit):
    """Algorithm 7 from a full set. jmr returns the best of the sets that it passes."""
    passed, weights = [support], nnls_on(support, signals)
    for _ in range(20):
        wider = with_best_atom(support, signals, weights)
        weights = nnls_on(wider, signals)
        kept = sorted(wider, key=lambda atom: (weights[:, atom].sum(), atom))[-count:]
        if set(kept) == set(support):
            break
        passed.append(support := kept)
        weights = nnls_on(kept, signals) if refit else weights * np.isin(np.arange(30), kept)
    fits = [nnls_on(own, signals) for own in passed]
    return min(fits, key=lambda fit: np.linalg.norm(signals - fit @ ATOMS.T))


@pytest.mark.parametrize("count", [2, 3, 5])
def test_joint_and_exchanging_pursuits(count):
    shared = pursuit(SIGNALS, count, False)
    assert_gives(nnls_on(shared, SIGNALS), "jnnomp", max_components=count)
    assert_gives(exchanges(SIGNALS, shared, count, False), "jrnnomp", max_components=count)
    each = [exchanges(y, pursuit(y, count, True), count, True)[0] for y in SIGNALS[:, None]]
    assert_gives(each, "rnnomp", max_components=count)


@pytest.mark.parametrize("rounds", [1, 4])
def test_searching_around(rounds):
    expected = nnls_on(pursuit(SIGNALS, 2, False), SIGNALS)
    for weights, signal in zip(expected, SIGNALS, strict=True):
        for _ in range(rounds):  # Algorithm 9, but a worse fit is refused
            support, error, moved = np.flatnonzero(weights), signal - ATOMS @ weights, set()
            for atom in support:
                near = np.arange(max(atom - 3, 0), min(atom + 4, 30))
                wanted = weights[atom] * ATOMS[:, atom] + error / len(support)  # (3.33)
                moved.add(near[(wanted @ ATOMS[:, near]).argmax()])
            trial = nnls_on(sorted(moved), signal[None])[0]
            if np.linalg.norm(signal - ATOMS @ trial) < np.linalg.norm(error):
                weights[:] = trial
    assert_gives(expected, "jnnomp", max_components=2, search_around=rounds)
