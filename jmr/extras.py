"""Packages that only some inputs need, and that may not be installed."""

import importlib
from typing import Any

from jmr.errors import InputError


def optional_package(name: str, needed_by: str, extra: str) -> Any:
    """The package, or a refusal that names the command which installs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            # Not 'jmr[extra]': that name on PyPI belongs to another project.
            f"{needed_by} needs {name}. In jmr's clone, run: python -m pip install '.[{extra}]'"
        ) from None
