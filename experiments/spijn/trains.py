"""The thesis's three acquisitions. Its flip angles are only pictures, so ours are alike."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jmr import relax
from jmr.relax.decomposition.problem import Problem
from jmr.relax.decomposition.spijn import spijn_passes
from jmr.relax.signals.fingerprinting import fingerprints

Grid = tuple[float, ...]

ECHOES_MS = tuple(10.0 * np.arange(1, 33))
"""The thesis gives their number, but not their spacing."""
_RANK = 25


@dataclass(frozen=True)
class Atoms:
    """A dictionary, compressed by `basis`. A T2 decay's T1 is NaN, which fails every comparison."""

    signals: np.ndarray
    basis: np.ndarray
    t1_ms: np.ndarray
    t2_ms: np.ndarray


@dataclass(frozen=True)
class Simulation:
    """Noisy real signals in their dictionary's basis. `noise` is the σ of (4.1)."""

    signals: np.ndarray
    atoms: Atoms
    noise: float

    def decompose(self, **settings: Any) -> relax.Decomposition:
        return relax.decompose(
            self.signals,
            self.atoms.signals,
            relax.DecompositionSettings(**settings),
            noise=self.noise / np.sqrt(2),
        )

    def voxel_wise(self, method: str, components: int) -> relax.Decomposition:
        """With σ as the weight of the penalty, as in §4.1."""
        strength = self.noise / float(np.median(np.linalg.norm(self.signals, axis=1)))
        return self.decompose(method=method, sparsity=strength, max_components=components)

    def spijn(
        self, strength: float, method: str = "spijn", first: np.ndarray | None = None
    ) -> relax.Decomposition:
        """Algorithm 8 to the letter: the signals keep their size, and λ has no factor log J.

        It starts from the NNLS fit of its own signals, or else of the signals `first`.
        """
        problem, start = self._unscaled
        if first is not None:
            start, _ = replace(problem, signals=first).solve()
        sparsity = strength / np.log10(len(self.signals))
        fit = spijn_passes(problem, start, sparsity, method == "spijn-3")
        return problem.decomposition(fit.value, fit.status, fit.history)

    @functools.cached_property
    def _unscaled(self) -> tuple[Problem, csr_array]:
        problem = Problem.of(self.signals, self.atoms.signals, None)
        problem = replace(problem, signals=self.signals, signal_norms=np.ones(len(self.signals)))
        return problem, problem.solve()[0]

    def misfit(self, fit: relax.Decomposition) -> float:
        return float(np.linalg.norm(fit.residual_norm) / np.linalg.norm(self.signals))


def train_of(sequence: str) -> relax.FingerprintTrain:
    pulses = {"MRF500": 500, "MRF200": 200}[sequence]
    phase_deg = 180.0 * (pulses == 200) * np.arange(pulses) % 360
    return relax.FingerprintTrain(relax.lobed_train(pulses).flip_deg, 15.0, 3.0, phase_deg, 20.0)


def tissue_signals(
    sequence: str, tissues_ms: np.ndarray, echoes_ms: Grid = ECHOES_MS
) -> np.ndarray:
    """`sequence` is MRF500, MRF200 or T2. `tissues_ms` has a row of T1 and one of T2."""
    if sequence == "T2":
        return np.exp(-np.array(echoes_ms) / tissues_ms[1][:, None])
    return fingerprints(train_of(sequence), tissues_ms[0], tissues_ms[1])


@functools.lru_cache(maxsize=4)
def atoms_of(sequence: str, t1_ms: Grid, t2_ms: Grid, echoes_ms: Grid = ECHOES_MS) -> Atoms:
    if sequence == "T2":
        times_ms = np.array([np.full(len(t2_ms), np.nan), t2_ms])
        signals = tissue_signals(sequence, times_ms, echoes_ms)
        return Atoms(signals, np.eye(len(echoes_ms)), *times_ms)
    whole = relax.fingerprint_dictionary(train_of(sequence), np.array(t1_ms), np.array(t2_ms))
    short = whole.compressed(_RANK)
    return Atoms(short.atoms[0], np.asarray(short.basis), short.t1_ms, short.t2_ms)


def simulate(
    sequence: str,
    fractions: np.ndarray,
    tissues_ms: np.ndarray,
    grids_ms: tuple[Grid, Grid],
    snr: float,
    seed: int,
    echoes_ms: Grid = ECHOES_MS,
) -> Simulation:
    """The noise of (4.1) is complex, so the real signal keeps 1/√2 of it."""
    atoms = atoms_of(sequence, *grids_ms, echoes_ms)
    clean = fractions @ tissue_signals(sequence, tissues_ms, echoes_ms)
    noise = float(np.abs(clean).max()) / snr
    noisy = np.random.default_rng(seed).normal(clean, noise / np.sqrt(2))
    return Simulation(noisy @ atoms.basis.T, atoms, noise)
