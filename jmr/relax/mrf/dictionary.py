"""Fingerprinting dictionaries, compressed by their singular vectors."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Inexact
from scipy import linalg

from jmr.errors import InputError
from jmr.numerics.solvers.least_squares import unit_norm
from jmr.relax.signals.fingerprinting import FingerprintTrain, fingerprints

MOST_ENTRIES = 2**29  # atoms × time points, before compression


@dataclass(frozen=True, kw_only=True)
class Dictionary:
    """The signals of tissues of unit magnetisation, at one or more B1.

    With a `basis`, the signals are `atoms @ basis`, and `atoms` is real even if they are complex.
    """

    atoms: Inexact[np.ndarray, "b1 atom feature"]
    t1_ms: Float[np.ndarray, " atom"]
    t2_ms: Float[np.ndarray, " atom"]
    b1: Float[np.ndarray, " b1"]
    basis: Inexact[np.ndarray, "feature time"] | None = None

    @property
    def signals(self) -> Inexact[np.ndarray, "b1 atom time"]:
        return self.atoms if self.basis is None else self.atoms @ self.basis

    @property
    def frames(self) -> int:
        return (self.atoms if self.basis is None else self.basis).shape[-1]

    def within(self, subspace: Inexact[np.ndarray, "time rank"]) -> "Dictionary":
        """Its time points are the coefficients of this one's signals in an orthonormal basis."""
        rows = subspace.conj() if self.basis is None else self.basis @ subspace.conj()
        return replace(self, atoms=self.atoms @ rows, basis=None)

    def compressed(self, rank: int) -> "Dictionary":
        """Keep the `rank` directions that hold most of the atoms, each taken at unit norm."""
        if self.basis is not None:
            return replace(self, atoms=self.atoms[..., :rank], basis=self.basis[:rank])
        rows = self.atoms.reshape(-1, self.atoms.shape[-1])
        if np.iscomplexobj(rows):
            # A phase common to all atoms is free, and often one choice makes them all real.
            turn = np.exp(0.5j * np.angle(np.square(rows).sum()))
            rows = rows / turn
            real = np.linalg.norm(rows.imag) < 1e-5 * np.linalg.norm(rows)
            rows = rows.real if real else np.hstack([rows.real, rows.imag])
        units = unit_norm(rows.astype(np.float64))[0]
        size, times = units.shape[1], self.atoms.shape[-1]
        leading = (max(size - min(rank, len(rows)), 0), size - 1)
        directions = linalg.eigh(units.T @ units, subset_by_index=leading)[1][:, ::-1].T
        basis = directions if size == times else directions[:, :times] + 1j * directions[:, times:]
        atoms = (rows @ directions.T).reshape(*self.atoms.shape[:2], -1)
        return replace(self, atoms=atoms, basis=basis)


def fingerprint_dictionary(
    train: FingerprintTrain,
    t1_ms: Float[np.ndarray, " t1"],
    t2_ms: Float[np.ndarray, " t2"],
    b1: Float[np.ndarray, " b1"] | None = None,
) -> Dictionary:
    """Simulate every pair of the given times with T2 ≤ T1, uncompressed."""
    b1 = np.ones(1) if b1 is None else b1
    first, second = np.nonzero(t2_ms <= t1_ms[:, None] * (1 + 1e-9))
    if not len(first):
        raise InputError("Every T2 in the dictionary is above every T1. Check the ranges.")
    if (entries := len(b1) * len(first) * np.size(train.flip_deg)) > MOST_ENTRIES:
        raise InputError(
            f"The dictionary would have {entries:,} entries, above the limit of {MOST_ENTRIES:,}. "
            "Use fewer steps in T1, T2 or B1."
        )
    atoms = fingerprints(train, t1_ms[first], t2_ms[second], b1[:, None])
    return Dictionary(atoms=atoms, t1_ms=t1_ms[first], t2_ms=t2_ms[second], b1=b1)
