"""How large an input may be, and whether the memory for a job is there."""

import contextlib
import math
import os
import re
from pathlib import Path

from jmr.errors import InputError

MOST_VALUES = 2**33
"""In one file: 32 GiB as float32."""


def require_room(path: Path, values: int, bytes_each: int) -> None:
    """Refuse, from its header alone, a file too large to load."""
    if values > MOST_VALUES:
        raise InputError(
            f"{path} claims {values:,} values, above the limit of {MOST_VALUES:,}. "
            "Crop it, or check that its header is intact."
        )
    require_memory(values * bytes_each, f"Reading {path}", "Crop it")


def require_memory(needed_bytes: float, job: str, remedy: str) -> None:
    if needed_bytes > (available := available_bytes()):
        raise InputError(
            f"{job} needs about {needed_bytes / 1e9:.1f} GB of memory, but {available / 1e9:.1f} "
            f"GB are available. {remedy}, or use a machine or job with more."
        )


def available_bytes() -> float:
    """The least of what the machine, this job's control group and `ulimit` still allow."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, KeyError):
        machine, process = _kilobytes("/proc/meminfo"), _kilobytes("/proc/self/status")
        limits.append(machine["MemAvailable"] + machine["SwapFree"])
        limits += [limit - process["VmRSS"] for limit in _control_group_limits()]
        caps = Path("/proc/self/limits").read_text()
        for name, used in (("address space", "VmSize"), ("data size", "VmData")):
            limits += [int(cap) - process[used] for cap in re.findall(rf"Max {name}\s+(\d+)", caps)]
    return max(min(limits), 0)


def _kilobytes(path: str) -> dict[str, int]:
    """The sizes that a file of /proc lists, in bytes."""
    found = re.findall(r"(\w+):\s+(\d+) kB", Path(path).read_text())
    return {name: 1024 * int(size) for name, size in found}


def _control_group_limits() -> list[int]:
    """A cluster's scheduler or a container sets these, on the job's group or on one above it."""
    limits = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            file = "memory.limit_in_bytes" if controller else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controller}/{folder}/{file}").read_text())
                    )
    return limits
