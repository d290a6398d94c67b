"""TOML configs, and the `settings.toml` that repeats a run."""

import json
import tomllib
from pathlib import Path
from typing import Any

from jmr.errors import InputError
from jmr.io.files import read_text

SETTINGS_FORMAT = 4


def read_config(path: str | Path) -> tuple[int, dict[str, Any]]:
    """A config's format, and its other keys. One that names no format has the newest."""
    text = read_text(path, "config", exact=True)
    try:
        config = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The config {path} is not valid TOML ({error}). Correct it.") from None
    version = config.pop("format", SETTINGS_FORMAT)
    if type(version) is not int or not 1 <= version <= SETTINGS_FORMAT:
        raise InputError(
            f"The config {path} has format {version!r}, but this jmr reads formats up to "
            f"{SETTINGS_FORMAT}. Update jmr."
        )
    return version, config


def format_config(values: dict[str, Any], version: int = SETTINGS_FORMAT) -> str:
    """TOML for a flat table. Keys whose value is None are left out."""
    values = {"format": version} | values
    return "".join(
        f"{key} = {_toml(value)}\n" for key, value in values.items() if value is not None
    )


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    # TOML spells strings, numbers and booleans as JSON does.
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)
