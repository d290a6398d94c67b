"""Independent blocks of work, spread over the cores and padded to few shapes."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jmr.numerics.compute import devices
from jmr.numerics.compute.block_sizes import VECTORS, BlockSize

Item = TypeVar("Item")
Result = TypeVar("Result")
_worker = threading.local()


def core_count() -> int:
    """Cores that this process may use, which on a cluster is fewer than the node has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def bucket(size: int, smallest: int = 8) -> int:
    """Round up to one of four sizes per octave, so that compiled programs are found again."""
    step = max(smallest, 1 << max(0, (size - 1).bit_length() - 3))
    return max(1, -(-size // step)) * step


def pad_to(array: np.ndarray, size: int, axis: int = 0, fill: float = 0) -> np.ndarray:
    if array.shape[axis] == size:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths, constant_values=fill)


@contextlib.contextmanager
def widest_float() -> Iterator[None]:
    """Allow float64 within the block, on devices that have it."""
    with jax.enable_x64(has_float64()):
        yield


def has_float64() -> bool:
    return devices.platform() != "tpu"


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], *, large: bool = False
) -> Iterator[Result]:
    """`map` on all cores, dealing the items out to this process's devices.

    XLA keeps a loop of small operations on one core, but releases the GIL. If the items are
    `large`, an accelerator holds only two at a time: one to compute, and one on its way.
    """
    if len(items) == 1 or getattr(_worker, "busy", False):
        yield from map(function, items)
        return
    # JAX's scoped settings belong to a thread, so the workers need them handed on.
    x64 = jax.config.values["jax_enable_x64"]
    own = [d for d in devices.usable_devices() if d.process_index == jax.process_index()]
    is_limited = large and devices.platform() != "cpu"
    workers = 2 * len(own) if is_limited else max(core_count(), len(own))

    # Named in another way, the only device would have each function traced a second time.
    places = own if len(devices.usable_devices()) > 1 else [jax.config.values["jax_default_device"]]

    def work(item: Item, device: Any) -> Result:
        _worker.busy = True
        with jax.enable_x64(x64), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(work, items, itertools.cycle(places))
    finally:
        pool.shutdown(cancel_futures=True)


def meanwhile(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """Start `function(*arguments)` in a thread of its own. It must not warn or report progress.

    With several devices it runs at once instead, since all must meet their programs in one order.
    """
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def work() -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=len(devices.usable_devices()) > 1)
    return future


def map_blocks(
    kernel: Callable[..., Any], *arrays: np.ndarray, block: BlockSize | int = VECTORS
) -> Any:
    """Apply a jitted `kernel` to equal blocks of the arrays' rows, and join its results."""
    count = len(arrays[0])
    rows = block if isinstance(block, int) else block.rows(count)

    def work(start: int) -> Any:
        results = kernel(*(pad_to(array[start : start + rows], rows) for array in arrays))
        return jax.tree.map(lambda result: np.asarray(result)[: count - start], results)

    blocks = list(map_threads(work, range(0, max(count, 1), rows), large=True))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
