"""Where the data speak for transport, and for the velocity in particular."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jmr.perfusion.transport.series import Estimate, Series

_HALF_CONVINCING_GAIN = 0.05


def overall_gain(found: Estimate) -> float | None:
    """The share of the squared error in the held-out frames that transport takes away."""
    if found.held_out_errors is None:
        return None
    with_transport, without = found.held_out_errors.sum(axis=(1, 2, 3))
    return float(1 - with_transport / without) if without else 0.0


def local_gain(
    series: Series, found: Estimate, smoothness: float
) -> Float[np.ndarray, "x y z"] | None:
    """The same around each voxel, from 0 to 1."""
    if found.held_out_errors is None:
        return None
    widths = _widths(series, smoothness) / 2
    with_transport = ndimage.gaussian_filter(found.held_out_errors[0], widths, mode="constant")
    without = ndimage.gaussian_filter(found.held_out_errors[1], widths, mode="constant")
    return np.clip((without - with_transport) / (without + 1e-30), 0, 1)


def velocity_support(
    series: Series, found: Estimate, gain: np.ndarray | None, smoothness: float
) -> Float[np.ndarray, "x y z"]:
    """The share of the velocity's directions that the data can show, where transport gains."""
    seen = _seen_share(series, found, smoothness)
    return seen if gain is None else seen * gain**2 / (gain**2 + _HALF_CONVINCING_GAIN**2)


def _widths(series: Series, smoothness: float) -> np.ndarray:
    return np.where(np.array(series.interior.shape) > 2, smoothness / 2 / series.spacing, 0)


def _seen_share(series: Series, found: Estimate, smoothness: float) -> np.ndarray:
    """Motion shows only along the tracer's gradients, and only where those beat the misfit.

    A direction is half decided when its uncertainty equals the typical speed.
    """
    axes, inside = series.grid.axes, series.interior
    pairs = [(i, j) for i in range(len(axes)) for j in range(i + 1)]
    tensor = np.zeros((len(pairs), *inside.shape), np.float32)
    previous = series.slopes(series.frames[0])
    for frame in series.frames[1:]:
        slopes = series.slopes(frame) * inside
        # Products of successive frames leave out the noise.
        tensor += [(slopes[i] * previous[j] + slopes[j] * previous[i]) / 2 for i, j in pairs]
        previous = slopes
    widths = _widths(series, smoothness)
    voxels = np.prod(np.maximum(2 * np.sqrt(np.pi) * widths, 1))
    matrices = np.zeros((*inside.shape, len(axes), len(axes)), np.float32)
    for (i, j), entry in zip(pairs, tensor, strict=True):
        matrices[..., i, j] = voxels * ndimage.gaussian_filter(entry, widths, mode="constant")
    variance = np.square(found.from_previous - series.flat[1:])[:, inside.ravel()].mean() + 1e-20
    speed2 = np.square(found.velocity[:, inside]).mean()
    ratio = np.maximum(np.linalg.eigvalsh(matrices), 0) * (max(speed2, 1e-4) / float(variance))
    return (ratio / (1 + ratio)).mean(axis=-1)
