"""Signals as sums of a dictionary's atoms."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.sparse import csr_array

from jmr.errors import InputError
from jmr.numerics import Convergence, Progress, Status, nnls
from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks, widest_float
from jmr.numerics.solution import silent
from jmr.numerics.solvers.least_squares import compress_rows, group_blocks, unit_norm
from jmr.scan.checks import CheckedFit, convergence_checks

_IF_UNSETTLED = (
    "The shared components were still changing. Leave out --sparsity, or try another value."
)


@dataclass(frozen=True, kw_only=True)
class Decomposition(CheckedFit):
    """How much of each atom each signal holds, in the signals' own units."""

    sparse_weights: csr_array
    residual_norm: Float[np.ndarray, " voxel"]
    sparsity: float | None = None
    """The regularisation that was used, for methods that have one for all voxels."""

    @cached_property
    def weights(self) -> Float[np.ndarray, "voxel atom"]:
        return self.sparse_weights.toarray()

    @property
    def used_atoms(self) -> Int[np.ndarray, " used"]:
        return used_columns(self.sparse_weights)


def used_columns(weights: csr_array) -> Int[np.ndarray, " used"]:
    return np.flatnonzero(np.bincount(weights.indices[weights.data != 0]))


@dataclass(frozen=True)
class Problem:
    """Signals and atoms scaled to unit norm, as every algorithm takes them.

    A voxel whose `group` is g uses `matrices[g]`: the same tissues under its own B1, say.
    """

    signals: Float[np.ndarray, "voxel time"]
    signal_norms: Float[np.ndarray, " voxel"]
    matrices: Float[np.ndarray, "group time atom"]
    atom_norms: Float[np.ndarray, "group atom"]
    group: Int[np.ndarray, " voxel"]

    @staticmethod
    def of(signals: ArrayLike, dictionary: ArrayLike, group: ArrayLike | None) -> "Problem":
        signals, dictionary = np.asarray(signals), np.asarray(dictionary)
        if np.iscomplexobj(signals) or np.iscomplexobj(dictionary):
            raise InputError("Signals and atoms must be real. See `to_real`.")
        if signals.ndim != 2 or dictionary.ndim != (2 if group is None else 3):
            raise InputError(
                "Give signals as (voxel, time), and a dictionary as (atom, time) or, together "
                "with `group`, as (group, atom, time)."
            )
        if signals.shape[1] != dictionary.shape[-1]:
            raise InputError(
                f"The signals have {signals.shape[1]} time points, "
                f"but the atoms have {dictionary.shape[-1]}."
            )
        if not (np.isfinite(signals).all() and np.isfinite(dictionary).all()):
            raise InputError("Signals and atoms must be finite. Leave out voxels that hold NaN.")
        if not signals.size:
            raise InputError("There are no signals to fit.")
        signals = signals.astype(np.result_type(signals, np.float32), copy=False)
        stack = dictionary.reshape(-1, *dictionary.shape[-2:]).astype(np.float64).mT
        group = np.zeros(len(signals), int) if group is None else np.asarray(group)
        return Problem(*unit_norm(signals), *unit_norm(stack, axis=1), group)

    @property
    def atom_count(self) -> int:
        return self.matrices.shape[2]

    def part(self, voxels: Int[np.ndarray, " part"] | slice) -> "Problem":
        signals, norms = self.signals[voxels], self.signal_norms[voxels]
        return Problem(signals, norms, self.matrices, self.atom_norms, self.group[voxels])

    def solve(
        self,
        atoms: Int[np.ndarray, " used"] | None = None,
        penalty: Float[np.ndarray, "row used"] | None = None,
        *,
        costs: Float[np.ndarray, "voxel used"] | None = None,
        squared: bool = False,
        progress: Progress = silent,
    ) -> tuple[csr_array, Float[np.ndarray, " voxel"]]:
        """Weights c ≥ 0 on some atoms that minimise ‖Dc − y‖² + ‖penalty·c‖², and its root.

        `costs` are each voxel's own, as in `nnls`.
        """
        atoms = np.arange(self.atom_count) if atoms is None else atoms
        if not len(atoms):
            nothing = csr_array((len(self.signals), self.atom_count))
            return nothing, np.linalg.norm(self.signals, axis=1)
        matrices, signals = self.matrices[:, :, atoms], self.signals
        if penalty is not None:
            rows = np.broadcast_to(penalty, (len(matrices), *penalty.shape))
            matrices = np.concatenate([matrices, rows], axis=1)
            signals = np.pad(signals, ((0, 0), (0, len(penalty))))
        fit = nnls(
            matrices,
            signals,
            self.group,
            costs=costs,
            squared=squared,
            on_block=lambda done: progress("Fitting the voxels", done, len(signals)),
        )
        weights = (fit.weights.data, atoms[fit.weights.indices], fit.weights.indptr)
        return csr_array(weights, shape=(len(signals), self.atom_count)), fit.residual_norm

    def map_compressed(
        self, kernel: Callable[..., Any], *arrays: np.ndarray, atom_scale: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Run `kernel(matrix, signals, misfit beyond the matrix's range, *arrays)` on blocks.

        The voxels share one dictionary. Within the kernel their axis comes last.
        """
        bases, matrices = compress_rows((self.matrices[self.group[0]] * atom_scale)[None])
        inside = self.signals @ bases[0]
        outside = np.square(self.signals - inside @ bases[0].T).sum(axis=1)
        with widest_float():
            matrix = jnp.asarray(matrices[0, :, : self.atom_count])
            return map_blocks(
                lambda *blocks: np.asarray(kernel(matrix, *(block.T for block in blocks))).T,
                *(inside, outside, *arrays),
                block=block_sizes.SMALL_SYSTEMS,
            )

    def residual_blocks(self, weights: csr_array) -> Iterator[tuple[np.ndarray, ...]]:
        """For blocks of voxels: their indices, their matrix and their residuals."""
        for members in group_blocks(self.group, block_sizes.HOST_VECTORS):
            matrix = self.matrices[self.group[members[0]]]
            yield members, matrix, self.signals[members] - weights[members] @ matrix.T

    def residual_norm(self, weights: csr_array) -> Float[np.ndarray, " voxel"]:
        norms = np.zeros(len(self.signals))
        for members, _, residuals in self.residual_blocks(weights):
            norms[members] = np.linalg.norm(residuals, axis=1)
        return norms

    def estimate_noise(self) -> float:
        """The deviation of the signals' noise, from what NNLS leaves unexplained."""
        weights, residual = self.solve()
        freedom = np.maximum(self.signals.shape[1] - np.diff(weights.indptr), 1)
        return float(np.median(residual * self.signal_norms / np.sqrt(freedom)))

    def decomposition(
        self,
        weights: csr_array,
        status: Status = Status.CONVERGED,
        history: tuple[float, ...] = (),
        sparsity: float | None = None,
    ) -> Decomposition:
        """Undo the scaling to unit norm."""
        voxel = np.repeat(np.arange(len(self.signals)), np.diff(weights.indptr))
        scale = self.signal_norms[voxel] / self.atom_norms[self.group[voxel], weights.indices]
        return Decomposition(
            sparse_weights=csr_array(
                (weights.data * scale, weights.indices, weights.indptr), shape=weights.shape
            ),
            residual_norm=self.residual_norm(weights) * self.signal_norms,
            sparsity=sparsity,
            status=status,
            history=history,
            checks=convergence_checks(Convergence(status=status, history=history), _IF_UNSETTLED),
        )
