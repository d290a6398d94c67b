"""Fingerprinting dictionaries: jmr's own, and plain arrays from other programs."""

from pathlib import Path
from typing import Any

import numpy as np

from jmr.errors import InputError
from jmr.io.images.arrays import read_arrays
from jmr.io.tables import read_columns

DICTIONARY_FORMAT = 1


def write_dictionary(
    path: str | Path,
    *,
    atoms: np.ndarray,
    t1_ms: np.ndarray,
    t2_ms: np.ndarray,
    b1: np.ndarray,
    basis: np.ndarray | None = None,
) -> None:
    """Save the fields of a `relax.Dictionary`: `write_dictionary(path, **vars(dictionary))`."""
    arrays: dict[str, Any] = {"atoms": atoms, "t1_ms": t1_ms, "t2_ms": t2_ms, "b1": b1}
    if basis is not None:
        arrays["basis"] = basis
    with Path(path).open("wb") as file:
        np.savez(file, format=DICTIONARY_FORMAT, **arrays)


def read_dictionary(path: str | Path) -> dict[str, Any]:
    """The fields of a `relax.Dictionary`: `Dictionary(**read_dictionary(path))`.

    Another program's file needs `atoms` (atom × time), `t1_ms` and `t2_ms`. A file with one array
    alone takes the times from a .tsv or .csv table of the same name.
    """
    path, arrays = Path(path), read_arrays(path, "dictionary")
    if (
        version := arrays.pop("format", np.ones(1))
    ).size != 1 or version.item() != DICTIONARY_FORMAT:
        raise InputError(
            f"The dictionary {path} has a format that this jmr cannot read. Update jmr."
        )
    tables = [table for suffix in (".tsv", ".csv") if (table := path.with_suffix(suffix)).exists()]
    if len(arrays) == 1 and tables:
        times = read_columns(tables[0], "table of atoms", ("t1_ms", "t2_ms"))
        arrays = {"atoms": next(iter(arrays.values())), **times}
    arrays = {name.lower(): array for name, array in arrays.items()}
    if missing := [name for name in ("atoms", "t1_ms", "t2_ms") if name not in arrays]:
        raise InputError(
            f"The dictionary {path} has no array '{missing[0]}', only: "
            f"{', '.join(arrays) or 'none'}. Save atoms (atom × time), t1_ms and t2_ms."
        )
    if not all(array.size and np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"The dictionary {path} holds an empty array or NaN. Simulate it again.")

    columns = [np.ravel(arrays.get(name, 1)) for name in ("t1_ms", "t2_ms", "b1")]
    t1_ms, t2_ms, b1 = (np.real(column).astype(float) for column in columns)
    atoms, basis = arrays["atoms"] * 1.0, arrays.get("basis")
    if atoms.ndim == 2:
        atoms = (atoms if len(atoms) == len(t1_ms) else atoms.T)[None]
    basis_fits = basis is None or (basis.ndim == 2 and basis.shape[:1] == atoms.shape[2:])
    if atoms.shape[:-1] != (len(b1), len(t1_ms)) or len(t2_ms) != len(t1_ms) or not basis_fits:
        raise InputError(
            f"In the dictionary {path}, atoms of shape {arrays['atoms'].shape} do not go with "
            f"{len(t1_ms)} T1, {len(t2_ms)} T2 and {len(b1)} B1 values. Save atoms as B1 × atom × "
            "time."
        )
    if min(t1_ms.min(), t2_ms.min()) <= 0 or t1_ms.max() < 20:
        raise InputError(f"The dictionary {path} needs positive T1 and T2 in milliseconds.")
    return {"atoms": atoms, "t1_ms": t1_ms, "t2_ms": t2_ms, "b1": b1, "basis": basis}
