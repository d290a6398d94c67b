"""NNLS under `jit`, `vmap` and `grad`, where nothing can be decided on the host."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jmr.numerics.compute.block_sizes import NNLS_LANES
from jmr.numerics.compute.precision import product
from jmr.numerics.derivatives.implicit import Minimum, with_derivatives
from jmr.numerics.objective import Objective
from jmr.numerics.penalties.terms import as_penalty
from jmr.numerics.solvers.lawson_hanson import lawson_hanson

_USUAL_SLOTS = 12


def traced_nnls(
    matrix: Float[Array, "row column"],
    targets: Float[Array, "target row"],
    costs: Float[Array, "target column"],
    squared: bool,
) -> Float[Array, "target column"]:
    """The weights, which are NaN where the input is. Their derivatives hold the active set."""
    found = _weights(*jax.lax.stop_gradient((matrix, targets, costs)), squared)
    most_active = _most_active(matrix, squared)

    def on_active_set(weights: Array, target: Array, cost: Array) -> Array:
        _, columns = jax.lax.top_k(weights, most_active)
        is_active = weights[columns] > 0

        def price(own: Array) -> Scalar:
            total = (cost[columns] * is_active * own).sum()
            return total**2 / 2 if squared else total

        active = matrix[:, columns] * is_active[None]
        objective = Objective(lambda own: product(active, own), target, as_penalty(price))
        followed = with_derivatives(objective, Minimum(weights[columns]))
        return weights.at[columns].set(jnp.where(is_active, followed, weights[columns]))

    return jax.vmap(on_active_set)(found, targets, costs)


def _most_active(matrix: Array, squared: bool) -> int:
    rows, columns = matrix.shape
    return min(rows + squared, columns)


def _weights(matrix: Array, targets: Array, costs: Array, squared: bool) -> Array:
    column_norms, lengths = _norms(matrix, 0), _norms(targets, 1)
    is_finite = jnp.isfinite(lengths + column_norms.sum() + costs.sum(axis=1, keepdims=True))
    units = jnp.nan_to_num(matrix / column_norms)
    prices = jnp.where(is_finite, costs / column_norms / (1 if squared else lengths), 0)
    lanes, rows = min(NNLS_LANES.rows(len(targets)), len(targets)), jnp.arange(len(targets))

    # Few slots are much quicker, and the targets that they solve cost nothing the second time.
    enough = _most_active(matrix, squared) + 1
    weights, waiting = jnp.zeros_like(costs), is_finite
    for slots in sorted({min(_USUAL_SLOTS, enough), enough}):
        wanted = jnp.where(waiting, targets / lengths, 0)
        index, found, solved = lawson_hanson(units, wanted, prices, slots, squared, lanes)
        weights = weights.at[rows[:, None], index].add(found * (waiting & solved[:, None]))
        waiting &= ~solved[:, None]
    return jnp.where(is_finite & ~waiting, weights * lengths / column_norms, jnp.nan)


def _norms(array: Array, axis: int) -> Array:
    norms = jnp.linalg.norm(array, axis=axis, keepdims=True)
    return jnp.where(norms == 0, 1, norms)
