"""Physical maps from MRI scans, by inverting forward models in JAX.

Subpackages load on first use, so `jmr --help` does not wait for JAX.
"""

from typing import TYPE_CHECKING

from jmr.errors import FitError, InputError, JmrWarning
from jmr.lazy import lazy_names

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
    __getattr__, __dir__ = lazy_names(__name__)
