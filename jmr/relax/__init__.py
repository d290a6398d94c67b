"""Relaxometry: signals as sums of tissues with their own relaxation times."""

from typing import TYPE_CHECKING

from jmr.lazy import lazy_names

if TYPE_CHECKING:
    from jmr.relax.decomposition.joint import spijn
    from jmr.relax.decomposition.matching import match_atoms, segment, to_real
    from jmr.relax.decomposition.methods import decompose
    from jmr.relax.decomposition.problem import Decomposition
    from jmr.relax.kspace.phantom import KspacePhantom, kspace_phantom
    from jmr.relax.kspace.readouts import Readouts
    from jmr.relax.kspace.reconstruction import Reconstruction, reconstruct
    from jmr.relax.kspace.sampling import KspaceSampling, sample_kspace
    from jmr.relax.mrf.dictionary import Dictionary, fingerprint_dictionary
    from jmr.relax.mrf.fit import MrfFit, fit_mrf
    from jmr.relax.mrf.phantom import MrfPhantom, lobed_train, mrf_phantom
    from jmr.relax.mrf.subspace import subspace_basis
    from jmr.relax.myelin.fit import ExampleDecay, MyelinFit, fit_myelin
    from jmr.relax.myelin.lobes.prior import MyelinPrior
    from jmr.relax.myelin.phantom import MyelinPhantom, myelin_phantom
    from jmr.relax.signals.fingerprinting import FingerprintTrain, fingerprint, ir_bssfp_signal
    from jmr.relax.signals.spin_echo import SpinEchoTrain, echo_amplitudes, exponential_decay
    from jmr.relax.signals.train import DummyPulses, Preparation, PulseShape
    from jmr.settings.relax import DecompositionSettings, MrfSettings, MyelinSettings
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "Decomposition",
    "DecompositionSettings",
    "Dictionary",
    "DummyPulses",
    "ExampleDecay",
    "FingerprintTrain",
    "KspacePhantom",
    "KspaceSampling",
    "MrfFit",
    "MrfPhantom",
    "MrfSettings",
    "MyelinFit",
    "MyelinPhantom",
    "MyelinPrior",
    "MyelinSettings",
    "Preparation",
    "PulseShape",
    "Readouts",
    "Reconstruction",
    "SpinEchoTrain",
    "decompose",
    "echo_amplitudes",
    "exponential_decay",
    "fingerprint",
    "fingerprint_dictionary",
    "fit_mrf",
    "fit_myelin",
    "ir_bssfp_signal",
    "kspace_phantom",
    "lobed_train",
    "match_atoms",
    "mrf_phantom",
    "myelin_phantom",
    "reconstruct",
    "sample_kspace",
    "segment",
    "spijn",
    "subspace_basis",
    "to_real",
]
