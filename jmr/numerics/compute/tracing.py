"""Living with JAX's transformations when a caller's functions close over arrays."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jaxtyping import PyTree


def is_traced(*trees: PyTree) -> bool:
    """Whether any value is unknown, because `jit`, `vmap` or `grad` stands in for it."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: PyTree) -> Any:
    """NumPy for set-up in float64, but `jax.numpy` where a value is traced."""
    return jnp if is_traced(*trees) else np


def with_closure_as_leaves(function: Callable[..., PyTree], *examples: PyTree) -> Partial:
    """The same function, as a pytree whose leaves are all the arrays that it closes over."""
    traced, result = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*examples)
    program, structure = traced.jaxpr, jax.tree.structure(result)

    def call(closure: list, *arguments: PyTree) -> PyTree:
        outputs = jaxpr_as_fun(ClosedJaxpr(program, closure))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return Partial(call, list(traced.consts))


def without_derivatives(work: Callable[[], PyTree]) -> PyTree:
    """`work()`, which JAX does not even try to differentiate."""
    return jax.lax.stop_gradient(with_closure_as_leaves(work))()


def compiled(function: Callable[..., PyTree], first: PyTree) -> Callable[..., PyTree]:
    """`jax.jit(partial(function, first))`, where `first` may hold functions and other objects.

    The program is kept for later calls unless `first` holds a plain function, since what that
    closes over may have changed by then.
    """
    arrays, rest = eqx.partition(first, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    leaves, structure = jax.tree.flatten(rest)
    if all(isinstance(leaf, int | str) for leaf in leaves):
        return functools.partial(_kept_program, function, (tuple(leaves), structure), arrays)
    program = jax.jit(lambda arrays, *more: function(eqx.combine(arrays, rest), *more))
    return functools.partial(program, arrays)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _kept_program(function: Callable[..., PyTree], rest: tuple, arrays: PyTree, *more: Any) -> Any:
    leaves, structure = rest
    return function(eqx.combine(arrays, jax.tree.unflatten(structure, leaves)), *more)
