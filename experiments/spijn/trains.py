"""The thesis's three acquisitions. Its flip angles are only pictures, so ours are alike."""

from dataclasses import dataclass

import numpy as np

from jmr import relax
from jmr.relax.signals.fingerprinting import fingerprints

_ECHO_TIMES_MS = 10.0 * np.arange(1, 33)


@dataclass(frozen=True)
class Simulation:
    """Noisy real signals and a dictionary, both compressed, and the atoms' relaxation times."""

    signals: np.ndarray
    atoms: np.ndarray
    t1_ms: np.ndarray
    t2_ms: np.ndarray
    noise: float

    def decompose(self, **settings: object) -> relax.Decomposition:
        return relax.decompose(
            self.signals,
            self.atoms,
            relax.DecompositionSettings(**settings),  # pyright: ignore[reportArgumentType]
            parameters=np.stack([self.t1_ms, self.t2_ms], axis=1),
            noise=self.noise,
        )


def simulate(
    sequence: str,
    fractions: np.ndarray,
    tissues_ms: np.ndarray,
    grids_ms: tuple[np.ndarray, np.ndarray],
    snr: float,
    seed: int,
) -> Simulation:
    """`sequence` is MRF500, MRF200 or T2. `tissues_ms` has a row of T1 and one of T2."""
    if sequence == "T2":
        t1_ms, t2_ms = np.full(len(grids_ms[1]), np.nan), grids_ms[1]
        atoms, basis = np.exp(-_ECHO_TIMES_MS / t2_ms[:, None]), np.eye(len(_ECHO_TIMES_MS))
        clean = fractions @ np.exp(-_ECHO_TIMES_MS / tissues_ms[1][:, None])
    else:
        pulses = {"MRF500": 500, "MRF200": 200}[sequence]
        lobes, phase_deg = relax.lobed_train(pulses), 180.0 * (pulses == 200) * np.arange(pulses)
        train = relax.FingerprintTrain(lobes.flip_deg, 15.0, 3.0, phase_deg % 360, 20.0)
        dictionary = relax.fingerprint_dictionary(train, *grids_ms).compressed(25)
        atoms, basis = dictionary.atoms[0], np.asarray(dictionary.basis)
        t1_ms, t2_ms = dictionary.t1_ms, dictionary.t2_ms
        clean = fractions @ fingerprints(train, tissues_ms[0], tissues_ms[1])
    noise = float(np.abs(clean).max()) / snr
    noisy = clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)
    return Simulation(noisy @ basis.T, atoms, t1_ms, t2_ms, noise)
