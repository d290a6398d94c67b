"""Responses of fibres and of isotropic tissues, in MRtrix's format."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.acquisition.gradients import listed, on_shell, parse_b_values
from jmr.io.files import format_table, read_text
from jmr.io.tables import read_table
from jmr.settings.odf import LARGEST_UNWEIGHTED_B


def read_response(
    path: str | Path, b_values: np.ndarray | None = None
) -> Float[np.ndarray, "shell order"]:
    """Zonal harmonic coefficients of one fibre's signal: a row per shell, by rising b.

    If the file names its shells, it must cover a scan's `b_values`; other shells are dropped.
    """
    response = _response_rows(path, b_values)
    if response.shape[1] < 2 or not response[:, 1].any():
        raise InputError(
            f"{path} is not the response of a fibre. Each row needs a positive first coefficient "
            "(l = 0), followed by those of l = 2, 4, …"
        )
    return response


def read_isotropic_response(
    path: str | Path, b_values: np.ndarray | None = None
) -> Float[np.ndarray, " shell"]:
    """Like `read_response`, for grey matter or CSF: the coefficient of order 0 on each shell."""
    response = _response_rows(path, b_values)
    if response[:, 1:].any():
        raise InputError(f"{path} is not an isotropic response. Give one number per line.")
    return response[:, 0]


def format_response(response: Float[np.ndarray, "shell order"], b_values: np.ndarray) -> str:
    """The text of a response file that MRtrix reads."""
    return f"# Shells: {','.join(f'{b:.0f}' for b in b_values)}\n{format_table(response)}"


def _response_rows(path: str | Path, b_values: np.ndarray | None) -> np.ndarray:
    rows = read_table(path, "response file")
    if not (rows[:, 0] > 0).all():
        raise InputError(f"{path} is not a response: each row needs a positive first coefficient.")
    # A spreadsheet may have quoted this comment, split it into cells, or added empty ones.
    header = re.search(r'(?im)^"?#\s*Shells:(.*)$', read_text(path, "response file"))
    shells = parse_b_values(re.sub(r'[",;\s]+', ",", header[1]).strip(",")) if header else None
    # MRtrix's users often cut rows out of a file and leave its header.
    if b_values is None or shells is None or len(shells) != len(rows):
        return rows
    matches = on_shell(b_values, shells)
    if (uncovered := ~matches.any(axis=1) & (b_values > LARGEST_UNWEIGHTED_B)).any():
        raise InputError(
            f"The response {path} is for b = {listed(shells)}, but the scan has b = "
            f"{b_values[uncovered][0]:.0f}. Give this scan's response, or choose with --shells."
        )
    kept = np.flatnonzero(matches.any(axis=0) | (shells <= LARGEST_UNWEIGHTED_B))
    return rows[kept[np.argsort(shells[kept])]]
