"""Filling an image's gaps. It stands apart because the readers need it, and load no JAX."""

import numpy as np
from jaxtyping import Bool, Shaped
from scipy import ndimage


def filled_from_nearest(
    volumes: Shaped[np.ndarray, "*volume x y z"], known: Bool[np.ndarray, "x y z"]
) -> Shaped[np.ndarray, "*volume x y z"]:
    """Each voxel that is not `known` takes the value of the nearest one that is."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return volumes[..., *np.asarray(nearest)]
