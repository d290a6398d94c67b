"""Locks that end with their process, however it ends."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl


@contextlib.contextmanager
def locked(folder: Path, *, wait: bool) -> Iterator[int | None]:
    """Yield a descriptor that holds the folder's lock; None if it is taken or unsupported."""
    if sys.platform == "win32":
        yield None
        return
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError:
            descriptor = None
        yield descriptor
