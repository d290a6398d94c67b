"""One problem over all of JAX's devices, those of other processes included.

Arrays are cut into slabs along one axis, and XLA exchanges what neighbouring slabs need. With one
device, everything here does nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

_AXIS = "slab"


def usable_devices() -> list[Any]:
    """All of the default kind; or just one, within `jax.default_device(device)`."""
    default = jax.config.values["jax_default_device"]
    return jax.devices(default) if default is None or isinstance(default, str) else [default]


def platform() -> str:
    """The kind of device in use, which block sizes and precision follow: cpu, gpu or tpu."""
    return usable_devices()[0].platform


def device_mesh() -> Mesh | None:
    devices = usable_devices()
    return Mesh(devices, (_AXIS,), axis_types=(AxisType.Auto,)) if len(devices) > 1 else None


def _along(axis: int | None) -> PartitionSpec:
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, _AXIS)


def spread(tree: PyTree, *lengths: int) -> PyTree:
    """Put arrays on all devices, cut along their first axis that has one of these lengths.

    An axis that does not divide evenly stays whole here, and is cut by `slab` in the computation.
    """
    if (mesh := device_mesh()) is None:
        return tree

    def place(leaf: Any) -> Array:
        leaf = (
            jax.dtypes.canonicalize_dtype(np.result_type(leaf)).type(leaf)
            if np.isscalar(leaf)
            else leaf
        )
        values = gathered(leaf)
        even = (axis for axis, n in enumerate(values.shape) if n in lengths and n % mesh.size == 0)
        sharding = NamedSharding(mesh, _along(next(even, None)))
        return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

    return jax.tree.map(place, tree)


def slab(array: Array, axis: int) -> Array:
    """Within `jit`: if the array comes from `spread` ones, compute it in slabs along this axis."""
    mesh = jax.typeof(array).sharding.mesh
    if mesh.empty or _AXIS not in mesh.axis_names:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, _along(axis)))


def gathered(array: Any) -> np.ndarray:
    """The whole array in this process's memory. Every process must ask at the same point."""
    if isinstance(array, Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


@functools.cache
def on_each_device(
    kernel: Callable[..., Any], mesh: Mesh, cut: tuple[bool, ...], *static: Any
) -> Callable[..., Any]:
    """`kernel(*arrays, *static)` on each device's own rows of the arrays that are `cut`."""
    specs = tuple(_along(0 if is_cut else None) for is_cut in cut)
    mapped = jax.shard_map(
        lambda *arrays: kernel(*arrays, *static),
        mesh=mesh,
        in_specs=specs,
        out_specs=_along(0),
        check_vma=False,
    )
    return jax.jit(mapped)
