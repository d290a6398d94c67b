"""Packages that only some inputs need, and that may not be installed."""

import importlib
from typing import Any

from jmr.errors import InputError


def optional_package(name: str, needed_by: str, extra: str) -> Any:
    """The package, or a refusal that names the extra of jmr which brings it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{needed_by} needs {name}. Install jmr's extra: '.[{extra}]'.") from None
