"""Unpacking and hashing a command's inputs in a second thread, while the first loads JAX."""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from isal import isal_zlib

GZIP_WINDOW = 16 + isal_zlib.MAX_WBITS
_MOST_BYTES = 2**29
"""Of all that is unpacked. A larger scan waits until its reader has checked that there is room."""

_contents: dict[Path, Future[bytes | None]] = {}
_digests: dict[Path, Future[str]] = {}


@contextlib.contextmanager
def reading_ahead(paths: Iterable[Path]) -> Iterator[None]:
    """Nothing is reported here: a file with a fault is left to its reader."""
    files, pool = [path for path in paths if os.path.isfile(path)], ThreadPoolExecutor(1)  # noqa: PTH113, never raises
    try:
        for path in files:
            if path.name.lower().endswith(".nii.gz"):
                _contents[path] = pool.submit(_unpack, path, _MOST_BYTES // len(files))
        _digests.update({path: pool.submit(_digest, path) for path in files})
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        _contents.clear()
        _digests.clear()


def take_unpacked(path: Path) -> bytes | None:
    """A gzipped file's content, if it was read ahead. It is handed over only once."""
    return _contents.pop(path).result() if path in _contents else None


def sha256(path: Path) -> str:
    return _digests[path].result() if path in _digests else _digest(path)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _unpack(path: Path, most_bytes: int) -> bytes | None:
    """In one call, since after each the thread must wait for Python's lock."""
    with contextlib.suppress(OSError, MemoryError, isal_zlib.error):  # pyright: ignore[reportArgumentType]
        if path.stat().st_size <= most_bytes:
            packed, unpacker = path.read_bytes(), isal_zlib.decompressobj(GZIP_WINDOW)
            if int.from_bytes(packed[-4:], "little") <= most_bytes:  # gzip ends with the length
                content = unpacker.decompress(packed, most_bytes)
                return content if unpacker.eof and not unpacker.unused_data else None
    return None
