"""Fetches each scan into a hidden folder, checks it there, and only then moves it into place."""

import gzip
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.data.digests import content_digest
from experiments.data.manifest import Scan, Source, read_manifest
from jmr import InputError

_WORK = ".unfinished"
# Within a git hook these are set, and would point git at the caller's own repository.
_OTHER_REPOSITORY = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")
_WHERE_TO_GET = {
    "git": "Install it from git-scm.com, or with your package manager.",
    "dcm2niix": "Install it with `pip install dcm2niix`, or with your package manager.",
}


def lay_out(folder: Path, manifest: Path, names: Sequence[str]) -> int:
    """The exit code: 1 if any scan failed. A failure does not stop the others."""
    scans = read_manifest(manifest)
    if unknown := sorted(set(names) - {scan.name for scan in scans}):
        raise InputError(f"No scan is called {unknown[0]}. Use {', '.join(s.name for s in scans)}.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made a folder: {error.strerror}.") from None
    failed = False
    for scan in scans:
        if names and scan.name not in names:
            continue
        try:
            outcome = _complete(scan, folder.absolute()) if scan.files else "not fetchable"
            print(f"{scan.name}: {outcome}. {' '.join(scan.lacks.split())}".strip(), flush=True)
        except (InputError, OSError) as error:
            failed = True
            print(f"{scan.name}: failed. {error}", file=sys.stderr, flush=True)
        finally:
            shutil.rmtree(folder / _WORK, ignore_errors=True)
    return int(failed)


def _complete(scan: Scan, folder: Path) -> str:
    target, work = folder / scan.name, folder / _WORK
    for name, source in scan.files.items():
        if (target / name).exists() and content_digest(target / name) != source.sha256:
            raise InputError(f"{target / name} has the wrong hash. Move it away to fetch it anew.")
    missing = [name for name in (*scan.files, *scan.written) if not (target / name).exists()]
    if not missing:
        return "up to date"
    sources = {name: scan.files[name] for name in missing if name in scan.files}
    for program in ["git"] * bool(sources) + ["dcm2niix"] * any(s.dicom for s in sources.values()):
        if shutil.which(program) is None:
            raise InputError(f"It needs {program}, which is missing. {_WHERE_TO_GET[program]}")

    shutil.rmtree(work, ignore_errors=True)  # what a killed run left
    (staged := work / "scan").mkdir(parents=True)
    for name, source in sources.items():
        found = _checked_out(scan.repository, source, work)
        _copy(_converted(found, name, scan) if source.dicom else found, staged / name)
        if (digest := content_digest(staged / name)) != source.sha256:
            raise InputError(
                f"{name}, from {source.path}, has the wrong hash: {digest or 'it is unreadable'}. "
                f"It should be {source.sha256}. Nothing was kept."
            )
    for name in set(missing) - set(sources):
        (staged / name).write_text(scan.written[name], encoding="utf-8")
    # Some experiments take a folder's presence to mean that it is whole.
    target.parent.mkdir(parents=True, exist_ok=True)
    for name in missing if target.exists() else [""]:
        (staged / name).replace(target / name)
    return "fetched"


def _checked_out(repository: str, source: Source, work: Path) -> Path:
    """Only that commit is fetched, and of its files only those that are asked for."""
    clone = work / source.commit
    git = ("git", "-C", clone, "-c", "core.autocrlf=false", "--literal-pathspecs")
    if not clone.exists():
        clone.mkdir()
        _run(*git, "init", "--quiet")
        _run(*git, "remote", "add", "--", "origin", repository)
        _run(*git, "fetch", "--quiet", "--depth=1", "--filter=blob:none", "origin", source.commit)
    if not (clone / source.path).exists():
        _run(*git, "checkout", "--quiet", source.commit, "--", source.path)
    return clone / source.path


def _converted(dicom: Path, name: str, scan: Scan) -> Path:
    """dcm2niix's names change with its version, so the series is known by its image's hash."""
    output = dicom.with_name(f"{dicom.name}.converted")
    if not output.exists():
        output.mkdir()
        _run("dcm2niix", "-g", "i", "-b", "y", "-z", "n", "-f", "%s", "-o", output, dicom)
    stem, _, ending = name.partition(".")
    for image in sorted(output.glob("*.nii")):
        if content_digest(image) == scan.files[f"{stem}.nii.gz"].sha256:
            return image.with_suffix(f".{ending.removesuffix('.gz')}")
    raise InputError(f"Every image that dcm2niix made has the wrong hash for {stem}.nii.gz.")


def _copy(source: Path, target: Path) -> None:
    compress = target.suffix == ".gz" and source.suffix != ".gz"
    content = source.read_bytes()
    target.write_bytes(gzip.compress(content, compresslevel=6, mtime=0) if compress else content)


def _run(*command: str | Path) -> None:
    environment = {k: v for k, v in os.environ.items() if k not in _OTHER_REPOSITORY}
    done = subprocess.run(
        command,
        env=environment | {"GIT_TERMINAL_PROMPT": "0"},
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if done.returncode:
        said = " ".join((done.stderr or done.stdout).splitlines()[-5:])
        raise InputError(f"{command[0]} stopped: {said}")
