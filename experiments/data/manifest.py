"""Where each real scan comes from."""

import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from jmr import InputError

MANIFEST = Path(__file__).with_name("scans.toml")


@dataclass(frozen=True, kw_only=True)
class Source:
    """A file at `path` in the repository, or with `dicom`, one that dcm2niix makes of that folder.

    Files from DICOM belong to the series whose image has the same name but for its ending.
    """

    commit: str
    path: str
    sha256: str
    dicom: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{40}", self.commit):
            raise ValueError(f"'{self.commit}' is not a whole commit")
        _require_inner(self.path)


@dataclass(frozen=True, kw_only=True)
class Scan:
    name: str
    """Its place within the folder."""
    repository: str = ""
    files: dict[str, Source] = field(default_factory=dict)
    written: dict[str, str] = field(default_factory=dict)
    """The text of small files that the repository does not have."""
    lacks: str = ""
    """What cannot be fetched, and why."""

    def __post_init__(self) -> None:
        for name in (self.name, *self.files, *self.written):
            _require_inner(name)
        if not (self.repository if self.files else self.lacks):
            raise ValueError(f"{self.name} needs a 'repository' and 'files', or else 'lacks'")


def _require_inner(path: str) -> None:
    if not path or PurePosixPath(path).is_absolute() or ".." in PurePosixPath(path).parts:
        raise ValueError(f"'{path}' is not a path within a folder")


def read_manifest(path: Path) -> list[Scan]:
    try:
        scans = []
        for name, entry in tomllib.loads(path.read_text(encoding="utf-8")).items():
            files = {file: Source(**source) for file, source in entry.pop("files", {}).items()}
            scans.append(Scan(name=name, files=files, **entry))
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"The manifest {path} cannot be used: {error}.") from None
    return scans
