"""Relaxometry: signals as sums of tissues with their own relaxation times."""

from jmr.relax.decomposition import Decomposition
from jmr.relax.dictionary import Dictionary, fingerprint_dictionary
from jmr.relax.fingerprinting import FingerprintTrain, fingerprint, ir_bssfp_signal
from jmr.relax.joint import spijn
from jmr.relax.matching import match_atoms, segment, to_real
from jmr.relax.methods import decompose
from jmr.relax.mrf import MrfFit, fit_mrf
from jmr.relax.myelin import MyelinFit, fit_myelin
from jmr.relax.phantom import MrfPhantom, MyelinPhantom, lobed_train, mrf_phantom, myelin_phantom
from jmr.relax.spin_echo import SpinEchoTrain, echo_amplitudes, exponential_decay
from jmr.settings.relax import DecompositionSettings, MrfSettings, MyelinSettings

__all__ = [
    "Decomposition",
    "DecompositionSettings",
    "Dictionary",
    "FingerprintTrain",
    "MrfFit",
    "MrfPhantom",
    "MrfSettings",
    "MyelinFit",
    "MyelinPhantom",
    "MyelinSettings",
    "SpinEchoTrain",
    "decompose",
    "echo_amplitudes",
    "exponential_decay",
    "fingerprint",
    "fingerprint_dictionary",
    "fit_mrf",
    "fit_myelin",
    "ir_bssfp_signal",
    "lobed_train",
    "match_atoms",
    "mrf_phantom",
    "myelin_phantom",
    "segment",
    "spijn",
    "to_real",
]
