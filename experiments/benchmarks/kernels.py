"""Each kernel of jmr's own against the general part that would otherwise do its work."""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.harness import Bench, Measurement, UnavailableError
from experiments.findings import relative_error
from jmr import numerics, odf, perfusion, pulse, relax
from jmr.numerics.solvers.krylov import FLOAT32_TOLERANCE
from jmr.odf.deconvolution.objective import Deconvolution, Weights, deconvolve
from jmr.odf.models.convolution import order_two_weight
from jmr.odf.solvers.cone_quadratic import Stopping
from jmr.odf.sphere.bases import harmonic_basis
from jmr.odf.tikhonov import deconvolve_from_parts
from jmr.perfusion.transport import evolution
from jmr.pulse.mrai import advection
from jmr.relax.signals.spin_echo import spin_echo_signals


def deconvolution(bench: Bench) -> Iterator[Measurement]:
    """`invert` gets the fewest steps, by doubling, with which it comes within 1 % of the kernel."""
    scan = odf.fibre_phantom(size=8 if bench.quick else 32)
    response = np.array([[1.35, -0.69, 0.2, -0.04, 0.006]])
    matrix = odf.convolution_matrix(scan.directions[1:], response, 8)
    task = Deconvolution(
        data=scan.series[scan.mask][:, 1:] / 1000,
        matrix=matrix,
        unit=order_two_weight(matrix),
        amplitude=1.0,
        basis=harmonic_basis(8),
        mask=scan.mask,
        affine=scan.affine,
        factors={},
    )
    weights = Weights(l2=0.01, horizontal=0.3)

    def tuned() -> np.ndarray:
        return deconvolve(task, weights, Stopping(tolerance=1e-3, max_iterations=2000)).value

    def composed(steps: int) -> np.ndarray:
        fit = deconvolve_from_parts(task, weights, numerics.Lbfgs(max_iterations=steps))
        return np.asarray(fit.value)[scan.mask]

    expected, steps = tuned(), 16
    while steps < 2000 and relative_error(composed(steps), expected) > 0.01:
        steps *= 2
    yield _compared(bench, "ODF deconvolution over invert", tuned, lambda: composed(steps))


def nnls(bench: Bench) -> Iterator[Measurement]:
    """One pass of SPIJN. The results are the fitted signals, since the weights are ill-posed."""
    scan = relax.myelin_phantom(size=8 if bench.quick else 48)
    signals = scan.series[scan.mask] / scan.series.max()
    matrix = spin_echo_signals(scan.train, np.geomspace(10, 5000, 60), 0.88).T
    price = np.full((len(signals), 60), 0.05)
    penalty = numerics.non_negative() + numerics.squared_norm().of(lambda c: price[0] @ c)

    @jax.jit
    @jax.vmap
    def composed(signal: jax.Array) -> jax.Array:
        fit = numerics.invert(lambda c: matrix @ c, signal, np.zeros(60), penalty=penalty)
        return matrix @ fit.value

    def tuned() -> np.ndarray:
        return numerics.nnls(matrix, signals, costs=price, squared=True).weights @ matrix.T

    yield _compared(bench, "NNLS over invert", tuned, lambda: composed(signals))


def transport_adjoint(bench: Bench) -> Iterator[Measurement]:
    shape, random = (8, 8, 8) if bench.quick else (48, 48, 32), np.random.default_rng(0)
    grid = perfusion.TracerGrid(np.ones(shape, bool), np.ones(3), 1.0)
    velocity, series = random.uniform(-1, 1, (3, *shape)), random.random((13, *shape))

    def predicted(velocity: jax.Array) -> jax.Array:
        return perfusion.transport_tracer(grid, velocity, np.full(shape, 0.05), series, 12)

    tuned = _gradient(predicted, velocity)
    with mock.patch.object(evolution, "_evolve", evolution._evolve_plainly):
        plain = _gradient(predicted, velocity)
    yield _compared(bench, "the tracer's adjoint over JAX's", tuned, plain)


def krylov(bench: Bench) -> Iterator[Measurement]:
    if importlib.util.find_spec("lineax") is None:
        raise UnavailableError("needs the package lineax")
    lineax, scan = importlib.import_module("lineax"), pulse.pipe_phantom()
    first_frame = scan.series[..., 0].astype(np.float32)
    velocity = np.moveaxis(scan.velocity_mm_s, -1, 0)

    def solve(operator: Callable, target: jax.Array) -> jax.Array:
        system = lineax.FunctionLinearOperator(operator, jax.eval_shape(lambda: target))
        solver = lineax.BiCGStab(rtol=FLOAT32_TOLERANCE, atol=FLOAT32_TOLERANCE, max_steps=200)
        size = jnp.abs(target).max()
        return size * lineax.linear_solve(system, target / size, solver, throw=False).value

    def by_lineax(operator: Callable, target: jax.Array, transposed: Callable) -> jax.Array:
        """With our scaling and transpose. Its own derivative broke down in float32."""
        return jax.lax.custom_linear_solve(
            operator, target, solve, lambda _, side: solve(transposed, side)
        )

    def predicted(velocity: jax.Array) -> jax.Array:
        series = pulse.advect(scan.acquisition, velocity, first_frame, scan.series.shape[3])
        return series / np.abs(first_frame).max()

    tuned = _gradient(predicted, velocity)
    with mock.patch.object(advection, "solve_near_identity", by_lineax):
        theirs = _gradient(predicted, velocity)
    yield _compared(bench, "MRAI's linear solves over lineax's BiCGStab", tuned, theirs)


def _gradient(forward: Callable, point: np.ndarray) -> Callable[[], Any]:
    """Of the squared norm. It is compiled here and now, with whatever is patched in."""
    jax.clear_caches()
    on_device = jnp.asarray(point, jnp.float32)
    gradient = jax.jit(jax.grad(lambda x: jnp.square(forward(x)).sum()))
    program = gradient.lower(on_device).compile()
    return lambda: program(on_device)


def _compared(bench: Bench, what: str, tuned: Callable, general: Callable) -> Measurement:
    difference = relative_error(np.asarray(general()), np.asarray(tuned()))
    tuned_s, general_s = bench.seconds(tuned), bench.seconds(general)
    detail = f"{tuned_s:.3g} against {general_s:.3g} s; the results differ by {difference:.0e}"
    return Measurement(f"Speed of {what}", general_s / tuned_s, at_least=1, detail=detail)


COMPARISONS = [deconvolution, nnls, transport_adjoint, krylov]
