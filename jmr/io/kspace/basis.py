"""The temporal basis of a subspace reconstruction."""

from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from jmr.errors import InputError
from jmr.io.images.arrays import ARRAY_SUFFIXES, read_arrays
from jmr.io.kspace.cfl import cfl_pair, describe_shape, read_cfl
from jmr.io.kspace.scan import require_finite
from jmr.io.tables import read_table

_BART_FRAME, _BART_COEFFICIENT = 5, 6
_RANK_TOLERANCE = 1e-5  # dependent columns differ by this much once saved with six digits


def read_basis(path: str | Path) -> Inexact[np.ndarray, "frame rank"]:
    """From .npy, .npz, .mat, .cfl or a text table. It is real unless it has an imaginary part."""
    path = Path(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        basis = _tall(_choose(read_arrays(path, "basis"), path), path)
    elif path.suffix in (".cfl", ".hdr") or (not path.exists() and cfl_pair(path)[0].exists()):
        basis = _from_bart(read_cfl(path, "basis"), path)
    else:
        basis = _tall(read_table(path, "basis"), path)
    require_finite(basis, "basis", path)
    basis = basis.astype(complex) if np.imag(basis).any() else np.real(basis).astype(float)
    lengths = np.linalg.norm(basis, axis=0)
    rank = np.linalg.matrix_rank(basis / np.where(lengths > 0, lengths, 1), rtol=_RANK_TOLERANCE)
    if rank < basis.shape[1]:
        raise InputError(
            f"The basis {path} has {basis.shape[1]} columns, but only {rank} are independent. "
            "Give the basis that the coefficients were reconstructed with."
        )
    return basis


def _choose(arrays: dict[str, np.ndarray], path: Path) -> np.ndarray:
    named = [array for name, array in arrays.items() if name.lower() == "basis"]
    matrices = [array for array in arrays.values() if array.squeeze().ndim > 1]
    chosen = named or matrices or list(arrays.values())
    if len(chosen) != 1:
        found = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no numbers"
        raise InputError(f"{path} holds {found}. Save the basis alone, or name it 'basis'.")
    return chosen[0]


def _from_bart(array: np.ndarray, path: Path) -> np.ndarray:
    shape = array.shape[_BART_FRAME], array.shape[_BART_COEFFICIENT]
    return array.reshape(shape) if array.size == shape[0] * shape[1] else _tall(array, path)


def _tall(array: np.ndarray, path: Path) -> np.ndarray:
    """A basis cannot have more columns than frames, so a wide one was saved the other way round."""
    matrix = np.atleast_2d(array.squeeze())
    if matrix.ndim > 2 or matrix.size < 2:
        raise InputError(
            f"The basis {path} has the shape {describe_shape(array)}. Save it as frame × rank."
        )
    return matrix.T if matrix.shape[0] < matrix.shape[1] else matrix
