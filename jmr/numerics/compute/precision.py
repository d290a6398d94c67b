"""Keeping the digits that accelerators would otherwise drop, and no more."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike


def product(left: ArrayLike, right: ArrayLike) -> Array:
    """The matrix product, unrounded: by default a GPU or TPU uses fewer bits for it."""
    return jnp.matmul(left, right, precision="highest")


def single(values: np.ndarray | float) -> Array:
    """On the device, in float32. `jnp.asarray` would compile a program for each shape."""
    return jax.device_put(np.asarray(values, np.float32))
