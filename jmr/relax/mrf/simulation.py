"""The dictionary that goes with a scan: its grid, and the phase that the receiver gave it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Inexact

from jmr.errors import InputError
from jmr.numerics.solvers.least_squares import unit_norm
from jmr.relax.mrf.dictionary import Dictionary, fingerprint_dictionary
from jmr.relax.signals.fingerprinting import FingerprintTrain
from jmr.settings.relax import MrfSettings

Model = FingerprintTrain | Dictionary


def require_frames(model: Model, frames: int, what: str) -> None:
    """`what` begins the refusal, as in "The series has 3 time points"."""
    is_simulated = isinstance(model, Dictionary)
    length = model.frames if is_simulated else np.size(model.flip_deg)
    if length != frames:
        name = "dictionary" if is_simulated else "sequence"
        raise InputError(f"{what}, but the {name} has {length}.")


def dictionary_for(
    examples: Inexact[np.ndarray, "example frame"],
    model: Model,
    settings: MrfSettings,
    b1: Float[np.ndarray, " voxel"] | None = None,
) -> Dictionary:
    """Uncompressed, unless the model is a compressed dictionary. `examples` are measured."""
    if isinstance(model, Dictionary):
        return model
    low, high = settings.b1_range or ((1, 1) if b1 is None else np.quantile(b1, [0.001, 0.999]))
    levels = np.linspace(low, high, 1 + int(np.ceil((high - low) / settings.b1_step - 1e-6)))
    t1_ms = np.geomspace(*settings.t1_range_ms, settings.steps)
    t2_ms = np.geomspace(*settings.t2_range_ms, settings.steps)
    fixed = fingerprint_dictionary(model, t1_ms, t2_ms, levels)
    return _as_received(fixed, np.asarray(model.phase_deg, float), examples)


def _as_received(fixed: Dictionary, phase_deg: np.ndarray, examples: np.ndarray) -> Dictionary:
    """The data tell whether the receiver followed the pulses' phase, and which way it turns."""
    turns = np.exp(1j * np.deg2rad(phase_deg))
    if np.allclose(turns, turns.flat[0]):
        return fixed
    if np.allclose(np.imag(turns), 0):
        turns = np.real(turns)
    some = fixed.atoms[len(fixed.b1) // 2, :: len(fixed.t1_ms) // 500 + 1]
    units, _ = unit_norm(some)

    def received(atoms: np.ndarray, follows: bool, is_mirrored: bool) -> np.ndarray:
        atoms = atoms * turns.conj() if follows else atoms
        return atoms.conj() if is_mirrored else atoms

    def likeness(convention: tuple[bool, bool]) -> float:
        return float(np.abs(examples @ received(units, *convention).conj().T).max(axis=1).sum())

    conventions = [(False, False), (True, False), (False, True), (True, True)]
    return replace(fixed, atoms=received(fixed.atoms, *max(conventions, key=likeness)))
