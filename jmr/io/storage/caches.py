"""Where compiled programs and checkpoints are kept between runs."""

import contextlib
import hashlib
import os
import platform
import re
from pathlib import Path


def cache_root() -> Path:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111, never raises
    return Path(os.environ.get("JMR_CACHE_DIR") or Path(user_cache) / "jmr")


def cache_folder() -> Path:
    """For compiled programs. Nodes with unlike processors must not share them."""
    processor = platform.machine() + platform.processor()
    with contextlib.suppress(OSError, TypeError):
        processor += re.search(r"(flags|Features).*", Path("/proc/cpuinfo").read_text())[0]  # pyright: ignore[reportOptionalSubscript]
    return cache_root() / f"xla-{hashlib.sha256(processor.encode()).hexdigest()[:8]}"
