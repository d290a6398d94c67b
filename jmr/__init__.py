"""Physical maps from MRI scans, by inverting forward models in JAX.

Subpackages load on first use, so `jmr --help` does not wait for JAX.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jmr.errors import FitError, InputError, JmrWarning

__version__ = "0.2.0"
__all__ = [
    "FitError",
    "InputError",
    "JmrWarning",
    "io",
    "numerics",
    "odf",
    "perfusion",
    "plot",
    "pulse",
    "relax",
    "scan",
]

if TYPE_CHECKING:
    from jmr import io, numerics, odf, perfusion, plot, pulse, relax, scan
else:

    def __getattr__(name: str) -> ModuleType:
        if name in __all__:
            return importlib.import_module(f"jmr.{name}")
        raise AttributeError(f"module 'jmr' has no attribute {name!r}")
