"""One scan of a cohort, on whichever machine gets it."""

import contextlib
import json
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

from jmr.cohort.scans import Scan, derivative_name
from jmr.errors import InputError
from jmr.io.bids import companions
from jmr.io.extras import optional_package
from jmr.io.files import sha256
from jmr.io.storage.locks import locked
from jmr.io.storage.results import RECORD, link_or_copy, whole_record

_CONNECT_TIMEOUT_S = 20


@dataclass(frozen=True)
class Job:
    command: str
    scan: Scan
    settings: str
    """The text of the run's settings.toml."""
    tree: Path
    force: bool = False

    @property
    def result(self) -> Path:
        return self.tree / "runs" / self.scan.name / self.command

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


def run_job(job: Job, started_ns: int) -> tuple[str, str]:
    """The job's status and, if it failed, why. Running it twice, even at once, fits once.

    The fit is a process of its own, so that a crash or a lack of memory costs only this scan.
    """
    job.result.parent.mkdir(parents=True, exist_ok=True)
    with locked(job.result.parent, wait=True) as lock, tempfile.TemporaryDirectory() as scratch:
        current = job.is_up_to_date()
        fresh = current and (job.result / RECORD).stat().st_mtime_ns > started_ns
        if not current or (job.force and not fresh):
            config = Path(scratch, "settings.toml")
            config.write_text(job.settings, encoding="utf-8")
            words = [job.command, "--config", config, "-o", job.result, "--force", "--quiet"]
            # The fit holds the lock too: if its worker is killed, the next one waits for it.
            done = subprocess.run(
                [sys.executable, "-P", "-m", "jmr", *map(str, words)],
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                pass_fds=() if lock is None else (lock,),
            )
            if done.returncode:
                last = (done.stderr.strip().splitlines() or [""])[-1].removeprefix("jmr: error: ")
                _publish(job, [])
                return (
                    "failed",
                    f"killed by signal {-done.returncode}" if done.returncode < 0 else last,
                )
            fresh = True
        _publish(job, (whole_record(job.result) or {})["files"])
    return "done" if fresh else "up to date", ""


def _publish(job: Job, files: list[str]) -> None:
    """Give the result's files their BIDS names, and withdraw those of an earlier one."""
    names = {
        derivative_name(job.scan, job.command, name): name
        for name in files
        if name != "settings.toml"
    }
    ledger, folder = job.result.with_suffix(".json"), job.tree / job.scan.folder
    with contextlib.suppress(OSError, ValueError):
        for name in set(json.loads(ledger.read_text())) - set(names):
            (folder / Path(name).name).unlink(missing_ok=True)
    ledger.write_text(json.dumps(sorted(names)))
    for name, source in names.items():
        link_or_copy(job.result / source, folder / name)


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
