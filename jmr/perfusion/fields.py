"""The unknown fields: V = curl A is divergence-free, and D = softplus(L) is positive.

A and L are sums of cosines under a Gaussian prior that favours smooth fields. Lengths are in units
of the smallest voxel side, and times in frames.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jmr.numerics.cosines import cosine_synthesis, squared_wavenumbers
from jmr.numerics.stencils import curl

_MARGIN = 3  # cosines are flat at their ends, which must not be where the data ends
_TYPICAL_SPEED = 0.5
_TYPICAL_DIFFUSIVITY = 0.1
_STARTING_LEVEL = -1.0


class Fields(eqx.Module):
    """Maps coefficients, scaled so that the objective curves alike in each, to the fields."""

    gain: Float[Array, "4 x y z"]
    prior_precision: Float[Array, "4 x y z"]
    spacing: Float[Array, "3"]
    movable: Float[Array, "3"]

    @staticmethod
    def on(
        shape: tuple[int, ...],
        spacing: np.ndarray,
        smoothness: float,
        velocity_information: float,
        diffusivity_information: float,
    ) -> "Fields":
        """The informations are the data term's mean curvature per voxel, in V and in D."""
        padded = tuple(length + 2 * _MARGIN for length in shape)
        wavenumber2 = squared_wavenumbers(padded, spacing)
        movable = np.array(shape) > 2
        # The fields are constant along an axis that is too short to tell.
        allowed = np.all(np.indices(padded)[~movable] == 0, axis=0)
        spectrum = allowed * (1 + smoothness**2 * wavenumber2) ** -3.0
        spectrum /= spectrum.mean()
        curl_gain2 = np.maximum(wavenumber2, wavenumber2[wavenumber2 > 0].min())
        variance = np.stack(3 * [_TYPICAL_SPEED**2 * spectrum / curl_gain2] + [4 * spectrum])
        slope = _TYPICAL_DIFFUSIVITY / 2
        information = np.stack(
            3 * [velocity_information * curl_gain2]
            + [np.full(padded, diffusivity_information * slope**2)]
        )
        precision = 1 / (1 + variance * information)
        arrays = (np.sqrt(variance * precision), precision, spacing, movable)
        return Fields(*(jnp.asarray(array.astype(np.float32)) for array in arrays))

    def __call__(
        self, coefficients: Array
    ) -> tuple[Float[Array, "3 x y z"], Float[Array, "x y z"]]:
        potentials = cosine_synthesis(self.gain * coefficients)
        inside = 3 * (slice(_MARGIN, -_MARGIN),)
        around = 3 * (slice(_MARGIN - 1, 1 - _MARGIN),)
        velocity = curl(potentials[:3, *around], self.spacing) * self.movable[:, None, None, None]
        level = potentials[3, *inside] + _STARTING_LEVEL
        return velocity, _TYPICAL_DIFFUSIVITY * jax.nn.softplus(level)

    def penalty(self, coefficients: Array) -> Scalar:
        return (self.prior_precision * coefficients**2).sum() / 2
