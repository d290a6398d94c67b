"""The maxima of ODFs: found on a coarse grid, then refined by Newton's method."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import near_argmax, short_sum
from jmr.odf.sphere.directions import hemisphere
from jmr.odf.sphere.harmonics import lmax_of, spherical_harmonics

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
    direction, value = _climb(hessians, jnp.asarray(grid.T)[:, best], lmax)

    value = jnp.where(height > 0, value, 0)
    same = jnp.abs(short_sum(direction[:, :, None] * direction[:, None], 0)) > _SAME_PEAK_COSINE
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


class _Vectors(NamedTuple):
    """By their components, since XLA is slow to sum along an axis of three."""

    x: Float[Array, "peak voxel"]
    y: Float[Array, "peak voxel"]
    z: Float[Array, "peak voxel"]

    def dot(self, other: "_Vectors") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "_Vectors") -> "_Vectors":
        x, y, z = other
        return _Vectors(self.y * z - self.z * y, self.z * x - self.x * z, self.x * y - self.y * x)

    def mapped(self, symmetric: Float[Array, "6 peak voxel"]) -> "_Vectors":
        xx, xy, xz, yy, yz, zz = symmetric
        rows = _Vectors(xx, xy, xz), _Vectors(xy, yy, yz), _Vectors(xz, yz, zz)
        return _Vectors(*map(self.dot, rows))

    def normalised(self) -> "_Vectors":
        scale = 1 / jnp.sqrt(self.dot(self))
        return _Vectors(*(scale * component for component in self))


def _climb(
    hessians: Float[Array, "6 monomial voxel"], start: Float[Array, "3 peak voxel"], lmax: int
) -> tuple[Float[Array, "3 peak voxel"], Float[Array, "peak voxel"]]:
    """The directions of the nearest maxima, and the amplitudes there."""

    def advance(_: Array, state: tuple) -> tuple:
        direction, hessian, _ = state
        moved, height = _newton_step(direction, hessian, lmax)
        return moved, _polynomials(hessians, moved, lmax - 2), height

    # As part of the loop's state, the Hessian is computed once and not by each of its readers.
    direction = _Vectors(*start)
    first = direction, _polynomials(hessians, direction, lmax - 2), jnp.zeros_like(direction.x)
    direction, _, height = jax.lax.fori_loop(0, _STEPS, advance, first)
    return jnp.stack(direction), height


def _polynomials(
    coefficients: Float[Array, "6 monomial voxel"], direction: _Vectors, degree: int
) -> Float[Array, "6 peak voxel"]:
    """By Horner's rule in x and in y. The coefficients are in the order of the `_exponents`."""
    x, y, z = (component[None] for component in direction)
    from_last = iter(reversed(jnp.unstack(coefficients[:, :, None], axis=1)))
    total = 0.0
    for rest in range(degree + 1):
        in_y_and_z = 0.0
        for power in range(rest + 1):
            in_y_and_z = in_y_and_z * y + next(from_last) * z**power
        total = total * x + in_y_and_z
    return jnp.asarray(total)


def _newton_step(
    direction: _Vectors, hessian: Float[Array, "6 peak voxel"], lmax: int
) -> tuple[_Vectors, Array]:
    """The next direction, and the amplitude along this one."""
    x, y, z = direction
    is_low = jnp.abs(z) < 0.7
    first = _Vectors(jnp.where(is_low, -y, 0), jnp.where(is_low, x, -z), jnp.where(is_low, 0, y))
    first = first.normalised()
    second = direction.cross(first)
    # Euler's theorem gives the gradient and the value from the Hessian.
    gradient = _Vectors(*(own / (lmax - 1) for own in direction.mapped(hessian)))
    outward, slope_1, slope_2 = map(gradient.dot, (direction, first, second))
    bend_11 = outward - first.dot(first.mapped(hessian))
    bend_22 = outward - second.dot(second.mapped(hessian))
    bend_12 = -first.dot(second.mapped(hessian))
    # Lifting the lesser curvature above zero keeps the step uphill on a ridge.
    least = (bend_11 + bend_22 - jnp.sqrt((bend_11 - bend_22) ** 2 + 4 * bend_12**2)) / 2
    lift = jnp.maximum(1e-3 - least, 0)
    bend_11, bend_22 = bend_11 + lift, bend_22 + lift
    determinant = jnp.maximum(bend_11 * bend_22 - bend_12**2, 1e-9)
    step_1 = (bend_22 * slope_1 - bend_12 * slope_2) / determinant
    step_2 = (bend_11 * slope_2 - bend_12 * slope_1) / determinant
    share = 1 / jnp.maximum(jnp.sqrt(step_1**2 + step_2**2) / _LONGEST_STEP_RAD, 1)
    moved = (
        own + share * (step_1 * along_1 + step_2 * along_2)
        for own, along_1, along_2 in zip(direction, first, second, strict=True)
    )
    return _Vectors(*moved).normalised(), outward / lmax
