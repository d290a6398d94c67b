"""Result folders, which are complete or absent."""

import contextlib
import ctypes
import glob
import json
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jmr.errors import InputError
from jmr.io.storage.locks import locked

RESULT_FORMAT = 1
RECORD = "run.json"
_ABANDONED_AFTER_S = 60
_STAGING_NAME = re.compile(r"^\.(.+)\.partial-[0-9a-f]{8}$")


_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # left by a look into a folder


def _files_in(folder: Path) -> set[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(folder).as_posix() for path in paths}


def _earlier_result(folder: Path) -> set[str] | None:
    """The files that jmr wrote to the folder, or None if it holds no result."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        return {RECORD, *record["files"]} if "jmr" in record["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_destination(folder: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder that could not take a result, or only at the cost of a user's file."""
    try:
        target = folder.resolve()
        parent = next((path for path in target.parents if path.exists()), target)
        occupied = target.exists() and (
            not target.is_dir() or any(path.name not in _LITTER for path in target.iterdir())
        )
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot write to {folder} ({error}). Choose another -o.") from None
    if target == Path.cwd() or os.path.ismount(target):
        raise InputError(f"A result becomes a folder of its own. Give -o {folder / 'result'}.")
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot create {folder}: {parent} is not a writable folder.")
    if not occupied:
        return
    earlier = _earlier_result(target)
    if earlier is None:
        raise InputError(f"{folder} exists and is not a result of jmr. Choose another -o.")
    if not force:
        raise InputError(
            f"{folder} holds an earlier result. Replace it with --force, or change -o."
        )
    for path in inputs:
        if any(path.resolve() == target / name for name in earlier):
            raise InputError(
                f"Replacing {folder} would delete the input {path}. Choose another -o."
            )


@contextlib.contextmanager
def result_folder(folder: Path, force: bool) -> Iterator[Path]:
    """Yield a hidden folder to fill, which becomes `folder` if the block succeeds.

    Files that a user added to an earlier result are kept.
    """
    check_destination(folder, force)
    target = folder.resolve()
    created = [parent for parent in target.parents if not parent.exists()]
    staging = _staging_path(target)
    try:
        staging.mkdir(parents=True)
        _remove_abandoned(target)
        with locked(staging, wait=False):
            yield staging
            _flush(staging)
        check_destination(folder, force)  # another run may have finished meanwhile
        if target.exists():
            _carry_over_user_files(target, staging)
            _exchange(staging, target)
        else:
            staging.rename(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        with contextlib.suppress(OSError):
            for parent in created:
                parent.rmdir()  # fails, as it should, once it holds a result


def _remove_abandoned(target: Path) -> None:
    """Delete what killed runs left. A live run holds its folder's lock, or has only just begun."""
    for path in target.parent.glob(f".{glob.escape(target.name)}.partial-????????"):
        with locked(path, wait=False) as lock, contextlib.suppress(OSError):
            if lock is not None and time.time() - path.stat().st_mtime > _ABANDONED_AFTER_S:
                shutil.rmtree(path)


def _flush(folder: Path) -> None:
    """A power cut after the rename must not leave empty files. A full disk may show only now."""
    for name in _files_in(folder):
        with (folder / name).open("rb+") as file:
            os.fsync(file.fileno())


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write to, which becomes `path` if the block succeeds."""
    unfinished = _staging_path(path)
    try:
        yield unfinished
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def write_atomically(path: Path, text: str) -> None:
    with replacing(path) as unfinished:
        unfinished.write_text(text, encoding="utf-8", errors="replace")


def link_or_copy(source: Path, target: Path) -> None:
    """Put a file in a second place, whole or not at all."""
    if target.exists() and target.samefile(source):
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target) as unfinished:
        try:
            os.link(source, unfinished, follow_symlinks=False)
        except (OSError, NotImplementedError):
            shutil.copy2(source, unfinished, follow_symlinks=False)


def whole_record(folder: Path) -> dict[str, Any] | None:
    """A result's run.json, if every file that it lists is there."""
    names = _earlier_result(folder)
    if names is None or not all((folder / name).exists() for name in names):
        return None
    return json.loads((folder / RECORD).read_text(encoding="utf-8"))


def _staging_path(target: Path) -> Path:
    return target.with_name(f".{target.name}.partial-{secrets.token_hex(4)}")


def published_path(path: Path) -> Path:
    """The absolute path that a file will have once every folder around it is complete."""
    return Path(*(_STAGING_NAME.sub(r"\1", part) for part in path.absolute().parts))


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Write run.json, last: it lists the folder's files, so that `force` knows what is ours."""
    record = {"format": RESULT_FORMAT, **record, "files": sorted(_files_in(folder))}
    (folder / RECORD).write_text(json.dumps(record, indent=2, allow_nan=False) + "\n")


def _carry_over_user_files(earlier: Path, staging: Path) -> None:
    for name in sorted(_files_in(earlier) - (_earlier_result(earlier) or set())):
        source, copy = earlier / name, staging / name
        if copy.exists():
            raise InputError(f"The new result would overwrite your {source}. Move that file.")
        link_or_copy(source, copy)


def _exchange(first: Path, second: Path) -> None:
    """Swap two folders: in one step where the system can, so that a kill finds no gap."""
    if sys.platform == "linux" and (rename := getattr(ctypes.CDLL(None), "renameat2", None)):
        at_fdcwd, rename_exchange = -100, 2
        if rename(at_fdcwd, bytes(first), at_fdcwd, bytes(second), rename_exchange) == 0:
            return
    aside = second.with_name(f"{second.name}.replaced-{secrets.token_hex(4)}")
    second.rename(aside)
    try:
        first.rename(second)
    except BaseException:
        aside.rename(second)
        raise
    aside.rename(first)
