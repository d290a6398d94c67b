"""Whether a gradient table with flipped or swapped axes would suit the image better."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

from jmr.odf.scan import Scan
from jmr.odf.sphere.harmonics import order_two_tensors
from jmr.scan.checks import Check

_SEEDS = 600
_STEPS = 20
_STEP_VOXELS = 0.8
_SHARPEST_TURN_COSINE = np.cos(np.deg2rad(40))
_FIBROUS = 0.5  # of the anisotropy that a twentieth of the voxels exceed
_FEWEST_VOXELS = 200
_THINNEST_VOXELS = 6
_LEAST_STEPS = 0.3  # added to each, so that tracks which get nowhere decide nothing
_CLEAR_GAIN = 1.15
_CHANCE_GAIN = 4.0  # over the root of the voxels; in a few bundles a wrong table may win by luck


def gains_by_axes(scan: Scan) -> tuple[dict[str, float], int]:
    """How much further crude tracks run for each other order and sense of FSL's bvec axes.

    That is the lesser of two ratios: of their steps, and of their steps for each time that one
    turns sharply or leaves the anisotropic voxels. The shape of the mask can mislead either, but
    seldom both. Also returns the number of anisotropic voxels.
    """
    steps = scan.affine[:3, :3]
    sizes = np.linalg.norm(steps, axis=0) * [-1 if np.linalg.det(steps) > 0 else 1, 1, 1]
    tensors = order_two_tensors(scan.signals, scan.directions @ (steps / sizes), scan.shell)
    anisotropy = np.linalg.norm(tensors, axis=(1, 2))
    fibrous = anisotropy >= _FIBROUS * np.quantile(anisotropy, 0.95)
    positions = np.argwhere(scan.mask)[fibrous] + 1
    fibres = np.zeros((*np.add(scan.mask.shape, 2), 3), np.float32)
    fibres[tuple(positions.T)] = np.linalg.eigh(tensors[fibrous])[1][..., 0]
    seeds = positions[np.linspace(0, len(positions) - 1, min(_SEEDS, len(positions))).astype(int)]

    turns = {}
    for order, flipped in itertools.product(itertools.permutations(range(3)), (None, 0, 1, 2)):
        name = ", ".join("−" * (row == flipped) + "xyz"[axis] for row, axis in enumerate(order))
        turns[name] = np.eye(3)[list(order)] * np.where(np.arange(3) == flipped, -1, 1)[:, None]
    # Tracks stay in a thin slab, or any table that laid the fibres into it would seem better.
    is_wide = np.ptp(positions, axis=0) >= _THINNEST_VOXELS
    lengths = is_wide * _STEP_VOXELS * np.abs(sizes).min() / sizes
    strides = np.array(list(turns.values())) * lengths[:, None]
    steps, breaks = _follow(fibres, np.pad(scan.mask, 1), seeds, strides)
    reaches = np.stack([steps / len(seeds) + _LEAST_STEPS, steps / (breaks + 1) + _LEAST_STEPS])
    gains = (reaches / reaches[:, :1]).min(axis=0)  # the first table is the given one
    return dict(list(zip(turns, gains.tolist(), strict=True))[1:]), len(positions)


def _follow(
    fibres: Float[np.ndarray, "x y z 3"],
    mask: Bool[np.ndarray, "x y z"],
    seeds: np.ndarray,
    strides: Float[np.ndarray, "table 3 3"],
) -> tuple[Float[np.ndarray, " table"], Float[np.ndarray, " table"]]:
    """The steps of all tracks together, and the number that end within the mask."""
    heading = np.vstack([fibres[tuple(seeds.T)], -fibres[tuple(seeds.T)]])[None]
    position, alive = np.vstack([seeds, seeds]), np.ones(1, bool)
    steps, breaks = np.zeros((2, len(strides)))
    for _ in range(_STEPS):
        stride = heading @ strides.mT
        position = position + stride
        voxel = np.ravel_multi_index(
            tuple(np.moveaxis(np.rint(position).astype(int), -1, 0)), mask.shape, mode="clip"
        )
        found, alive = fibres.reshape(-1, 3).take(voxel, axis=0), alive & mask.take(voxel)
        cosine = np.einsum("...i,...i", found, heading)
        goes_on = np.abs(cosine) > _SHARPEST_TURN_COSINE
        steps += (alive * np.sqrt(np.einsum("...i,...i", stride, stride))).sum(
            axis=1
        ) / _STEP_VOXELS
        breaks += (alive & ~goes_on).sum(axis=1)
        heading, alive = found * np.sign(cosine)[..., None], alive & goes_on
    return steps, breaks


def axis_checks(scan: Scan) -> tuple[Check, ...]:
    """None for a scan that is too small or too even to tell."""
    if len(scan.signals) < _FEWEST_VOXELS or not np.ptp(scan.signals[:, scan.weighted]):
        return ()
    gains, voxels = gains_by_axes(scan)
    best = max(gains, key=lambda name: gains[name])
    check = Check.of(
        "gradient_axes",
        gains[best] <= _CLEAR_GAIN + _CHANCE_GAIN / np.sqrt(voxels),
        gains[best],
        f"With the gradients' axes flipped or swapped, test tracks run at most {gains[best]:.2f} "
        "times as far.",
        f"The fibres would be clearly more coherent with the axes (x, y, z), as in a bvec file, "
        f"changed to ({best}). Check the gradient table.",
    )
    return (check,)
