"""Packages that load a module only when one of its names is used.

A command needs few of a package's modules, and loading them all takes longer than a small fit.
"""

import ast
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def lazy_names(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for a package whose imports stand under `if TYPE_CHECKING`.

    They are read from there, so that Python, editors and the import rules follow one list.
    """
    own = sys.modules[package]
    source = ast.parse(Path(str(own.__file__)).read_bytes())
    (block,) = (statement for statement in source.body if isinstance(statement, ast.If))
    homes = {
        alias.name: str(statement.module)
        for statement in block.body
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def find(name: str) -> Any:
        if homes.get(name, package) != package:
            setattr(own, name, getattr(importlib.import_module(homes[name]), name))
            return getattr(own, name)
        try:
            return importlib.import_module(f"{package}.{name}")
        except ModuleNotFoundError as error:
            if not f"{package}.{name}".startswith(str(error.name)):
                raise
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find, lambda: sorted({*vars(own), *homes})
