"""How the volumes of a diffusion scan predict each other."""

import numpy as np
from jaxtyping import Float, Int

from jmr.odf.sphere.directions import spiral_directions
from jmr.scan.screening.expectation import Expectation, Family
from jmr.settings.weighting import find_shells

_TOLERANCE = 0.03
"""Eddy currents and pulsation change a sound volume's mean by a few percent."""
_FEWEST_DIRECTIONS = 6
_SMALLEST_SHELL = 10
_EXAMPLE_FIBRES = 150
_EXAMPLE_DECAYS = ((1.5, 0.5), (0.8, 1.5), (0.3, 3.0))
"""b times the diffusivity across a fibre, and b times its excess along the fibre."""


def diffusion_expectation(
    b_values: Float[np.ndarray, " volume"], directions: Float[np.ndarray, "volume 3"]
) -> Expectation:
    """Each shell is smooth over the sphere, and the volumes with b = 0 repeat each other."""
    shell = _joined_shells(b_values)
    squared_cosines = np.square(spiral_directions(_EXAMPLE_FIBRES) @ directions.T)
    families = []
    for number in np.unique(shell):
        own = np.flatnonzero(shell == number)
        weighting = b_values[own] / max(b_values[own].mean(), 1)
        decays = [across + excess * squared_cosines[:, own] for across, excess in _EXAMPLE_DECAYS]
        families.append(Family.like(own, np.exp(-weighting * np.vstack(decays))))
    unweighted = np.flatnonzero(shell < 0)
    return Expectation(
        families=families,
        tolerance=_TOLERANCE,
        fewest_volumes=len(unweighted) + _FEWEST_DIRECTIONS,
        essential=unweighted.tolist() if len(unweighted) == 1 else (),
    )


def _joined_shells(b_values: Float[np.ndarray, " volume"]) -> Int[np.ndarray, " volume"]:
    """A shell with too few directions to predict each other joins the next."""
    shell, means = find_shells(b_values, 0)
    for number in range(len(means) - 1):
        if np.count_nonzero(shell == number) < _SMALLEST_SHELL:
            shell[shell == number] += 1
    return shell
