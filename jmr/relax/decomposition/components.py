"""A decomposition as a handful of maps."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jmr.relax.decomposition.problem import used_columns

MOST_COMPONENTS = 32


def list_components(
    weights: csr_array, times_ms: Float[np.ndarray, "atom time"], pool: Int[np.ndarray, " atom"]
) -> tuple[Float[np.ndarray, "voxel component"], Float[np.ndarray, "component time"]]:
    """Each used atom's weights and relaxation times, in order of the last of these times.

    A voxel-wise method uses most atoms somewhere. Then the atoms of each `pool` are summed.
    """
    used = used_columns(weights)
    used = used[np.lexsort(times_ms[used].T)]
    if len(used) <= MOST_COMPONENTS:
        return weights[:, used].astype(np.float32).toarray(), times_ms[used]
    return summed_components(weights, times_ms, pool)


def summed_components(
    weights: csr_array, times_ms: Float[np.ndarray, "atom time"], pool: Int[np.ndarray, " atom"]
) -> tuple[Float[np.ndarray, "voxel component"], Float[np.ndarray, "component time"]]:
    """The summed weights of each pool in use, and the geometric means of its atoms' times."""
    totals = abs(weights).sum(axis=0)
    members = (pool[:, None] == np.unique(pool[totals > 0])).astype(float)
    shares = totals[:, None] * members
    mean_ms = np.exp(shares.T @ np.log(times_ms) / shares.sum(axis=0)[:, None])
    return (weights @ members).astype(np.float32), mean_ms
