"""Settings of the whole process, which only the `jmr` program may change, and no library call."""

import ctypes
import gc
import io
import os
import signal
import sys

_OBJECTS_PER_SWEEP = 1_000_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
_REUSED_BYTES = 2**28
"""A larger array goes back to the system when it is freed, since few others would fit its gap."""


def set_up_process() -> None:
    """Call this before NumPy is loaded."""
    # Searching the libraries' many objects for cycles costs half a second, and finds none.
    gc.set_threshold(_OBJECTS_PER_SWEEP)
    # NumPy does only the set-up. Its threads would spin on the cores that XLA needs, and on a busy
    # machine they wait for each other a hundred times as long as a small product takes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    reuse_freed_memory()
    # nibabel would load this large package if it is installed, though jmr reads no DICOM.
    sys.modules.setdefault("pydicom", None)  # pyright: ignore[reportArgumentType]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may know only ASCII
    # A cluster's scheduler ends a job this way; unwinding removes the unfinished folder.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def reuse_freed_memory() -> None:
    """By default each large array gets new pages, which take longer to clear than to compute."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_MMAP_THRESHOLD, _REUSED_BYTES)
        set_option(_M_TRIM_THRESHOLD, _REUSED_BYTES)
        set_option(_M_ARENA_MAX, 1)  # the further heaps of threads hold no large arrays
