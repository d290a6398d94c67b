"""Non-negative least squares for many targets: scaling, compression and batching."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.sparse import csr_array

from jmr.errors import FitError, InputError
from jmr.numerics.compute import devices
from jmr.numerics.compute.batching import bucket, core_count, map_threads, pad_to, widest_float
from jmr.numerics.compute.block_sizes import NNLS_LANES, NNLS_TARGETS
from jmr.numerics.compute.precision import product
from jmr.numerics.compute.tracing import is_traced
from jmr.numerics.operators.trees import inexact
from jmr.numerics.solvers.lawson_hanson import lawson_hanson
from jmr.numerics.solvers.traced_nnls import traced_nnls

_TARGETS_PER_LANE = 8  # on an accelerator: with fewer, most lanes would wait for the slowest
_NEGLIGIBLE_SINGULAR_VALUE = 1e-9


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseFit:
    """One row of `weights` per target, and the norm of what they leave unexplained."""

    weights: Any
    """SciPy's `csr_array`; but a dense JAX array under `jit`, `vmap` and `grad`."""
    residual_norm: Any


def unit_norm(array: np.ndarray, axis: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """The array scaled to unit norm along an axis, and the norms. Zeros stay zero."""
    norms = np.linalg.norm(array, axis=axis, keepdims=True)
    return array / np.where(norms > 0, norms, 1), norms.squeeze(axis)


def group_blocks(group: Int[np.ndarray, " target"], size: int) -> list[Int[np.ndarray, " _"]]:
    """Indices of the targets, in blocks of at most `size` that each lie within one group."""
    order = np.argsort(group, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    return [run[start : start + size] for run in runs for start in range(0, len(run), size)]


def nnls(
    matrix: ArrayLike,
    targets: ArrayLike,
    group: ArrayLike | None = None,
    *,
    costs: ArrayLike | None = None,
    squared: bool = False,
    on_block: Callable[[int], None] = lambda done: None,
) -> SparseFit:
    """Minimise ½‖matrix·x − target‖² over x ≥ 0, for each target.

    The matrix is (row, column), and `targets` is (target, row). `costs` is (target, column), and
    adds cost·x to each objective, or ½(cost·x)² if `squared`. With a stack of matrices, `group`
    says which one each target uses. The work is done in float64 unless the matrix is float32 or
    the device has no float64. `on_block` hears how many targets are done.

    Under `jit`, `vmap` and `grad` it works in JAX's current precision, and the weights have
    derivatives by the matrix, the targets and the costs.
    """
    _check_shapes(np.shape(matrix), np.shape(targets), group, costs)
    if is_traced(matrix, targets, group, costs):
        return _traced(inexact(matrix), inexact(targets), inexact(costs), group, squared)
    group, costs = (None if own is None else np.asarray(own) for own in (group, costs))
    return _in_blocks(np.asarray(matrix), np.asarray(targets), group, costs, squared, on_block)


def _check_shapes(matrix: tuple, targets: tuple, group: Any, costs: Any) -> None:
    if len(matrix) != (2 if group is None else 3):
        raise InputError("Give one matrix, or a stack of them together with `group`.")
    if len(targets) != 2 or targets[1] != matrix[-2]:
        raise InputError(f"The targets must have the shape (target, {matrix[-2]}), not {targets}.")
    if group is not None and np.shape(group) != targets[:1]:
        raise InputError(f"`group` must have the shape {targets[:1]}, not {np.shape(group)}.")
    shape = (targets[0], matrix[-1])
    if costs is not None and np.shape(costs) not in (shape, (targets[0], 1)):
        raise InputError(f"The costs must have the shape {shape}, not {np.shape(costs)}.")


def _traced(
    matrix: Array, targets: Array, costs: Array | None, group: Any, squared: bool
) -> SparseFit:
    dtype = jnp.result_type(matrix, targets)
    costs = jnp.broadcast_to(0.0 if costs is None else costs, (len(targets), matrix.shape[-1]))

    def solve(matrix: Array, targets: Array, costs: Array) -> SparseFit:
        matrix, targets, costs = (own.astype(dtype) for own in (matrix, targets, costs))
        weights = traced_nnls(matrix, targets, costs, squared)
        return SparseFit(weights, jnp.linalg.norm(product(weights, matrix.T) - targets, axis=1))

    if group is None:
        return solve(matrix, targets, costs)
    each_alone = jax.vmap(solve)(matrix[jnp.asarray(group)], targets[:, None], costs[:, None])
    return jax.tree.map(lambda part: part[:, 0], each_alone)


def _in_blocks(
    matrix: Float[np.ndarray, "*group row column"],
    targets: Float[np.ndarray, "target row"],
    group: Int[np.ndarray, " target"] | None,
    costs: Float[np.ndarray, "target column"] | None,
    squared: bool,
    on_block: Callable[[int], None],
) -> SparseFit:
    if not (np.isfinite(matrix).all() and np.isfinite(targets).all()):
        raise InputError("NNLS needs a finite matrix and finite targets.")
    group = np.zeros(len(targets), int) if group is None else group
    present, group = np.unique(group, return_inverse=True)
    matrices = matrix.reshape(-1, *matrix.shape[-2:])[present]
    units, column_norms = unit_norm(matrices.astype(np.float64), axis=1)
    bases, compressed = compress_rows(units)
    compressed = compressed.astype(np.float32 if matrix.dtype == np.float32 else np.float64)

    def solve(members: np.ndarray) -> tuple[csr_array, np.ndarray]:
        own = group[members[0]]
        block = targets[members].astype(np.float64)
        # einsum keeps BLAS's own threads from competing with the workers.
        inside, lengths = unit_norm(np.einsum("tr,rk->tk", block, bases[own]))
        scaled = None
        if costs is not None:
            scaled = costs[members] / np.maximum(column_norms[own], 1e-30)
            scaled /= 1 if squared else np.maximum(lengths, 1e-30)[:, None]
        weights = _solve_block(compressed[own], inside, matrix.shape[-1], scaled, squared)
        weights.data *= np.repeat(lengths, np.diff(weights.indptr))
        residual = np.linalg.norm(block - weights @ units[own].T, axis=1)
        weights.data /= column_norms[own][weights.indices]
        return weights, residual

    size, each = NNLS_TARGETS.rows(len(group)), functools.partial(map_threads, large=True)
    if (mesh := devices.device_mesh()) is not None:
        size, each = mesh.size * size, map  # every block is itself spread over the devices
    elif devices.platform() == "cpu":  # a block for every core, unless they would be tiny
        size = min(size, max(len(group) // core_count() + 1, 2 * NNLS_LANES.cpu))
    blocks = group_blocks(group, size)
    parts, residual_norm, done = [], np.zeros(len(targets)), 0
    with widest_float():
        for members, (weights, residual) in zip(blocks, each(solve, blocks), strict=True):
            parts.append((members, weights))
            residual_norm[members] = residual
            on_block(done := done + len(members))
    return SparseFit(join_rows(parts, (len(targets), matrix.shape[-1])), residual_norm)


def join_rows(parts: list[tuple[np.ndarray, csr_array]], shape: tuple[int, int]) -> csr_array:
    """The sparse array that has each part's rows at that part's indices."""
    if not parts:
        return csr_array(shape)
    rows = np.concatenate([np.repeat(at, np.diff(part.indptr)) for at, part in parts])
    columns = np.concatenate([part.indices for _, part in parts])
    values = np.concatenate([part.data for _, part in parts])
    return csr_array((values, (rows, columns)), shape=shape)


def compress_rows(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the matrices' ranges, and the matrices in them, padded with zeros."""
    bases, singular_values, _ = np.linalg.svd(matrices, full_matrices=False)
    significant = singular_values > _NEGLIGIBLE_SINGULAR_VALUE * singular_values[:, :1]
    rank = bucket(int(significant.sum(axis=1).max(initial=16)))
    bases = pad_to(bases[:, :, :rank], rank, axis=2)
    # Few widths, because callers prune columns pass by pass and each width is compiled.
    columns = matrices.shape[2]
    width = next((width for width in (32, 160, 800) if width >= columns), bucket(columns, 512))
    return bases, pad_to(bases.mT @ matrices, width, axis=2)


def _solve_block(
    matrix: np.ndarray, targets: np.ndarray, columns: int, costs: np.ndarray | None, squared: bool
) -> csr_array:
    """Solve with few slots, then again with more for the targets that ran out."""
    waiting, parts = np.arange(len(targets)), []
    capacity = 8 if len(matrix) <= 16 else 16
    while len(waiting):
        prices = (
            None if costs is None else pad_to(np.minimum(costs[waiting], 1e12), matrix.shape[1], 1)
        )
        index, weight, solved = _run_kernel(matrix, targets[waiting], prices, capacity, squared)
        index, weight = index[solved], weight[solved].astype(np.float64)
        kept = weight > 0
        row_starts = np.append(0, np.cumsum(kept.sum(axis=1)))
        rows = csr_array((weight[kept], index[kept], row_starts), shape=(len(kept), columns))
        parts.append((waiting[solved], rows))
        waiting = waiting[~solved]
        if len(waiting) and capacity > len(matrix) + 1:
            raise FitError(f"NNLS cycled without end on {len(waiting)} targets.")
        capacity *= 2
    return parts[0][1] if len(parts) == 1 else join_rows(parts, (len(targets), columns))


def _run_kernel(
    matrix: np.ndarray, targets: np.ndarray, costs: np.ndarray | None, capacity: int, squared: bool
) -> list[np.ndarray]:
    """Deal the targets out to the devices like cards, so that each gets as many."""
    mesh = devices.device_mesh()
    hands = 1 if mesh is None else mesh.size
    per_hand = NNLS_TARGETS.rows(len(targets))
    turn = np.arange(len(targets))
    places = turn % hands * per_hand + turn // hands
    static = (capacity, squared, NNLS_LANES.rows(len(targets) // _TARGETS_PER_LANE))

    def dealt(rows: np.ndarray) -> np.ndarray:
        table = np.zeros((hands * per_hand, rows.shape[1]), matrix.dtype)
        table[places] = rows
        return table

    arrays = (
        matrix,
        dealt(targets),
        np.zeros((1, 1), matrix.dtype) if costs is None else dealt(costs),
    )
    if mesh is None:
        answers = lawson_hanson(*arrays, *static)
    else:
        cut = (False, True, costs is not None)
        kernel = devices.on_each_device(lawson_hanson, mesh, cut, *static)
        answers = kernel(*devices.spread(arrays, hands * per_hand))
    return [devices.gathered(answer)[places] for answer in answers]
