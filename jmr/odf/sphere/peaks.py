"""The maxima of ODFs: found on a coarse grid, then refined by Newton's method."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import near_argmax
from jmr.odf.sphere.directions import hemisphere
from jmr.odf.sphere.harmonics import lmax_of, spherical_harmonics

_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_LONGEST_STEP_RAD = 0.15
_STEPS = 15  # a maximum of the grid may lie on a ridge, a quarter turn from its peak
_SAME_PEAK_COSINE = np.cos(np.deg2rad(10)).item()


def find_peaks(
    odf: Float[np.ndarray, "*voxel harmonic"], count: int = 3, relative_threshold: float = 0.1
) -> Float[np.ndarray, "*voxel peak 3"]:
    """The largest maxima, as directions times amplitudes in falling order; zero where absent."""
    rows = odf.reshape(-1, odf.shape[-1]).astype(np.float32)
    scale = np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-30)
    peaks = map_blocks(
        lambda block: _peaks(block, count, relative_threshold),
        rows / scale,
        block=block_sizes.SPHERE_PEAKS,
    )
    return (peaks * scale[..., None]).reshape(*odf.shape[:-1], count, 3)


def _exponents(degree: int) -> np.ndarray:
    return np.array([e for e in itertools.product(range(degree + 1), repeat=3) if sum(e) == degree])


@functools.cache
def _hessian_table(lmax: int) -> Float[np.ndarray, "6 monomial harmonic"]:
    """On the sphere an ODF is a homogeneous polynomial of degree lmax; these give its Hessian."""
    points, exponents = hemisphere(7), _exponents(lmax)
    monomials = np.prod(points[:, None] ** exponents, axis=-1)
    polynomial = np.linalg.lstsq(monomials, spherical_harmonics(points, lmax))[0]
    steps = np.eye(3, dtype=int)
    table = np.zeros((6, len(lower := _exponents(lmax - 2)), polynomial.shape[1]))
    for entry, (i, j) in enumerate(itertools.combinations_with_replacement(range(3), 2)):
        raised = lower + steps[i] + steps[j]
        source = (raised[:, None] == exponents).all(axis=-1).argmax(axis=1)
        table[entry] = (raised[:, i] * (raised[:, j] - (i == j)))[:, None] * polynomial[source]
    return table.astype(np.float32)


@functools.partial(jax.jit, static_argnames="count")
def _peaks(odf: Float[Array, "voxel harmonic"], count: int, relative_threshold: Array) -> Array:
    lmax = lmax_of(odf.shape[1])
    grid = hemisphere(7).astype(np.float32)
    basis = spherical_harmonics(grid, lmax).astype(np.float32)
    amplitude = product(basis, odf.T)
    local = jnp.where(_is_summit(amplitude, grid), amplitude, 0)
    # One spare, because two grid maxima on a ridge may climb to the same peak.
    height, best = _largest(local, count + 1)
    hessians = jnp.tensordot(_hessian_table(lmax), odf, (2, 1), precision="highest")
    start = (jnp.asarray(grid.T)[:, best], height)
    direction, value = jax.lax.fori_loop(
        0, _STEPS, lambda _, at: _climb(hessians, at[0], lmax), start
    )

    value = jnp.where(height > 0, value, 0)
    same = jnp.abs((direction[:, :, None] * direction[:, None]).sum(axis=0)) > _SAME_PEAK_COSINE
    repeated = (same & np.tri(count + 1, k=-1, dtype=bool)[..., None]).any(axis=1)
    small = value < relative_threshold * value.max(axis=0, keepdims=True)
    value, rank = jax.lax.top_k(jnp.where(repeated | small, 0, value).T, count)
    return value[..., None] * jnp.take_along_axis(direction.T, rank[..., None], axis=1)


def _is_summit(
    amplitude: Float[Array, "direction voxel"], grid: Float[np.ndarray, "direction 3"]
) -> Bool[Array, "direction voxel"]:
    """A peak may lie midway between directions. Of those that tie, the first one counts."""
    neighbours = np.argsort(-np.abs(grid @ grid.T), axis=1)[:, 1:7]
    is_summit = amplitude > amplitude.min(axis=0, keepdims=True)  # a round ODF has none
    for beside in neighbours.T:
        wins_ties = (np.arange(len(grid)) < beside)[:, None]
        rise = amplitude - amplitude[beside]
        is_summit &= jnp.where(wins_ties, rise >= 0, rise > 0)
    return is_summit


def _largest(values: Float[Array, "n voxel"], count: int) -> tuple[Array, Array]:
    """Like `top_k` along the first axis, which sorts each voxel alone on a CPU."""

    def take(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index, value = near_argmax(rest)
        return jnp.where(jnp.arange(len(rest))[:, None] == index[None], 0, rest), (value, index)

    return jax.lax.scan(take, values, length=count)[1]


def _climb(
    hessians: Float[Array, "6 monomial voxel"], direction: Float[Array, "3 peak voxel"], lmax: int
) -> tuple[Float[Array, "3 peak voxel"], Float[Array, "peak voxel"]]:
    """One Newton step on the sphere, and the amplitude before it."""
    x, y, z = direction
    monomials = [(x**a * y**b * z**c)[None] for a, b, c in _exponents(lmax - 2).tolist()]
    entries = sum(hessians[:, index, None] * value for index, value in enumerate(monomials))
    hessian = jax.lax.optimization_barrier(entries)[_SYMMETRIC]

    def form(left: Array, right: Array) -> Array:
        return (left[:, None] * hessian * right[None]).sum(axis=(0, 1))

    first = jnp.where(jnp.abs(z)[None] < 0.7, jnp.stack([-y, x, 0 * z]), jnp.stack([0 * x, -z, y]))
    first /= jnp.linalg.norm(first, axis=0, keepdims=True)
    second = jnp.cross(direction, first, axis=0)
    # Euler's theorem gives the gradient and the value from the Hessian.
    value = form(direction, direction) / (lmax * (lmax - 1))
    slope_1, slope_2 = form(first, direction) / (lmax - 1), form(second, direction) / (lmax - 1)
    bend_11, bend_22 = lmax * value - form(first, first), lmax * value - form(second, second)
    bend_12 = -form(first, second)
    # Lifting the lesser curvature above zero keeps the step uphill on a ridge.
    least = (bend_11 + bend_22 - jnp.hypot(bend_11 - bend_22, 2 * bend_12)) / 2
    lift = jnp.maximum(1e-3 - least, 0)
    bend_11, bend_22 = bend_11 + lift, bend_22 + lift
    step = first * (bend_22 * slope_1 - bend_12 * slope_2)[None]
    step += second * (bend_11 * slope_2 - bend_12 * slope_1)[None]
    step /= jnp.maximum(bend_11 * bend_22 - bend_12**2, 1e-9)[None]
    moved = (
        direction + step / jnp.maximum(jnp.linalg.norm(step, axis=0) / _LONGEST_STEP_RAD, 1)[None]
    )
    return moved / jnp.linalg.norm(moved, axis=0, keepdims=True), value
