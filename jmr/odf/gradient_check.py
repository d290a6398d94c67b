"""Whether a gradient table with flipped or swapped axes would suit the image better."""

import itertools

import numpy as np
from jaxtyping import Float

from jmr.odf.scan import Scan
from jmr.odf.sphere.harmonics import order_two_tensors
from jmr.scan.checks import Check

_SEEDS = 800
_STEPS = 20
_STEP_VOXELS = 0.8
_SHARPEST_TURN_COSINE = np.cos(np.deg2rad(40))
_FIBROUS = 0.5  # of the anisotropy that a twentieth of the voxels exceed
_FEWEST_VOXELS = 200
_CLEAR_GAIN = 1.25


def reach_by_axes(scan: Scan) -> dict[str, float]:
    """For each order and sense of FSL's bvec axes, the mean number of steps that a crude track
    takes before it turns sharply or leaves the anisotropic voxels."""
    steps = scan.affine[:3, :3]
    sizes = np.linalg.norm(steps, axis=0) * [-1 if np.linalg.det(steps) > 0 else 1, 1, 1]
    tensors = order_two_tensors(scan.signals, scan.directions @ (steps / sizes), scan.shell)
    anisotropy = np.linalg.norm(tensors, axis=(1, 2))
    fibrous = anisotropy >= _FIBROUS * np.quantile(anisotropy, 0.95)
    positions = np.argwhere(scan.mask)[fibrous] + 1
    fibres = np.zeros((*np.add(scan.mask.shape, 2), 3), np.float32)
    fibres[tuple(positions.T)] = np.linalg.eigh(tensors[fibrous])[1][..., 0]
    seeds = positions[np.linspace(0, len(positions) - 1, _SEEDS).astype(int)]

    turns = {}
    for order, flipped in itertools.product(itertools.permutations(range(3)), (None, 0, 1, 2)):
        name = ", ".join("−" * (row == flipped) + "xyz"[axis] for row, axis in enumerate(order))
        turns[name] = np.eye(3)[list(order)] * np.where(np.arange(3) == flipped, -1, 1)[:, None]
    strides = np.array(list(turns.values())) * (_STEP_VOXELS * np.abs(sizes).min() / sizes)[:, None]
    return dict(zip(turns, _mean_reach(fibres, seeds, strides).tolist(), strict=True))


def _mean_reach(
    fibres: Float[np.ndarray, "x y z 3"], seeds: np.ndarray, strides: Float[np.ndarray, "table 3 3"]
) -> Float[np.ndarray, " table"]:
    heading = np.vstack([fibres[tuple(seeds.T)], -fibres[tuple(seeds.T)]])[None]
    position, alive, reach = np.vstack([seeds, seeds]), np.ones(1), np.zeros(len(strides))
    for _ in range(_STEPS):
        position = position + heading @ strides.mT
        voxel = np.ravel_multi_index(
            tuple(np.moveaxis(np.rint(position).astype(int), -1, 0)), fibres.shape[:3], mode="clip"
        )
        found = fibres.reshape(-1, 3).take(voxel, axis=0)
        cosine = np.einsum("...i,...i", found, heading)
        alive = alive * (np.abs(cosine) > _SHARPEST_TURN_COSINE)
        heading = found * np.sign(cosine)[..., None]
        reach += alive.mean(axis=1)
    return reach


def axis_checks(scan: Scan) -> tuple[Check, ...]:
    """None for a scan that is too small or too even to tell."""
    if len(scan.signals) < _FEWEST_VOXELS or not np.ptp(scan.signals[:, scan.weighted]):
        return ()
    reach = reach_by_axes(scan)
    given, best = reach.pop("x, y, z"), max(reach, key=lambda name: reach[name])
    check = Check.of(
        "gradient_axes",
        reach[best] <= _CLEAR_GAIN * given + 0.3,
        reach[best] / max(given, 1e-3),
        f"Test tracks run {given:.1f} steps, and at most {reach[best]:.1f} with the gradients' "
        "axes flipped or swapped.",
        f"The fibres would be clearly more coherent with the axes (x, y, z), as in a bvec file, "
        f"changed to ({best}). Check the gradient table.",
    )
    return (check,)
