"""The numbers in a gradient table, a bval or a bvec file, unless its heading contradicts them."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.tables import split_table

_UNIT_OF_B = re.compile(r"(?<![a-z])([mµμu]?s) ?[/·*] ?([cmµμu\ufffd]?m)(?![a-z])")
_AXIS = re.compile(r"(?:b|g|d|v|b?vec|grad|dir)?[\W_]*([xyz])")


def read_gradient_file(
    path: str | Path, kind: str, *, allow_nan: bool = False
) -> Float[np.ndarray, "row column"]:
    """Columns go by their order, and b-values are in s/mm²."""
    table = split_table(path, kind)
    for number, cells in table.heading:
        for unit in _UNIT_OF_B.finditer(" ".join(cells).lower()):
            if unit.groups() != ("s", "mm"):
                raise InputError(
                    f"Line {number} of the {kind} {path} has the unit {unit[0]}². Write b-values "
                    "in s/mm², and say so there."
                )
    if table.names is not None:
        axes = [_AXIS.fullmatch(name.lower()) for name in table.names.cells]
        if any(axis and axis[1] != "xyz"[place : place + 1] for place, axis in enumerate(axes)):
            raise InputError(
                f"The {kind} {path} has the columns {', '.join(table.names.cells)[:60]}. Put them "
                "in the order x, y, z, and any b-values last."
            )
    return table.numbers(allow_nan=allow_nan)
