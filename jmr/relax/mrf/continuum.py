"""A dictionary's atoms at any T1, T2 and B1, by a spline through them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, ScalarLike
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from jmr.numerics.operators.splines import cubic_weights
from jmr.relax.mrf.dictionary import Dictionary

_SPAN = 4  # coefficients of a cubic spline that act at one point, along each axis
_MOST_COEFFICIENTS = 40  # along each axis; over the default ranges, atoms are then right to 10⁻⁵
_STIFFNESS = 1e-6  # only carries the spline on where there are no atoms
_LARGEST_ERROR = 0.005  # relative, at the atoms themselves


class Continuum(eqx.Module):
    """Cubic in the logarithms of T1 and T2, and in B1 through the nearest four of its levels."""

    coefficients: Float[Array, "b1 t1 t2 feature"]
    b1: Float[Array, " b1"]
    """In rising order."""
    lowest: Float[Array, " 2"]
    highest: Float[Array, " 2"]
    """The logarithms of T1 and T2 in ms, as `lowest` is too."""
    largest_log_ratio: Float[Array, ""]
    """Of T2 to T1."""

    def __call__(self, log_times: Float[Array, " 2"], b1: ScalarLike) -> Float[Array, " feature"]:
        intervals = jnp.array(self.coefficients.shape[1:3]) - (_SPAN - 1)
        position = intervals * (log_times - self.lowest) / (self.highest - self.lowest)
        first = jnp.clip(jnp.floor(position).astype(int), 0, intervals - 1)
        level, by_b1 = self._level_weights(b1)
        shape = (len(by_b1), _SPAN, _SPAN, self.coefficients.shape[-1])
        near = jax.lax.dynamic_slice(self.coefficients, (level, *first, 0 * level), shape)
        by_t1, by_t2 = jnp.stack(cubic_weights(position - first), axis=1)
        return _blend(by_t2, _blend(by_t1, _blend(by_b1, near)))

    def bounded(self, log_times: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """Moved into the range that the atoms cover."""
        log_t1, log_t2 = jnp.clip(log_times, self.lowest, self.highest)
        return jnp.stack([log_t1, jnp.minimum(log_t2, log_t1 + self.largest_log_ratio)])

    def _level_weights(self, b1: ScalarLike) -> tuple[Int[Array, ""], Float[Array, " level"]]:
        """The first of the nearest levels, and Lagrange's weights for them."""
        count = min(_SPAN, len(self.b1))
        first = jnp.clip((self.b1 < b1).sum() - count // 2, 0, len(self.b1) - count)
        levels = jax.lax.dynamic_slice_in_dim(self.b1, first, count)
        is_own = jnp.eye(count, dtype=bool)
        steps = jnp.where(is_own, 1, levels[:, None] - levels[None])
        return first, jnp.where(is_own, 1, (b1 - levels[None]) / steps).prod(axis=1)


def continuum_of(dictionary: Dictionary) -> Continuum | None:
    """Of a compressed dictionary. None if its atoms are too few, or no smooth function."""
    log_times = np.log([dictionary.t1_ms, dictionary.t2_ms])
    counts = [min(len(np.unique(own)), _MOST_COEFFICIENTS) for own in log_times]
    levels = dictionary.b1
    if min(counts) < _SPAN or (np.diff(levels) <= 0).any():
        return None
    design = linalg.khatri_rao(*map(_design_matrix, log_times, counts)).T
    design = sparse.csr_array(design)
    rough = [np.diff(np.eye(count), _SPAN - 1, axis=0) for count in counts]
    stiffness = sparse.kronsum(rough[1].T @ rough[1], rough[0].T @ rough[0])
    atoms = np.hstack(list(dictionary.atoms)).astype(float)
    system = sparse.csc_array(design.T @ design + _STIFFNESS * stiffness)
    coefficients = sparse.linalg.splu(system).solve(design.T @ atoms)
    if not np.linalg.norm(design @ coefficients - atoms) <= _LARGEST_ERROR * np.linalg.norm(atoms):
        return None
    coefficients = np.moveaxis(coefficients.reshape(*counts, len(levels), -1), 2, 0)
    limits = log_times.min(axis=1), log_times.max(axis=1), np.diff(log_times, axis=0).max()
    return Continuum(*map(jnp.asarray, (coefficients, levels, *limits)))


def _design_matrix(values: np.ndarray, count: int) -> Float[np.ndarray, "coefficient value"]:
    intervals = count - (_SPAN - 1)
    position = intervals * (values - values.min()) / np.ptp(values)
    knots = np.arange(1.0 - _SPAN, intervals + _SPAN)
    return BSpline.design_matrix(position, knots, _SPAN - 1, extrapolate=True).toarray().T


def _blend(weights: Array, values: Array) -> Array:
    """Along the first axis, which is so short that separate terms compile best."""
    return jnp.asarray(sum(weights[index] * values[index] for index in range(len(weights))))
