import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.sparse import csr_array

from jmr import InputError, numerics, relax
from jmr.relax.decomposition.problem import Problem
from jmr.relax.decomposition.spijn import spijn_passes

TIMES_MS, T2_MS = 10.0 * np.arange(1, 33), np.geomspace(10, 2000, 40)
DICTIONARY = np.exp(-TIMES_MS / T2_MS[:, None])


def mixtures(voxels=200, noise=0.002):
    random = np.random.default_rng(0)
    truth = np.zeros((voxels, 40))
    truth[:, [5, 16]] = random.dirichlet([3, 6], voxels)
    return truth, truth @ DICTIONARY + noise * random.standard_normal((voxels, 32))


def spijn_by_scipy(signals, sparsity):
    signal_norms, atom_norms = (
        np.linalg.norm(a, axis=1, keepdims=True) for a in (signals, DICTIONARY)
    )
    targets, matrix = signals / signal_norms, (DICTIONARY / atom_norms).T
    weights = np.array([scipy.optimize.nnls(matrix, y)[0] for y in targets])
    for _ in range(20):
        root = np.sqrt(np.linalg.norm(weights, axis=0) + 1e-4)
        tall = np.vstack([matrix * root, np.full(40, sparsity * np.log10(len(signals)))])
        old, weights = weights, root * [scipy.optimize.nnls(tall, [*y, 0])[0] for y in targets]
        if np.linalg.norm(weights - old) < 1e-4 * np.linalg.norm(old):
            break
    return weights * signal_norms / atom_norms.T


def test_a_given_sparsity_gives_the_weights_of_a_loop_over_scipy():
    _, signals = mixtures()
    fit = relax.spijn(signals, DICTIONARY, 0.02)
    np.testing.assert_allclose(fit.weights, spijn_by_scipy(signals, 0.02), atol=1e-5)


def test_a_chosen_sparsity_finds_the_true_atoms_without_shrinking_them():
    truth, signals = mixtures()
    fit = relax.spijn(signals, DICTIONARY)
    assert fit.used_atoms.tolist() == [5, 16]
    assert abs((fit.weights - truth).sum(axis=1).mean()) < 0.002


@pytest.mark.slow
def test_a_rare_tissue_survives():
    _, signals = mixtures(20_000)
    signals[:5] += 0.1 * DICTIONARY[33]
    np.testing.assert_allclose(relax.spijn(signals, DICTIONARY).weights[:5, 28:].sum(1), 0.1, 0.2)


def test_atoms_of_another_length_are_refused():
    with pytest.raises(InputError, match="31 time points"):
        relax.spijn(np.ones((3, 31)), DICTIONARY)


def test_a_pass_finds_the_minimum_of_the_composed_objective(float64):
    problem = Problem.of(mixtures(8)[1], DICTIONARY[::4], None)
    (matrix,), start = problem.matrices, csr_array(np.ones((8, 10)))
    prices = 0.3 * np.log10(8) / np.sqrt(np.sqrt(8) + 1e-4)
    penalty = numerics.non_negative() + numerics.squared_norm().of(lambda c: prices * c.sum())
    solver = numerics.Nesterov(max_iterations=20_000)
    composed = jax.vmap(
        lambda y: numerics.invert(
            lambda c: matrix @ c, y, np.zeros(10), penalty=penalty, solver=solver
        )
    )(problem.signals)
    tuned = spijn_passes(problem, start, 0.3, False, most_passes=1).value
    np.testing.assert_allclose(tuned.toarray(), composed.value, atol=1e-5)
