"""Maximum-intensity projections of a velocity, as Hubmer et al. define them."""

import numpy as np
from jaxtyping import Float

_BRIGHTENING = 0.6


def velocity_mips(
    velocity: Float[np.ndarray, "x y z 3"], axis: int = 2, clip_deviations: float | None = None
) -> tuple[Float[np.ndarray, "row column"], Float[np.ndarray, "row column 3"]]:
    """The highest speed along an axis, and as RGB the sizes of that voxel's three components.

    Colours saturate at 0.6 of the largest component. With `clip_deviations`, speeds are first cut
    at that many standard deviations above their mean; the paper takes 5 in vivo.
    """
    speed = np.linalg.norm(velocity, axis=-1, keepdims=True)
    fastest = np.take_along_axis(velocity, speed.argmax(axis, keepdims=True), axis).squeeze(axis)
    top = speed.max(axis)
    if clip_deviations is not None:
        cut = np.minimum(top, speed.mean() + clip_deviations * speed.std())
        fastest, top = fastest * cut / np.where(top > 0, top, 1), cut
    colours = np.abs(fastest) / (_BRIGHTENING * np.abs(fastest).max() or 1)
    return top[..., 0], np.minimum(colours, 1)
