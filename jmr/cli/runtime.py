"""JAX for the length of one command: its device, its cache on disk, and the time it compiles."""

import contextlib
import functools
import glob
import hashlib
import logging
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jmr.errors import InputError

_compile_spans: list[tuple[float, float]] = []


@contextlib.contextmanager
def on_device(kind: str | None) -> Iterator[str]:
    """Compute on all devices of a kind within the block. Yields a description of them."""
    _set_up_process()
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


def compile_seconds_since(start: float) -> float:
    """Wall time spent tracing, compiling or loading from the cache since a `time.time()`."""
    total, covered = 0.0, start
    for begin, end in sorted(_compile_spans):  # spans nest, and overlap between threads
        total += max(end - max(begin, covered), 0)
        covered = max(covered, end)
    return total


def cache_root() -> Path:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111, never raises
    return Path(os.environ.get("JMR_CACHE_DIR") or Path(user_cache) / "jmr")


def cache_folder() -> Path:
    """For compiled programs. Nodes with unlike processors must not share them."""
    processor = platform.machine() + platform.processor()
    with contextlib.suppress(OSError, TypeError):
        processor += re.search(r"(flags|Features).*", Path("/proc/cpuinfo").read_text())[0]  # pyright: ignore[reportOptionalSubscript]
    return cache_root() / f"xla-{hashlib.sha256(processor.encode()).hexdigest()[:8]}"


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
def _set_up_process() -> None:
    def note(event: str, start_time: float, end_time: float, **details: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            _compile_spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    # Its notice about an unused GPU or TPU would come on every run.
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # with no cache, runs are only slower
            cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
