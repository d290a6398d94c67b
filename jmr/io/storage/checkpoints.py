"""The state of a long fit, kept in the cache so that the same command carries on after a kill."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jmr.io.storage.results import replacing

CHECKPOINT_FORMAT = 1
_INTERVAL_S = 10.0


class CheckpointFile:
    """Never an obstacle: one that cannot be read is ignored, and one that cannot be written too."""

    def __init__(self, path: Path) -> None:
        self.path, self._saved_at = path, time.monotonic()

    def load(self) -> dict[str, np.ndarray] | None:
        with contextlib.suppress(Exception), self.path.open("rb") as file:
            state = dict(np.load(file, allow_pickle=False))
            return state if state.pop("format") == CHECKPOINT_FORMAT else None

    def save_when_due(self, snapshot: Callable[[], dict[str, Any]]) -> None:
        if time.monotonic() - self._saved_at < _INTERVAL_S:
            return
        with contextlib.suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with replacing(self.path) as unfinished, unfinished.open("wb") as file:
                np.savez(file, format=CHECKPOINT_FORMAT, **snapshot())
        self._saved_at = time.monotonic()

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()
