"""Whether JAX compiles, and how much of a fit's time that takes."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

_compile_spans: list[tuple[float, float]] = []


@functools.cache
def watch_compilations() -> None:
    """Note every compilation in this process from now on."""

    def note(event: str, start_time: float, end_time: float, **details: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            _compile_spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)


@contextlib.contextmanager
def on_first_compilation(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` once, if the block needs a program that the cache on disk does not hold."""
    untold = threading.Lock()  # several threads may compile at once

    def note(event: str, **details: Any) -> None:
        if event == "/jax/compilation_cache/cache_misses" and untold.acquire(blocking=False):
            tell()

    jax.monitoring.register_event_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_listener(note)


def compile_seconds_since(start: float) -> float:
    """Wall time spent tracing, compiling or loading from the cache since a `time.time()`."""
    return covered_length(_compile_spans, start)


def covered_length(spans: Iterable[tuple[float, float]], start: float = 0.0) -> float:
    """How much after `start` lies within any span. They may nest, and overlap between threads."""
    total, covered = 0.0, start
    for begin, end in sorted(spans):
        total += max(end - max(begin, covered), 0)
        covered = max(covered, end)
    return total
