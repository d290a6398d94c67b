"""Which volumes of a diffusion scan count as unweighted, and the shells of the others."""

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError, warn
from jmr.settings.odf import LARGEST_UNWEIGHTED_B, SHELL_GAP_B

_LARGEST_RESIDUAL_B = 300.0
"""In s/mm². The imaging gradients of a preclinical scanner weight a volume by up to about this."""
_LARGEST_RESIDUAL_SHARE = 0.25  # of the highest b-value


def unweighted_limit(
    b_values: Float[np.ndarray, " volume"],
    directions: Float[np.ndarray, "volume 3"],
    given: float | None = None,
) -> float:
    """The b-value up to which volumes are unweighted.

    Without a `given` one, low b-values are taken for b = 0 if the scan has no lower ones, or if
    they all have the same direction or none.
    """
    if given is not None:
        if ((b_values > given) & (b_values <= LARGEST_UNWEIGHTED_B)).any():
            raise InputError(
                f"b up to {LARGEST_UNWEIGHTED_B:g} is always unweighted. Raise --b0-threshold."
            )
        return max(given, LARGEST_UNWEIGHTED_B)
    ceiling = min(_LARGEST_RESIDUAL_B, _LARGEST_RESIDUAL_SHARE * b_values.max())
    low = (b_values > LARGEST_UNWEIGHTED_B) & (b_values <= ceiling)
    if not low.any():
        return LARGEST_UNWEIGHTED_B
    if b_values.min() <= LARGEST_UNWEIGHTED_B:
        if np.linalg.matrix_rank(directions[low], 0.1 * np.sqrt(low.sum())) > 1:
            return LARGEST_UNWEIGHTED_B
    else:
        low &= b_values <= b_values.min() + LARGEST_UNWEIGHTED_B
    limit = float(b_values[low].max())
    warn(
        f"The {low.sum()} volumes with b up to {limit:g} were taken to be unweighted. To decide "
        "that yourself, give --b0-threshold."
    )
    return limit


def find_shells(
    b_values: Float[np.ndarray, " volume"], limit: float = LARGEST_UNWEIGHTED_B
) -> tuple[Int[np.ndarray, " volume"], Float[np.ndarray, " shell"]]:
    """Each volume's shell (−1 if unweighted), and the shells' mean b-values, rising."""
    weighted = b_values > limit
    ranked = np.sort(b_values[weighted])
    starts = ranked[np.diff(ranked, prepend=-np.inf) > SHELL_GAP_B]
    shell = np.searchsorted(starts, b_values, side="right") - 1
    return shell, np.array([b_values[shell == index].mean() for index in range(len(starts))])
