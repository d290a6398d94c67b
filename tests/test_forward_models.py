"""What every forward model owes a researcher. A new one gets these tests by being listed."""

import inspect
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jmr import numerics, odf, perfusion, pulse, relax
from jmr.numerics.operators.trees import as_vector, inexact

pytestmark = pytest.mark.usefixtures("float64", "quick_compilation")
RANDOM = np.random.default_rng(0)
GRID = (4, 4, 3)


class Model(NamedTuple):
    signal: Callable[[Any, Any], Any]
    tissue: Any
    acquisition: Any


def uniform(vector):
    return jnp.broadcast_to(vector.reshape(3, 1, 1, 1), (3, *GRID))


def transport(tissue, acquisition):
    (velocity, diffusivity, clearance), (size_mm, frame_s, series) = tissue, acquisition
    grid = perfusion.TracerGrid(np.ones(GRID, bool), size_mm, frame_s)
    fields = (uniform(velocity), jnp.full(GRID, diffusivity))
    return perfusion.transport_tracer(grid, *fields, series, 3, clearance_per_s=clearance)


MODELS = {
    "exponential_decay": Model(
        lambda t2_ms, train: relax.exponential_decay(train, t2_ms),
        60.0,
        relax.SpinEchoTrain(6, 10.0, 12.0),
    ),
    "echo_amplitudes": Model(
        lambda tissue, train: relax.echo_amplitudes(train, *tissue),
        (60.0, 0.8),
        relax.SpinEchoTrain(6, 10.0, 12.0, np.linspace(170, 120, 6), 1.3, 3.0),
    ),
    "fingerprint": Model(
        lambda tissue, train: relax.fingerprint(train, *tissue),
        (200.0, 40.0, 0.9),
        relax.FingerprintTrain(
            *RANDOM.uniform([20, 10, 2, 0], [70, 50, 9, 90], (12, 4)).T,
            inversion_time_ms=20.0,
            inversion_efficiency=0.9,
            spoiler_area_mt_ms_per_m=60.0,
            diffusivity_mm2_s=2e-3,
        ),
    ),
    "sample_kspace": Model(
        lambda amounts, scan: relax.sample_kspace(
            relax.KspaceSampling(scan[0], np.arange(3)[None]),
            amounts.reshape(2, 1, 1, 2),
            *scan[1:],
            tolerance=1e-9,
        ),
        np.array([1.0, 0.7, 0.4, 1.2]),
        tuple(
            np.random.default_rng(1).uniform(-0.5, 0.5, shape)
            for shape in [(1, 3, 4, 2), (3, 2), (2, 1, 1, 2)]
        ),
    ),
    "ir_bssfp_signal": Model(
        lambda tissue, acquisition: relax.ir_bssfp_signal(*acquisition, *tissue),
        (900.0, 60.0),
        (np.linspace(10, 2000, 8), 40.0),
    ),
    "diffusion_signal": Model(
        lambda fod, scheme: odf.diffusion_signal(odf.convolution_matrix(*scheme, 2), fod),
        np.array([1.0, 0.3, -0.4, 0.5, 0.2, -0.3]),
        (np.vstack([[0, 0, 1], RANDOM.standard_normal((15, 3))]), np.array([[1.4, -0.9]])),
    ),
    "advect": Model(
        lambda velocity, scan: pulse.advect(scan[0], uniform(velocity), scan[1], 3),
        np.array([0.2, -0.3, 0.25]),
        (
            pulse.EpiAcquisition(np.array([1, 1.2, 1.4]), 0.6, np.array([0.05, 0.4, 0.2])),
            RANDOM.random(GRID),
        ),
    ),
    "transport_tracer": Model(
        transport,
        (np.array([0.2, -0.3, 0.25]), 0.1, 0.15),
        (np.array([1, 1.2, 1.4]), 0.9, RANDOM.random((4, *GRID))),
    ),
    "tissue_curve": Model(
        lambda tissue, scan: perfusion.tissue_curve(*scan, *tissue, 2.5),
        (0.01, 4.0, 1.234),
        (np.arange(14) + RANDOM.uniform(0, 0.3, 14), np.arange(14.0) ** 2 * 0.3 ** np.arange(14)),
    ),
}
SOLVERS = {
    "Lbfgs": {"solver": numerics.Lbfgs()},
    "Nesterov": {"penalty": numerics.non_negative(), "solver": numerics.Nesterov()},
    "ConjugateGradients": {"solver": numerics.ConjugateGradients()},
    "Landweber": {"solver": numerics.Landweber(patience=200)},
    "adam": {"solver": optax.adam(0.03, b2=0.99999)},
}
every_model = pytest.mark.parametrize("name", MODELS)


def on_vectors(name):
    """The model as a real function of two vectors, and their true values."""
    model = MODELS[name]
    tissue, as_tissue = as_vector(inexact(model.tissue))
    acquisition, as_acquisition = as_vector(inexact(model.acquisition))

    def signal(tissue, acquisition):
        return as_vector(model.signal(as_tissue(tissue), as_acquisition(acquisition)))[0]

    return signal, tissue, acquisition


def nudge(vector, seed):
    return (np.abs(vector) + 0.01) * np.random.default_rng(seed).standard_normal(len(vector))


def central_difference(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def test_every_public_function_that_gives_a_jax_array_is_listed():
    found = set()
    for package in (relax, odf, pulse, perfusion):
        for name in package.__all__:
            if inspect.isfunction(function := inspect.unwrap(getattr(package, name))):
                result = typing.get_type_hints(function).get("return")
                found |= {name} if getattr(result, "array_type", None) is jax.Array else set()
    assert found == set(MODELS)


@every_model
def test_both_derivatives_by_tissue_and_by_acquisition_match_finite_differences(name):
    signal, tissue, acquisition = on_vectors(name)
    whole = np.concatenate([tissue, acquisition])
    joined = jax.jit(lambda point: signal(point[: len(tissue)], point[len(tissue) :]))
    # A direction for each leaf, so that no derivative can hide behind a larger one.
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(MODELS[name][1:])]
    leaf_of = np.repeat(np.arange(len(sizes)), sizes)
    directions = nudge(whole, 1) * (leaf_of == np.arange(len(sizes))[:, None])
    expected = np.array([central_difference(joined, whole, own) for own in directions])
    probe = np.random.default_rng(2).standard_normal(expected.shape[1])

    @jax.jit
    def derivatives(point):
        forward = jax.vmap(lambda own: jax.jvp(joined, (point,), (own,))[1])(directions)
        return forward, jax.grad(lambda own: probe @ joined(own))(point)

    forward, reverse = derivatives(whole)
    np.testing.assert_allclose(forward, expected, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(directions @ reverse, expected @ probe, rtol=1e-5, atol=1e-8)
    assert (np.abs(expected).max(axis=1) > 1e-5).sum() >= len(sizes) - 1  # one may be unused


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@every_model
def test_every_solver_finds_the_tissue(name, solver):
    signal, tissue, acquisition = on_vectors(name)
    start = 1 + 0.1 * (-1) ** np.arange(len(tissue))
    data = jax.jit(signal)(tissue, acquisition)
    fit = numerics.invert(
        lambda factors: signal(factors * tissue, acquisition), data, start, **SOLVERS[solver]
    )
    np.testing.assert_allclose(fit.value, 1, atol=1e-3)


@pytest.mark.slow
@every_model
def test_a_fit_and_a_bound_have_gradients_by_the_acquisition(name):
    signal, tissue, acquisition = on_vectors(name)
    clean = jax.jit(signal)(tissue, acquisition)
    data = clean + 0.01 * np.abs(clean).max() * np.random.default_rng(3).standard_normal(len(clean))

    def both(acquisition):
        def forward(factors):
            return signal(factors * tissue, acquisition)

        ones = jnp.ones(len(tissue))
        fit = numerics.invert(forward, data, ones, solver=numerics.Lbfgs(tolerance=1e-12))
        return jnp.stack([fit.value.sum(), numerics.cramer_rao(forward, ones).sum()])

    @jax.jit
    def with_gradients(acquisition):
        values, pull_back = jax.vjp(both, acquisition)
        return values, jax.vmap(pull_back)(jnp.eye(2))[0]

    direction = nudge(acquisition, 4)
    expected = central_difference(lambda own: with_gradients(own)[0], acquisition, direction, 1e-5)
    np.testing.assert_allclose(with_gradients(acquisition)[1] @ direction, expected, rtol=2e-3)
