"""Tissues between the atoms of a dictionary, in whole signals and in a few coefficients."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

from jmr import InputError, JmrWarning, relax
from jmr.relax.mrf.continuum import continuum_of
from jmr.relax.signals.fingerprinting import fingerprints

TRAIN = relax.lobed_train(120)
SETTINGS = relax.MrfSettings(steps=30, rank=16)
MATCH = replace(SETTINGS, method="match")
GRID_MS = np.geomspace(10, 5000, 30)
T1_MS, T2_MS = np.array([137.0, 853, 1391, 3100]), np.array([19.0, 52, 91, 640])
SIGNALS = fingerprints(TRAIN, T1_MS, T2_MS)


def noisy(signals, deviation=1e-3):
    return np.random.default_rng(0).normal(signals, deviation)


def as_image(signals):
    return signals.reshape(len(signals), 1, 1, -1)


def times_of(fit):
    return np.stack([fit.t1_ms.ravel(), fit.t2_ms.ravel()])


@pytest.fixture(scope="module")
def basis():
    return relax.subspace_basis(TRAIN, SIGNALS, rank=5)


def test_the_spline_gives_the_atoms_between_the_grids_points():
    levels = np.linspace(0.8, 1.2, 9)
    dictionary = relax.fingerprint_dictionary(TRAIN, GRID_MS, GRID_MS, levels).compressed(16)
    expected = fingerprints(TRAIN, T1_MS, T2_MS, 0.93)[1] @ dictionary.basis.T
    found = continuum_of(dictionary)(jnp.log(jnp.array([853.0, 52])), 0.93)
    assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)


def test_each_voxel_gets_the_least_squares_times():
    signals = noisy(SIGNALS[:3])

    def misfit(log_unknowns, signal):
        m0, t1_ms, t2_ms = np.exp(log_unknowns)
        return m0 * fingerprints(TRAIN, np.array(t1_ms), np.array(t2_ms)) - signal

    starts = np.log([np.ones(4), T1_MS, T2_MS]).T + 0.01
    expected = [
        np.exp(least_squares(misfit, start, args=(signal,), diff_step=1e-3).x[1:])
        for start, signal in zip(starts, signals, strict=False)
    ]
    fit = relax.fit_mrf(as_image(signals), TRAIN, MATCH)
    np.testing.assert_allclose(times_of(fit).T, expected, rtol=2e-3)


def test_times_and_b1_are_refined_under_complex_atoms():
    train = replace(TRAIN, phase_deg=3.0 * np.arange(120) ** 2 % 360)
    b1 = np.array([0.87, 0.93, 1.04, 1.11])
    series = as_image(np.exp(2j) * fingerprints(train, T1_MS, T2_MS, b1))
    fit = relax.fit_mrf(series, train, replace(MATCH, rank=25, b1_range=(0.8, 1.2), b1_step=0.1))
    np.testing.assert_allclose(times_of(fit), [T1_MS, T2_MS], rtol=0.01)
    np.testing.assert_allclose(fit.b1.ravel(), b1, atol=0.005)


def test_a_tissue_between_atoms_is_one_component_even_if_it_is_rare():
    shares = np.random.default_rng(1).dirichlet(np.ones(2), 400)
    amounts = np.column_stack([shares, np.zeros(400), 3.0 * (np.arange(400) < 4)])
    fit = relax.fit_mrf(as_image(noisy(amounts @ SIGNALS)), TRAIN, SETTINGS)
    found_ms = [fit.component_t1_ms, fit.component_t2_ms]
    np.testing.assert_allclose(found_ms, np.array([T1_MS, T2_MS])[:, [0, 1, 3]], rtol=0.03)
    assert np.abs(fit.components[:, 0, 0] - amounts[:, [0, 1, 3]]).mean() < 0.01


def test_a_component_beyond_the_range_is_named():
    series = as_image(noisy(np.outer(np.linspace(0, 1, 64), SIGNALS[0]) + SIGNALS[1]))
    with pytest.warns(JmrWarning, match="limit of T1 or T2"):
        relax.fit_mrf(series, TRAIN, replace(SETTINGS, t2_range_ms=(30, 5000)))


@pytest.mark.parametrize(
    "mixing", [np.eye(5), np.triu(np.ones((5, 5))) * np.exp(1j * np.arange(5))]
)
def test_coefficients_are_fitted_in_their_basis_whatever_its_columns(basis, mixing):
    own = basis @ mixing
    coefficients = SIGNALS @ np.linalg.pinv(own).T
    fit = relax.fit_mrf(as_image(coefficients), TRAIN, MATCH, basis=own)
    np.testing.assert_allclose(times_of(fit), [T1_MS, T2_MS], rtol=0.005)
    np.testing.assert_allclose(fit.m0, 1, rtol=0.005)


def test_a_series_that_was_expanded_and_rounded_is_fitted_in_its_own_subspace(basis):
    whole = noisy(np.tile(SIGNALS[1], (40, 1)))
    series = as_image(np.round(2e5 * whole @ basis @ basis.T))
    fit = relax.fit_mrf(series, TRAIN, SETTINGS)
    assert fit.subspace_rank == 5
    np.testing.assert_allclose([*fit.component_t1_ms, *fit.component_t2_ms], [853, 52], rtol=0.01)


def test_a_simulation_of_three_tissues_without_noise_is_no_expanded_series():
    amounts = np.random.default_rng(2).dirichlet(np.ones(3), 40)
    assert relax.fit_mrf(as_image(amounts @ SIGNALS[:3]), TRAIN, MATCH).subspace_rank is None


def test_a_basis_of_another_sequence_is_doubted_or_refused(basis):
    series = as_image(SIGNALS @ basis)
    with pytest.warns(JmrWarning) as caught:
        relax.fit_mrf(
            series, replace(TRAIN, flip_deg=np.roll(TRAIN.flip_deg, 12)), MATCH, basis=basis
        )
    assert any("does not belong" in str(warning.message) for warning in caught)
    with pytest.raises(InputError, match="basis has 119 time points, but the sequence has 120"):
        relax.fit_mrf(series, TRAIN, MATCH, basis=basis[1:])
    with pytest.raises(InputError, match="5 coefficients, but the basis has 4"):
        relax.fit_mrf(series, TRAIN, MATCH, basis=basis[:, :4])


def test_an_irregular_dictionary_stays_on_its_grid():
    dictionary = relax.fingerprint_dictionary(TRAIN, GRID_MS, GRID_MS)
    scales = np.random.default_rng(3).uniform(1, 2, (1, len(dictionary.t1_ms), 1))
    with pytest.warns(JmrWarning, match="stay on its grid"):
        fit = relax.fit_mrf(
            as_image(SIGNALS), replace(dictionary, atoms=scales * dictionary.atoms), MATCH
        )
    assert np.isin(fit.t2_ms, GRID_MS.astype(np.float32)).all()


def test_an_estimated_b1_is_smooth_and_right_in_mixtures():
    b1 = np.linspace(0.85, 1.15, 24)
    amounts = np.random.default_rng(4).dirichlet(np.ones(4), (24, 12))
    series = noisy(amounts @ fingerprints(TRAIN, T1_MS, T2_MS, b1[:, None]), 1e-4)[:, :, None]
    settings = replace(MATCH, b1_range=(0.8, 1.2))
    fit = relax.fit_mrf(series, TRAIN, settings, voxel_size_mm=(4, 4, 4))
    assert np.abs(fit.b1[..., 0] - b1[:, None]).max() < 0.03
    with pytest.warns(JmrWarning, match="Widen --b1-range"):
        relax.fit_mrf(
            series, TRAIN, replace(settings, b1_range=(1.0, 1.2)), voxel_size_mm=(4, 4, 4)
        )
