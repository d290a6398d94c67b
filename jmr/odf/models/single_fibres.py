"""Finding the voxels that hold one fibre, and checking that they do.

Voxels are ranked within the mask, never held to a fixed anisotropy.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jmr.odf.deconvolution.objective import Deconvolution, Weights, deconvolve
from jmr.odf.models.convolution import convolution_matrix, order_two_weight
from jmr.odf.models.response import LMAX, fit_response
from jmr.odf.scan import Scan
from jmr.odf.solvers.cone_quadratic import Stopping
from jmr.odf.sphere.bases import harmonic_basis
from jmr.odf.sphere.harmonics import order_two_tensors
from jmr.odf.sphere.peaks import find_peaks
from jmr.scan.checks import Check

_CANDIDATES = 2048
_CHOSEN = 300
_FEWEST = 10
_ROUNDS = 2
_WILD_RESIDUAL = 2.5  # times the candidates' median
_NEGLIGIBLE_RESIDUAL = 0.1  # of a voxel's own anisotropy
_STRENGTH_RANGE = (0.7, 1.4)
"""Of the strength that a fifth of the chosen voxels exceed, which a few odd ones cannot move."""
_WANTED_FLATNESS, _MOST_FLATNESS = 0.25, 0.3
"""Two equal fibres reach the latter when they cross at about 55°."""


@dataclass(frozen=True)
class SingleFibres:
    """Places in the scan's list of voxels, and the fibres' axes there."""

    voxels: Int[np.ndarray, " chosen"]
    axes: Float[np.ndarray, "chosen 3"]


def find_single_fibres(scan: Scan) -> SingleFibres:
    """First by their signal of order 2, then by how far the ODF's first peak tops its second."""
    tensors = order_two_tensors(scan.signals, scan.directions, scan.shell)
    anisotropy = np.linalg.norm(tensors, axis=(1, 2))
    candidates = np.argsort(-anisotropy)[:_CANDIDATES]
    count = int(np.clip(len(candidates) // 7, min(len(candidates), _FEWEST), _CHOSEN))
    axes = np.linalg.eigh(tensors[candidates])[1][..., 0]  # a fibre lies where the signal is least
    residuals = _axial_residuals(scan, candidates, axes)
    allowed = _WILD_RESIDUAL * np.median(residuals) + _NEGLIGIBLE_RESIDUAL * anisotropy[candidates]
    candidates, axes = candidates[residuals <= allowed], axes[residuals <= allowed]

    best = _of_like_strength(np.arange(len(candidates))[:count], anisotropy[candidates])
    for _ in range(_ROUNDS):
        peaks = _peaks(scan, candidates, fit_response(scan, candidates[best], axes[best]).rows)
        first, second, _ = np.maximum(np.linalg.norm(peaks, axis=-1).T, 1e-30)
        best = _of_like_strength(
            np.argsort(-np.sqrt(first) * (1 - second / first) ** 2)[:count], first
        )
        axes = peaks[:, 0] / first[:, None]
    found = SingleFibres(candidates[best], axes[best])
    # A small mask may hold fewer straight bundles than were asked for.
    while len(best) >= 4 * _FEWEST and _flatness(scan, found) > _WANTED_FLATNESS:
        best = best[: len(best) // 2]
        found = SingleFibres(candidates[best], axes[best])
    return found


def _of_like_strength(ranked: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """A small mask may hold few good voxels, and any mask a few that are too strong to be true."""
    own = strength[ranked]
    usual = np.sort(own)[-max(len(own) // 5, _FEWEST) :][0]
    return ranked[(own >= _STRENGTH_RANGE[0] * usual) & (own <= _STRENGTH_RANGE[1] * usual)]


def _axial_residuals(scan: Scan, voxels: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The root mean square of what no smooth signal, symmetric about a voxel's axis, explains."""
    own, shell = scan.weighted, scan.shell[scan.weighted]
    squares = np.square(axes @ scan.directions[own].T)[..., None]
    members = shell[:, None] == np.unique(shell)
    levels = np.broadcast_to(members, (len(voxels), *members.shape))
    design = np.concatenate([levels, squares, squares**2], axis=-1)
    signals = scan.signals[voxels][:, own, None]
    normal = design.mT @ design + 1e-9 * np.eye(design.shape[-1])
    fitted = design @ np.linalg.solve(normal, design.mT @ signals)
    return np.sqrt(np.square(fitted - signals).mean(axis=(1, 2)))


def _peaks(scan: Scan, voxels: np.ndarray, response: np.ndarray) -> Float[np.ndarray, "_ peak 3"]:
    own = scan.weighted
    matrix = convolution_matrix(scan.directions[own], response[scan.shell[own]], LMAX)
    task = Deconvolution(
        data=scan.signals[voxels][:, own],
        matrix=matrix,
        unit=order_two_weight(matrix),
        amplitude=1.0,
        basis=harmonic_basis(LMAX, sparse_samples=True),
        mask=np.ones((len(voxels), 1, 1), bool),
        affine=np.eye(4),
    )
    return find_peaks(deconvolve(task, Weights(l2=1e-2), Stopping(tolerance=2e-3)).value)


def single_fibre_checks(scan: Scan, found: SingleFibres) -> tuple[Check, ...]:
    remedy = "Give a mask with more white matter, such as the corpus callosum, or give --response."
    count, flatness = len(found.voxels), _flatness(scan, found)
    enough = Check.of(
        "response_voxels",
        count >= _FEWEST,
        count,
        f"The response comes from {count} voxels.",
        f"That is too few to trust. {remedy}",
    )
    single = Check.of(
        "single_fibres",
        flatness <= _MOST_FLATNESS,
        flatness,
        f"The response's voxels spread their fibres in a plane by {flatness:.2f}, where one fibre "
        "gives 0 and a right-angled crossing 1.",
        f"So they hold crossings, which the ODFs will merge. {remedy}",
    )
    return enough, single


def _flatness(scan: Scan, found: SingleFibres) -> float:
    """How much the signal varies around the fibres' axes, over how much it varies towards them.

    Noise does so too. So a voxel's axes are laid on its neighbours' signal, which has other noise.
    """
    own = order_two_tensors(scan.signals[found.voxels], scan.directions, scan.shell)
    around = tensors_around(scan, found.voxels)
    frames = np.linalg.eigh(own)[1]
    along, middle, across = np.einsum("via,vij,vja->a", frames, around, frames)
    return float(max(across - middle, 0) / max((across + middle) / 2 - along, 1e-30))


def tensors_around(scan: Scan, voxels: np.ndarray) -> Float[np.ndarray, "chosen 3 3"]:
    """The sum of the signal of order 2 over each voxel's six neighbours in the mask."""
    places = np.argwhere(scan.mask)[voxels] + 1
    numbers = np.pad(np.cumsum(scan.mask).reshape(scan.mask.shape) * scan.mask, 1) - 1
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    beside = numbers[*(places[:, None] + steps).T].T
    others = order_two_tensors(scan.signals[beside.ravel()], scan.directions, scan.shell)
    return (others.reshape(-1, len(steps), 3, 3) * (beside >= 0)[..., None, None]).sum(axis=1)
