"""regNNLS: NNLS with a ridge penalty whose weight is chosen in each voxel."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csr_array

from jmr.relax.decomposition.problem import Problem
from jmr.relax.decomposition.ridge import RidgeSolution, nonnegative_ridge
from jmr.settings.relax import RidgeChoice

_LOG_RIDGE_RANGE = (-18.0, 2.0)  # of μ², for atoms of unit magnetisation
_FLOAT32_LOWEST = -10.0
_PATH_POINTS = 60
_SMALLEST_RISE = 1.01


def regularised_nnls(
    problem: Problem, choice: RidgeChoice, chi2_factor: float, ridge: float | None = None
) -> csr_array:
    """Minimise ‖Dc − y‖² + μ²‖c‖² over c ≥ 0, with c in units of magnetisation.

    μ is `ridge` if given. Otherwise it raises the misfit by `chi2_factor` (chi2), lies at the
    L-curve's corner (lcurve), or minimises generalised cross-validation (gcv).
    """
    norms, times = problem.atom_norms[problem.group[0]], problem.signals.shape[1]
    _, least = problem.solve()
    parameter = chi2_factor if ridge is None else 2 * np.log(max(ridge, 1e-9))
    rule = choice if ridge is None else "fixed"
    weights = problem.map_compressed(
        lambda *block: _fit(*block, parameter, times, rule), least**2, atom_scale=norms
    )
    return csr_array(weights * norms)


@functools.partial(jax.jit, static_argnames="rule")
def _fit(
    matrix: Float[Array, "row atom"],
    targets: Float[Array, "row lane"],
    outside: Float[Array, " lane"],
    least: Float[Array, " lane"],
    parameter: Array,
    times: Array,
    rule: str,
) -> Float[Array, "atom lane"]:
    """`outside` is the misfit beyond the compressed rows, and `least` that of plain NNLS."""
    lowest, highest = _LOG_RIDGE_RANGE
    lowest = lowest if matrix.dtype == jnp.float64 else _FLOAT32_LOWEST
    singular2 = (matrix**2).sum(axis=1, keepdims=True)  # the rows are along the singular vectors

    def solve(log_ridge: Array, near: RidgeSolution | None) -> RidgeSolution:
        start = jnp.zeros_like(targets) if near is None else near.multiplier
        return nonnegative_ridge(matrix, targets, jnp.exp(log_ridge), start)

    def approach(state: tuple) -> tuple:
        """Newton's method on the logarithm of the excess misfit, in short bracketed steps."""
        at, fit, low, high, _, count = state
        if rule == "fixed":
            wanted = jnp.full_like(at, parameter)
        else:
            excess = jnp.maximum(fit.misfit + outside - least, 1e-30)
            gap = jnp.log(excess / ((parameter - 1) * least + 1e-30))
            low, high = jnp.where(gap < 0, at, low), jnp.where(gap < 0, high, at)
            wanted = at - gap * excess / (jnp.exp(at) * fit.misfit_slope + 1e-30)
            wanted = jnp.where((wanted >= low) & (wanted <= high), wanted, (low + high) / 2)
        wanted = jnp.clip(wanted, jnp.maximum(at - 2, lowest), at + 2)
        return wanted, solve(wanted, fit), low, high, jnp.abs(wanted - at).max(), count + 1

    def badness(at: Array, fit: RidgeSolution) -> Array:
        ridge, misfit = jnp.exp(at), fit.misfit + outside
        if rule == "gcv":
            return misfit / (times - (singular2 / (singular2 + ridge[None])).sum(axis=0)) ** 2
        # The curvature of (log misfit, log size). Before the misfit moves, the curve is a point.
        tilt = ridge * fit.size / misfit
        turning = misfit / (ridge * fit.misfit_slope + 1e-30) - 1 - 1 / (tilt + 1e-30)
        curvature = turning * tilt**2 / (1 + tilt**2) ** 1.5
        return jnp.where(misfit > _SMALLEST_RISE * least, -curvature, jnp.inf)

    def scan(state: tuple, points: Array) -> tuple:
        """Follow the solution through `points`, and keep the best."""

        def visit(state: tuple, at: Array) -> tuple:
            fit, best = solve(at, state[0]), state[1]
            here = (badness(at, fit)[None], at[None], fit)
            better = (here[0] < best[0])[0]
            keep = lambda new, old: jnp.where(jnp.broadcast_to(better, old.shape), new, old)  # noqa: E731
            return (fit, jax.tree.map(keep, here, best)), None

        return jax.lax.scan(visit, state, points)[0][1]

    top = jnp.full_like(least, highest)
    first = solve(top, None)
    if rule in ("chi2", "fixed"):
        start = (top, first, jnp.full_like(top, lowest), top + 10, jnp.asarray(1, top.dtype), 0)
        return jax.lax.while_loop(lambda s: (s[4] > 1e-4) & (s[5] < 40), approach, start)[1].weights

    best = (jnp.full_like(top, jnp.inf)[None], top[None], first)
    spacing = (highest - lowest) / _PATH_POINTS
    coarse = top[None] - spacing * jnp.arange(_PATH_POINTS, dtype=top.dtype)[:, None]
    best = scan((first, best), coarse)
    for _ in range(3):
        points = best[1] + spacing * jnp.linspace(1, -1, 9, dtype=top.dtype)[:, None]
        best, spacing = scan((best[2], best), points), spacing / 4
    return best[2].weights
