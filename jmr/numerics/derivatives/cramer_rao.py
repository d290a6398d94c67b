"""How well an acquisition can measure each parameter, whatever the fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jmr.errors import InputError
from jmr.numerics.compute.tracing import is_traced
from jmr.numerics.operators.adjoints import Operator
from jmr.numerics.operators.trees import as_vector, inexact

_RIDGE = 100  # times the rounding error, which would otherwise pass for information
_LEAST_INDEPENDENCE = 10  # times the ridge; below that, rounding alone tells two parameters apart


def cramer_rao(forward: Operator, at: PyTree, *, noise: PyTree = 1.0) -> PyTree:
    """The least standard deviation that an unbiased fit can have, for each parameter in `at`.

    `noise` is the deviation of independent Gaussian noise on `forward(at)`, and of each part if
    that is complex. It is one number, or a tree like the data with a number for each leaf or
    entry. A complex parameter gets the deviations of its real and its imaginary part. One that
    the data do not determine gets infinity. The cost grows with the cube of their number.
    """
    known = (np.asarray(leaf) for leaf in jax.tree.leaves(noise) if not is_traced(leaf))
    if not all((leaf > 0).all() for leaf in known):
        raise InputError("The noise must be positive.")
    parameters, as_tree = as_vector(inexact(at))

    def in_deviations(parameters: Array) -> Array:
        data = forward(as_tree(parameters))
        try:
            deviations = jax.tree.broadcast(noise, data)
            whitened = jax.tree.map(lambda y, s: y / jnp.broadcast_to(s, y.shape), data, deviations)
        except ValueError as error:
            raise InputError(
                f"The noise has the shape {jax.tree.map(np.shape, noise)}, which does not suit "
                f"the data's {jax.tree.map(np.shape, data)}."
            ) from error
        return as_vector(whitened)[0]

    jacobian = jax.jacfwd(in_deviations)(parameters)
    squares = jnp.square(jacobian).sum(axis=0)
    sensitivity = jnp.sqrt(jnp.where(squares == 0, 1, squares))
    # Fisher's information would square the condition number, which float32 cannot afford.
    identity = jnp.eye(len(parameters), dtype=jacobian.dtype)
    ridge = _RIDGE * jnp.finfo(jacobian.dtype).eps
    with jax.default_matmul_precision("highest"):
        _, triangle = jnp.linalg.qr(jnp.vstack([jacobian / sensitivity[None], ridge * identity]))
        inflation = jnp.linalg.norm(jax.scipy.linalg.solve_triangular(triangle, identity), axis=1)
    is_undetermined = inflation * ridge * _LEAST_INDEPENDENCE > 1
    deviations = jnp.where(is_undetermined, jnp.inf, inflation / sensitivity)
    return as_tree(deviations.astype(parameters.dtype))
