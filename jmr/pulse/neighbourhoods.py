"""What lies around some voxels of a volume."""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy import ndimage

from jmr.numerics.compute import block_sizes

BLOCK = np.ones((3, 3, 3), bool)
NEIGHBOURS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
"""The 26 steps to a neighbour. The second half is the first, reversed and negated."""

_BALL = np.array([o for o in itertools.product(range(-3, 4), repeat=3) if 0 < np.dot(o, o) <= 11])
_POWERS = [power for power in np.ndindex(3, 3, 3) if sum(power) <= 2]
_QUADRATICS = np.prod(_BALL[:, None] ** np.array(_POWERS), axis=2, dtype=np.float32)
_PRODUCTS = (_QUADRATICS[:, :, None] * _QUADRATICS[:, None]).reshape(len(_BALL), -1)
_RIDGE = np.diag([1e-9] + [0.1] * (len(_POWERS) - 1))


def gather(
    volume: Shaped[np.ndarray, "x y z"],
    voxels: Int[np.ndarray, "voxel 3"],
    offsets: Int[np.ndarray, "offset 3"],
) -> Shaped[np.ndarray, "voxel offset"]:
    """The values at each offset from each voxel, and zero beyond the faces."""
    reach = int(np.abs(offsets).max())
    padded = np.pad(volume, reach)
    return padded.ravel()[
        _flat(voxels + reach, padded.shape)[:, None] + _flat(offsets, padded.shape)
    ]


def _flat(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return indices @ [shape[1] * shape[2], shape[2], 1]


def neighbour_numbers(region: Bool[np.ndarray, "x y z"]) -> Int[np.ndarray, "voxel 26"]:
    """For each of the region's voxels, its neighbours' places in their list; −1 if outside."""
    numbers = np.cumsum(region).reshape(region.shape) * region
    return gather(numbers, np.argwhere(region), NEIGHBOURS) - 1


def box_sum(volume: Shaped[np.ndarray, "x y z"], width: int) -> Float[np.ndarray, "x y z"]:
    return width**3 * ndimage.uniform_filter(volume.astype(np.float64), width, mode="constant")


def connected_parts(region: Bool[np.ndarray, "x y z"]) -> Int[np.ndarray, "x y z"]:
    """Labels from 1. Voxels that share a corner are connected."""
    labels = np.zeros(region.shape, np.int32)
    ndimage.label(region, BLOCK, labels)
    return labels


def without_specks(region: Bool[np.ndarray, "x y z"], fewest: int) -> Bool[np.ndarray, "x y z"]:
    """The connected parts that have at least `fewest` voxels."""
    labels = connected_parts(region)
    return region & (np.bincount(labels.ravel()) >= fewest)[labels]


def continue_image(
    image: Float[np.ndarray, "x y z"],
    known: Bool[np.ndarray, "x y z"],
    wanted: Bool[np.ndarray, "x y z"],
) -> tuple[Float[np.ndarray, "x y z"], Float[np.ndarray, "x y z"]]:
    """Predict each wanted voxel by a robust quadratic through the known ones around it.

    Also returns the known voxels' scatter about it, which is infinite where too few were in reach.
    """
    value, scatter = np.zeros(image.shape), np.full(image.shape, np.inf)
    for spacing in (1, 2, 3):
        left = wanted & np.isinf(scatter)
        if left.any() and known.any():
            value[left], scatter[left] = _fit_balls(image, known, np.argwhere(left), spacing)
    return value, scatter


def _fit_balls(
    image: np.ndarray, known: np.ndarray, voxels: np.ndarray, spacing: int
) -> np.ndarray:
    reach = spacing * int(_BALL.max())
    within = np.pad(np.ones_like(known), reach).ravel()
    image = np.pad(np.where(known, image, np.inf), reach, constant_values=np.inf)
    offsets = _flat(spacing * _BALL, image.shape)

    def fit(centres: np.ndarray) -> np.ndarray:
        places = centres[:, None] + offsets
        values = image.ravel()[places]
        count = np.count_nonzero(np.isfinite(values), axis=1)
        enough = count >= np.maximum(0.5 * np.count_nonzero(within[places], axis=1), 12)
        found = np.array([[0], [np.inf]]).repeat(len(centres), axis=1)
        found[:, enough] = _robust_quadratic(values[enough])
        return found

    centres = _flat(voxels + reach, image.shape)
    blocks = np.array_split(centres, -(-len(centres) // block_sizes.HOST_NEIGHBOURHOODS))
    return np.concatenate([fit(block) for block in blocks], axis=1)


def _product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """In pieces too small for BLAS to use threads, which on a busy machine are far slower."""
    pieces = np.pad(rows, ((0, -len(rows) % 8), (0, 0))).reshape(-1, 8, len(matrix))
    return (pieces @ matrix).reshape(-1, matrix.shape[1])[: len(rows)]


def _robust_quadratic(values: np.ndarray) -> np.ndarray:
    """Reweighted least squares from the median on. Infinity marks a missing value."""
    present = np.isfinite(values)
    rows, count = np.arange(len(values)), np.count_nonzero(present, axis=1)

    def quantile(table: np.ndarray, share: float) -> np.ndarray:
        return np.sort(table, axis=1)[rows, (share * count).astype(int), None]

    level = quantile(values, 0.5)
    residuals = values = (values - level).astype(np.float32)
    finite, terms = np.where(present, values, 0), np.zeros((len(values), 1))
    for _ in range(2):
        width = 6 * quantile(np.abs(residuals), 0.5) + 1e-15
        weights = np.square(1 / (1 + np.square(np.clip(residuals / width, -1e4, 1e4))))
        gram = _product(weights, _PRODUCTS).reshape(-1, *_RIDGE.shape) + _RIDGE
        terms = np.linalg.solve(gram, _product(weights * finite, _QUADRATICS)[..., None])[..., 0]
        residuals = values - _product(terms.astype(np.float32), _QUADRATICS.T)
    # The upper quantile also sees an edge that cuts off a lesser part of the ball.
    scatter = quantile(np.abs(residuals), 0.85) / 1.44
    return np.stack([level[:, 0] + terms[:, 0], scatter[:, 0]])
