"""One scan of a cohort, on whichever machine gets it."""

import contextlib
import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jmr.cohort.scans import Scan
from jmr.cohort.tree import publish
from jmr.errors import InputError
from jmr.extras import optional_package
from jmr.io.ahead import sha256
from jmr.io.bids import companions
from jmr.io.storage.locks import locked
from jmr.io.storage.results import RECORD, whole_record

SHARED = "shared"
"""The folder of the pilot fits, within the tree."""
_CONNECT_TIMEOUT_S = 20


@dataclass(frozen=True)
class Job:
    command: str
    scan: Scan
    settings: str
    """The text of the run's settings.toml."""
    tree: Path
    force: bool = False
    first_names: bool = True
    """Whether its files also get the first release's names, which two scans might share."""
    pilot_of: str | None = None
    """The protocol whose shared estimates this job makes. Such a job publishes nothing."""
    no_report: bool = False

    @property
    def result(self) -> Path:
        if self.pilot_of is not None:
            return self.tree / SHARED / self.pilot_of / self.command
        return result_folder_of(self.scan, self.command, self.tree)

    def is_up_to_date(self) -> bool:
        """Whether the result is whole, and came from these settings and these bytes."""
        if (record := whole_record(self.result)) is None:
            return False
        with contextlib.suppress(OSError, ValueError):
            stored = tomllib.loads((self.result / "settings.toml").read_text(encoding="utf-8"))
            wanted, read = tomllib.loads(self.settings), {Path(name) for name in record["inputs"]}
            finished = (self.result / RECORD).stat().st_mtime_ns
            nearby = (
                path
                for file in self.scan.files
                for e in (".json", ".bval", ".bvec", ".b")
                for path in companions(file, e)
            )
            return (
                stored | {"device": None} == wanted | {"device": None}
                and all(path in read or path.lstat().st_ctime_ns < finished for path in nearby)
                and all(
                    sha256(Path(name)) == file["sha256"] for name, file in record["inputs"].items()
                )
            )
        return False


def result_folder_of(scan: Scan, command: str, tree: Path) -> Path:
    return tree / "runs" / scan.label / command


def run_job(job: Job, started_ns: int) -> tuple[str, str]:
    """The job's status and, if it failed, why. Running it twice, even at once, fits once.

    The fit is a process of its own, so that a crash or a lack of memory costs only this scan. If
    it fails, the maps of an earlier run stay as they are.
    """
    job.result.parent.mkdir(parents=True, exist_ok=True)
    lock_file = job.result.with_name(".lock")
    with locked(lock_file, wait=True) as lock, tempfile.TemporaryDirectory() as scratch:
        if job.pilot_of is not None and whole_record(job.result):
            return "up to date", ""  # the other subjects rest on it, so nothing renews it
        current = job.is_up_to_date()
        fresh = current and (job.result / RECORD).stat().st_mtime_ns > started_ns
        if not current or (job.force and not fresh):
            config = Path(scratch, "settings.toml")
            config.write_text(job.settings, encoding="utf-8")
            words = [job.command, "--config", config, "-o", job.result, "--force", "--quiet"]
            words += ["--no-report"] * job.no_report
            # The fit holds the lock too: if its worker is killed, the next one waits for it.
            done = subprocess.run(
                [sys.executable, "-P", "-m", "jmr", *map(str, words)],
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                # JAX would claim three quarters of a GPU, which other jobs may need too.
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ},
                pass_fds=() if lock is None else (lock,),
            )
            if done.returncode:
                last = (done.stderr.strip().splitlines() or [""])[-1].removeprefix("jmr: error: ")
                return (
                    "failed",
                    f"killed by signal {-done.returncode}" if done.returncode < 0 else last,
                )
            fresh = True
        if job.pilot_of is None:
            publish(job.scan, job.command, job.result, job.tree, first_names=job.first_names)
    return "done" if fresh else "up to date", ""


def run_jobs(
    jobs: list[Job], started_ns: int, scheduler: str | None, at_once: int
) -> Iterator[tuple[Job, str, str]]:
    """Each job with its status and message, as it ends."""
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            pool = ThreadPoolExecutor(at_once)
            stack.callback(pool.shutdown, cancel_futures=True)
            futures: dict[Any, Job] = {pool.submit(run_job, job, started_ns): job for job in jobs}
            finished = as_completed(futures)
        else:
            distributed, client = connect(scheduler)
            stack.callback(client.close)
            key = f"jmr-{os.getpid()}-{started_ns}"
            futures = {
                client.submit(run_job, job, started_ns, key=f"{key}-{n}"): job
                for n, job in enumerate(jobs)
            }
            finished = distributed.as_completed(list(futures), loop=client.loop)
        for future in finished:
            try:
                yield futures[future], *future.result()
            except Exception as error:  # whatever befalls one scan, the others go on
                yield futures[future], "failed", f"{type(error).__name__}: {error}"


def connect(address: str) -> tuple[Any, Any]:
    """The module dask.distributed, and a client of the scheduler."""
    distributed = optional_package("distributed", "--scheduler", "cohort")
    try:
        return distributed, distributed.Client(
            address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {address} ({error}). Check --scheduler."
        ) from None
