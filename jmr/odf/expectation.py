"""How the volumes of a diffusion scan predict each other."""

import numpy as np
from jaxtyping import Float, Int

from jmr.odf.sphere.directions import spiral_directions
from jmr.scan.screening.expectation import Expectation, Family
from jmr.settings.weighting import find_shells

_TOLERANCE = 0.03
"""Eddy currents and pulsation change a sound volume's mean by a few percent."""
_TOLERANCE_VOXELS = 0.25
_RESOLVING_DIRECTIONS = 24
"""With this many, a fibre's signal at the usual b can be missed by as much as it varies."""
_USUAL_B = 1500.0
_FEWEST_DIRECTIONS = 6
_SMALLEST_SHELL = 10
_EXAMPLE_FIBRES = 150
_EXAMPLE_DECAYS = ((0.6e-3, 1e-3), (0.2e-3, 1.7e-3))
"""In mm²/s: the diffusivity across a fibre, and its excess along the fibre."""


def diffusion_expectation(
    b_values: Float[np.ndarray, " volume"], directions: Float[np.ndarray, "volume 3"]
) -> Expectation:
    """Each shell is smooth over the sphere, and the volumes with b = 0 repeat each other."""
    shell = _joined_shells(b_values)
    squared_cosines = np.square(spiral_directions(_EXAMPLE_FIBRES) @ directions.T)
    families = []
    for number in np.unique(shell):
        own = np.flatnonzero(shell == number)
        decays = [across + excess * squared_cosines[:, own] for across, excess in _EXAMPLE_DECAYS]
        families.append(Family.like(own, np.exp(-b_values[own] * np.vstack(decays))))
    unweighted = np.flatnonzero(shell < 0)
    largest = max((family.volumes for family in families), key=len)
    sharpness = np.clip(b_values[largest].mean() / _USUAL_B, 1, 2)
    return Expectation(
        families=families,
        motion_families=[_with_eddy_currents(family, directions) for family in families],
        tolerance=_TOLERANCE,
        tolerance_voxels=_TOLERANCE_VOXELS,
        model_error=_RESOLVING_DIRECTIONS * sharpness / len(largest),
        fewest_volumes=len(unweighted) + _FEWEST_DIRECTIONS,
        essential=unweighted.tolist() if len(unweighted) == 1 else (),
    )


def _with_eddy_currents(family: Family, directions: Float[np.ndarray, "volume 3"]) -> Family:
    """They shift a volume in proportion to its gradient, by up to a voxel in sound scans."""
    gradients, patterns = directions[family.volumes], family.patterns
    if np.linalg.matrix_rank(gradients) < 3 or patterns.shape[1] == 1:
        return family
    patterns = np.linalg.qr(np.c_[patterns[:, :1], gradients, patterns[:, 1:]])[0]
    energies = family.energies
    if energies is not None:
        energies = np.r_[energies[0], [energies[1]] * 3, energies[1:]][: patterns.shape[1]]
    return Family(family.volumes, patterns, energies)


def _joined_shells(b_values: Float[np.ndarray, " volume"]) -> Int[np.ndarray, " volume"]:
    """A shell with too few directions to predict each other joins its neighbour."""
    shell, means = find_shells(b_values, 0)
    for number in range(len(means) - 1):
        if np.count_nonzero(shell == number) < _SMALLEST_SHELL:
            shell[shell == number] += 1
    weighted = np.unique(shell[shell >= 0])
    if len(weighted) > 1 and np.count_nonzero(shell == weighted[-1]) < _SMALLEST_SHELL:
        shell[shell == weighted[-1]] = weighted[-2]
    return shell
