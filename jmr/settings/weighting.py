"""Which volumes of a diffusion scan count as unweighted."""

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.settings.odf import LARGEST_UNWEIGHTED_B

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
