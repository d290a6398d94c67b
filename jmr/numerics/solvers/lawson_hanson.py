"""The compiled core of NNLS: Lawson and Hanson's active-set method, on many targets in lockstep.

Each *lane* works on one target and holds its passive set in a fixed number of *slots*. A lane that
finishes takes the next target, so none waits for the slowest.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import near_argmax, solve_positive_definite

EMPTY = -1
_STEPS_PER_REFILL = 3
_STEP_LIMIT_PER_SLOT = 40


class _Lanes(NamedTuple):
    target: Float[Array, "row lane"]
    cost: Float[Array, "#column lane"]
    member_cost: Float[Array, "slot lane"]
    member: Int[Array, "slot lane"]
    weight: Float[Array, "slot lane"]
    columns: Float[Array, "slot row lane"]
    gram: Float[Array, "slot slot lane"]
    optimal: Bool[Array, " lane"]  # the weights solve least squares on the passive set
    solved: Bool[Array, " lane"]
    stuck: Bool[Array, " lane"]  # out of slots or of steps
    steps: Int[Array, " lane"]


def _admit_column(slopes: Array, matrix: Array, lanes: _Lanes) -> tuple[_Lanes, Array]:
    """Add the column of steepest descent where one is wanted. Also returns its slot, as a mask."""
    capacity = len(lanes.member)
    best, slope = near_argmax(slopes)
    # The slope along a passive column is zero, so if one wins, only rounding is left.
    level = (slope < 4 * jnp.finfo(matrix.dtype).eps) | (lanes.member == best[None]).any(axis=0)
    used = lanes.member != EMPTY
    solved = lanes.solved | (lanes.optimal & level)
    out_of_steps = lanes.steps > _STEP_LIMIT_PER_SLOT * capacity
    stuck = ~solved & (lanes.stuck | (lanes.optimal & used.all(axis=0)) | out_of_steps)

    slots = jnp.arange(capacity)[:, None]
    first_free = jnp.where(used, capacity, slots).min(axis=0, keepdims=True)
    new = (slots == first_free) & (lanes.optimal & ~solved & ~stuck)[None]
    column = matrix[:, best][None]
    columns = jnp.where(new[:, None], column, lanes.columns)
    overlap = (columns * column).sum(axis=1)
    gram = jnp.where(new[None], overlap[:, None], lanes.gram)
    return lanes._replace(
        member=jnp.where(new, best[None], lanes.member),
        member_cost=jnp.where(
            new, jnp.take_along_axis(lanes.cost, best[None], 0, mode="clip"), lanes.member_cost
        ),
        columns=columns,
        gram=jnp.where(new[:, None], overlap[None], gram),
        solved=solved,
        stuck=stuck,
    ), new


def _step(matrix: Float[Array, "row column"], lanes: _Lanes, squared: bool) -> _Lanes:
    """Move towards the least-squares weights, until the first of them reaches zero."""
    residual = lanes.target - (lanes.columns * lanes.weight[:, None]).sum(axis=0)
    price = (lanes.member_cost * lanes.weight).sum(axis=0, keepdims=True) if squared else 1
    slopes = product(matrix.T, residual) - price * lanes.cost
    lanes, new = _admit_column(slopes, matrix, lanes)
    used = lanes.member != EMPTY
    identity = jnp.eye(len(used), dtype=matrix.dtype)[:, :, None]
    # The Gram matrix has only half the digits. Solving for a correction from the true residual
    # wins them back, and the ridge keeps that correction downhill however alike the columns are.
    ridged = lanes.gram + 8 * jnp.finfo(matrix.dtype).eps * identity
    if squared:
        ridged += lanes.member_cost[:, None] * lanes.member_cost[None]
    downhill = (lanes.columns * residual[None]).sum(axis=1) - price * lanes.member_cost
    goal = lanes.weight + solve_positive_definite(
        jnp.where(used[:, None] & used[None], ridged, identity),
        jnp.where(used, downhill, 0),
    )
    # A new column's weight is positive unless rounding hides its difference from the others.
    # Then the weights so far are the answer.
    redundant = (new & ~((goal > 0) & jnp.isfinite(goal))).any(axis=0)
    goal = jnp.where((redundant | lanes.solved)[None], lanes.weight, goal)
    blocking = used & (goal <= 0)
    reach = jnp.where(blocking, lanes.weight / jnp.maximum(lanes.weight - goal, 1e-30), 2)
    length = reach.min(axis=0, keepdims=True)
    leaving = blocking & (reach <= length)
    moved = lanes.weight + jnp.minimum(length, 1) * (goal - lanes.weight)
    return lanes._replace(
        member=jnp.where(leaving, EMPTY, lanes.member),
        weight=jnp.where(leaving, 0, jnp.maximum(moved, 0)),
        optimal=length[0] > 1,
        solved=lanes.solved | redundant,
        steps=lanes.steps + 1,
    )


def _fresh_lanes(
    targets: Array, costs: Array, chosen: Int[Array, " lane"], capacity: int
) -> _Lanes:
    target, cost = (rows[jnp.minimum(chosen, len(rows) - 1)].T for rows in (targets, costs))
    width = len(chosen)
    zeros = functools.partial(jnp.zeros, dtype=target.dtype)
    return _Lanes(
        target=target,
        cost=cost,
        member_cost=zeros((capacity, width)),
        member=jnp.full((capacity, width), EMPTY, jnp.int32),
        weight=zeros((capacity, width)),
        columns=zeros((capacity, *target.shape)),
        gram=zeros((capacity, capacity, width)),
        optimal=jnp.ones(width, bool),
        solved=jnp.zeros(width, bool),
        stuck=jnp.zeros(width, bool),
        steps=jnp.zeros(width, jnp.int32),
    )


@functools.partial(jax.jit, static_argnames=("capacity", "squared", "lane_count"))
def lawson_hanson(
    matrix: Float[ArrayLike, "row column"],
    targets: Float[ArrayLike, "target row"],
    costs: Float[ArrayLike, "#target #column"],
    capacity: int,
    squared: bool,
    lane_count: int,
) -> tuple[Int[Array, "target slot"], Float[Array, "target slot"], Bool[Array, " target"]]:
    """Column indices, weights and success for each target. Zero targets at the end cost nothing.

    The objective is ½‖matrix·x − target‖² plus cost·x or, if `squared`, plus ½(cost·x)². Columns
    and targets have unit norm, or are zero. A target fails if it needs over `capacity` columns.
    """
    matrix, targets, costs = map(jnp.asarray, (matrix, targets, costs))
    size = len(targets)
    count = jnp.where(targets.any(axis=1), jnp.arange(1, size + 1), 0).max()

    def advance(state: tuple) -> tuple:
        lanes, working_on, next_target, answers = state
        lanes = jax.lax.fori_loop(
            0, _STEPS_PER_REFILL, lambda _, old: _step(matrix, old, squared), lanes
        )
        finished = lanes.solved | lanes.stuck
        row = jnp.where(finished, working_on, size)
        found = (lanes.member.T, lanes.weight.T, lanes.solved)
        answers = jax.tree.map(lambda old, new: old.at[row].set(new, mode="drop"), answers, found)
        taken = jnp.cumsum(finished, dtype=jnp.int32)
        working_on = jnp.where(finished, next_target + taken - 1, working_on)
        fresh = _fresh_lanes(targets, costs, working_on, capacity)
        # The columns and the Gram matrix are the largest, and empty slots hide what they hold.
        fresh = fresh._replace(columns=lanes.columns, gram=lanes.gram)
        lanes = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(finished, old.shape), new, old),
            fresh,
            lanes,
        )
        return lanes, working_on, next_target + taken[-1], answers

    answers = (
        jnp.full((size, capacity), EMPTY, jnp.int32),
        jnp.zeros((size, capacity), matrix.dtype),
        jnp.ones(size, bool),
    )
    first = jnp.arange(lane_count, dtype=jnp.int32)
    lanes = _fresh_lanes(targets, costs, first, capacity)
    start = (lanes, first, jnp.int32(lane_count), answers)
    return jax.lax.while_loop(lambda state: (state[1] < count).any(), advance, start)[-1]
