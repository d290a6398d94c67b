"""The paper's way, in SciPy: sparse matrices, incomplete LU factors and BiCGStab.

It shares no code with jmr.pulse, and serves as the operator's test oracle and as its peer in speed.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jmr.pulse import EpiAcquisition


@dataclass(frozen=True)
class Differences:
    """The matrices that do not depend on the velocity. Series are flattened frame by frame."""

    in_time: sparse.csr_array
    in_space: list[sparse.csr_array]
    """From all frames to the frames after the first."""
    divergence: sparse.csr_array


def _kron(factors: list) -> sparse.csr_array:
    return sparse.csr_array(functools.reduce(sparse.kron, map(sparse.csr_array, factors)))


def differences(acquisition: EpiAcquisition, shape: tuple[int, ...], frames: int) -> Differences:
    size_mm, frame_s = np.asarray(acquisition.voxel_size_mm), np.asarray(acquisition.frame_time_s)
    times, later = np.asarray(acquisition.slice_times_s) / frame_s, np.eye(frames)[1:]
    eyes, in_space = [np.eye(length) for length in shape], []
    for axis, eye in enumerate(eyes):
        quotient = np.gradient(eye, size_mm[axis], axis=0) if len(eye) > 1 else 0 * eye
        parts = [(later, quotient)]
        if axis == acquisition.slice_axis:
            leads = np.subtract.outer(times, times)
            parts = [
                (_resampling(frames, lead), quotient * (leads == lead))
                for lead in np.unique(leads[(quotient != 0) | (eye != 0)])
            ]
        terms = [_kron([when, *eyes[:axis], where, *eyes[axis + 1 :]]) for when, where in parts]
        in_space.append(sum(terms[1:], terms[0]))
    steps = [np.diff(eye, axis=0) / size for eye, size in zip(eyes, size_mm, strict=True)]
    means = [(eye[1:] + eye[:-1]) / 2 for eye in eyes]
    by_component = [_kron([*means[:axis], steps[axis], *means[axis + 1 :]]) for axis in range(3)]
    in_time = _kron([np.diff(np.eye(frames), axis=0) / frame_s, *eyes])
    return Differences(in_time, in_space, sparse.csr_array(sparse.hstack(by_component)))


def _resampling(frames: int, lead: float) -> np.ndarray:
    """Each frame after the first, `lead` frames later, from the line through the nearest two."""
    matrix = np.zeros((frames - 1, frames))
    for frame in range(1, frames):
        before = min(int(np.floor(frame + lead)), frames - 2)
        share = frame + lead - before
        matrix[frame - 1, before : before + 2] = 1 - share, share
    return matrix


class Linearisation:
    """ρ(v, ρ₀) at one point, with its derivative and adjoint: one factorisation serves all."""

    def __init__(
        self, matrices: Differences, velocity: np.ndarray, first: np.ndarray, tolerance: float
    ) -> None:
        """The velocity is (3, voxel) in mm/s, and the first frame is flat."""
        voxels, self.tolerance = len(first), tolerance
        self.steps = matrices.in_time.shape[0] // voxels  # pyright: ignore[reportOptionalSubscript]
        whole = matrices.in_time
        for component, quotient in zip(velocity, matrices.in_space, strict=True):
            whole = whole + sparse.diags_array(np.tile(component, self.steps)) @ quotient
        whole = whole.tocsc()
        self.system, self.source = whole[:, voxels:], -whole[:, :voxels]
        # The fastest settings found: SciPy's defaults fill in much more, and are far slower.
        self.factors = linalg.spilu(
            self.system, 0.1, 1, permc_spec="NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1
        )
        self.series = np.concatenate([first, self._solve(self.source @ first)])
        self.slopes = np.stack([(q @ self.series).reshape(-1, voxels) for q in matrices.in_space])

    def derivative(self, velocity: np.ndarray, first: np.ndarray) -> np.ndarray:
        transport = np.einsum("afv,av->fv", self.slopes, velocity).ravel()
        return np.concatenate([first, self._solve(self.source @ first - transport)])

    def adjoint(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, later = np.split(series, [self.slopes.shape[2]])
        back = self._solve(later, "T")
        by_velocity = -np.einsum("afv,fv->av", self.slopes, back.reshape(self.steps, -1))
        return by_velocity, first + self.source.T @ back

    def _solve(self, target: np.ndarray, side: str = "N") -> np.ndarray:
        system = self.system if side == "N" else self.system.T
        inverse = functools.partial(self.factors.solve, trans=side)
        guide = linalg.LinearOperator(system.shape, inverse, dtype=target.dtype)  # pyright: ignore[reportCallIssue]
        solution, failed = linalg.bicgstab(system, target, rtol=self.tolerance, M=guide)
        if failed:
            raise RuntimeError("BiCGStab did not converge.")
        return solution


def steepest_step(
    matrices: Differences,
    data: np.ndarray,
    velocity: np.ndarray,
    first: np.ndarray,
    sparsity: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """One step with divergence, diagonal H and shrinkage. `data` is (frame, x, y, z)."""
    hats = [np.r_[0.5, np.ones(length - 2), 0.5] for length in data.shape[1:]]
    metric = functools.reduce(np.kron, hats)
    metric /= metric.mean()
    model, divergence = Linearisation(matrices, velocity, first, tolerance), matrices.divergence
    by_velocity, by_first = model.adjoint(data.ravel() - model.series)
    by_velocity -= (divergence.T @ (divergence @ velocity.ravel())).reshape(3, -1)
    direction = by_velocity / metric
    image = np.concatenate([model.derivative(direction, by_first), divergence @ direction.ravel()])
    length = (np.sum(direction * by_velocity) + by_first @ by_first) / (image @ image)

    def shrunk(values: np.ndarray) -> np.ndarray:
        return values - np.clip(values, -length * sparsity, length * sparsity)

    return shrunk(velocity + length * direction), shrunk(first + length * by_first)
