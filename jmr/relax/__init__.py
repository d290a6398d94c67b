"""Relaxometry: signals as sums of tissues with their own relaxation times."""

from jmr.relax.decomposition import Decomposition
from jmr.relax.joint import spijn
from jmr.relax.myelin import MyelinFit, fit_myelin
from jmr.relax.phantom import MyelinPhantom, myelin_phantom
from jmr.relax.spin_echo import SpinEchoTrain, echo_amplitudes, exponential_decay
from jmr.settings.relax import MyelinSettings

__all__ = [
    "Decomposition",
    "MyelinFit",
    "MyelinPhantom",
    "MyelinSettings",
    "SpinEchoTrain",
    "echo_amplitudes",
    "exponential_decay",
    "fit_myelin",
    "myelin_phantom",
    "spijn",
]
