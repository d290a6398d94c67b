"""Locks that end with their process, however it ends."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl


@contextlib.contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[int | None]:
    """Yield a descriptor that holds the lock of a folder, or else of a file that is made for it.

    None if it is taken or unsupported. NFS can lock only a file that is open for writing.
    """
    if sys.platform == "win32":
        yield None
        return
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(
                path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, 0o666
            )
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError:
            descriptor = None
        yield descriptor
