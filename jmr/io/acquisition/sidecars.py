"""BIDS sidecars."""

import json
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.bids import companions
from jmr.io.files import read_text


@dataclass(frozen=True)
class _Conflict:
    """Stands for a key that a file gives twice, which matters only if that key is read."""

    path: Path


class _Fields(dict[str, Any]):
    def get(self, key: str, default: Any = None) -> Any:
        if isinstance(value := super().get(key, default), _Conflict):
            raise InputError(f"The sidecar {value.path} gives {key} twice. Keep one.")
        return value


@dataclass(frozen=True)
class Sidecar:
    """The JSON file beside an image, over those it inherits. `path` names them for a message."""

    path: str | None
    fields: dict[str, Any]

    def numbers(self, key: str) -> Float[np.ndarray, " value"] | None:
        """A field that holds a number or a list of numbers, if it is there."""
        value = self.fields.get(key)
        if value is None:
            return None
        values = value if isinstance(value, list) else [value]
        if not values or not all(type(v) in (int, float) and abs(v) < 1e300 for v in values):
            raise InputError(
                f"{key} in {self.path} is {json.dumps(value, default=str)[:60]}. "
                "Write numbers, without quotes."
            )
        return np.array(values, np.float64)

    def words(self, key: str) -> set[str]:
        """In capitals, of a field that converters write as a list or as one text."""
        return set(re.findall(r"[A-Z0-9]+", str(self.fields.get(key) or "").upper()))

    def number(self, key: str) -> float | None:
        values = self.numbers(key)
        if values is not None and len(values) > 1:
            raise InputError(f"{key} in {self.path} has {len(values)} values. Give one.")
        return None if values is None else float(values[0])

    def time_stamp_s(self, key: str) -> float | None:
        """AcquisitionTime since midnight, or a date and time since 1970."""
        if (text := self.fields.get(key)) is None:
            return None
        # dcm2niix leaves out the leading zero of the seconds.
        padded = re.sub(r"(?<![\d.])(\d)(?=[:.]|$)", r"0\1", str(text))
        try:
            moment = datetime.fromisoformat("1970-01-01T" * (key == "AcquisitionTime") + padded)
        except ValueError:
            raise InputError(
                f"{key} in {self.path} is {text!r}. Write it as in ISO 8601, with colons."
            ) from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def read_sidecar(image: str | Path) -> Sidecar:
    paths = companions(image, ".json")
    fields = {key: value for path in paths for key, value in _read_fields(path).items()}
    return Sidecar(" or ".join(map(str, reversed(paths))) or None, _Fields(fields))


def _read_fields(path: Path) -> dict[str, Any]:
    def with_conflicts_marked(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        twice = [key for key, value in pairs if fields[key] is not value and fields[key] != value]
        return fields | {key: _Conflict(path) for key in twice}

    text = read_text(path, "sidecar")
    try:
        fields = json.loads(text, object_pairs_hook=with_conflicts_marked)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The sidecar {path} is not valid JSON ({error}). Correct it.") from None
    if not isinstance(fields, dict):
        raise InputError(f"The sidecar {path} must hold one JSON object, in braces.")
    return fields
