"""JAX for the length of one command: its device, and its cache on disk."""

import contextlib
import functools
import glob
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from jmr.errors import InputError
from jmr.io.storage.caches import cache_folder
from jmr.numerics.compute.compile_time import watch_compilations


@contextlib.contextmanager
def on_device(kind: str | None) -> Iterator[str]:
    """Compute on all devices of a kind within the block. Yields a description of them."""
    _set_up_jax()
    try:
        first, *others = jax.devices(kind)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {(kind or 'device').upper()} here. Install JAX's support for it, "
            "or use --device cpu."
        ) from None
    name = first.platform if first.platform == "cpu" else f"{first.platform}: {first.device_kind}"
    with jax.default_device(first.platform):
        yield name + f" × {1 + len(others)}" * bool(others)


def mend_cache(warning: str) -> bool:
    """Whether a warning is about the cache. JAX would keep a damaged entry for ever."""
    found = re.match(
        r"Error (reading|writing) persistent compilation cache entry for '(.+?)'", warning
    )
    if found and (folder := jax.config.values["jax_compilation_cache_dir"]):
        for entry in Path(folder).glob(f"{glob.escape(found[2])}*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()
    return found is not None


@functools.cache
def _set_up_jax() -> None:
    watch_compilations()
    # Its notice about an unused GPU or TPU would come on every run.
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # with no cache, runs are only slower
            cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
