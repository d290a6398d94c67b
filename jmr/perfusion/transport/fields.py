"""The unknown fields: V = curl A is divergence-free, and D = softplus(L) is positive.

A and L are sums of cosines under a Gaussian prior that favours smooth fields. Lengths are in units
of the smallest voxel side, and times in frames.
"""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jmr.numerics.operators.stencils import curl
from jmr.perfusion.transport.cosines import cosine_synthesis, squared_wavenumbers

_MARGIN = 3  # cosines are flat at their ends, which must not be where the data ends
_DIFFUSIVITY_UNIT = 0.02
_STARTING_LEVEL = 1.0
_SPECTRUM_POWER = 3.5


class Fields(eqx.Module):
    """From coefficients, scaled so that the objective curves alike in each, to the fields."""

    gain: Float[Array, "4 x y z"]
    prior_precision: Float[Array, "4 x y z"]
    spacing: Float[Array, "3"]
    free: Float[Array, "4"]
    """1 for each of V's components and for D if it is fitted, else 0."""

    def __call__(
        self, coefficients: Array
    ) -> tuple[Float[Array, "3 _ _ _"], Float[Array, "_ _ _"]]:
        potentials = cosine_synthesis(self.gain * coefficients)
        inside = 3 * (slice(_MARGIN, -_MARGIN),)
        around = 3 * (slice(_MARGIN - 1, 1 - _MARGIN),)
        velocity = curl(potentials[:3, *around], self.spacing) * self.free[:3, None, None, None]
        level = potentials[3, *inside] + _STARTING_LEVEL
        return velocity, self.free[3] * _DIFFUSIVITY_UNIT * jax.nn.softplus(level)

    def penalty(self, coefficients: Array) -> Scalar:
        return (self.prior_precision * coefficients**2).sum() / 2


@dataclass(frozen=True)
class Prior:
    """The variance of each cosine coefficient of A and L: a spectrum times two amplitudes."""

    spectrum: Float[np.ndarray, "x y z"]
    wavenumber2: Float[np.ndarray, "x y z"]
    spacing: Float[np.ndarray, "3"]
    free: Bool[np.ndarray, "4"]
    measured_share: float
    amplitudes: Float[np.ndarray, "2"]
    """The typical speed and diffusivity."""

    @staticmethod
    def on(
        interior: np.ndarray, spacing: np.ndarray, smoothness: float, free: np.ndarray
    ) -> "Prior":
        padded, thin = np.add(interior.shape, 2 * _MARGIN).tolist(), np.array(interior.shape) <= 2
        wavenumber2 = squared_wavenumbers(padded, spacing)
        # The fields are constant along an axis that is too short to tell.
        allowed = np.all(np.indices(padded)[thin] == 0, axis=0)
        spectrum = allowed * (1 + smoothness**2 * wavenumber2) ** -_SPECTRUM_POWER
        wavenumber2 = np.maximum(wavenumber2, wavenumber2[wavenumber2 > 0].min())
        share = interior.sum() / interior.size * np.prod(np.divide(interior.shape, padded)[~thin])
        return Prior(
            spectrum / spectrum.mean(),
            wavenumber2,
            spacing,
            free & np.append(~thin, True),
            float(share),
            np.array([0.5, 0.1]),
        )

    def _variances(self) -> Float[np.ndarray, "4 x y z"]:
        potential = self.amplitudes[0] ** 2 * self.spectrum / self.wavenumber2
        return np.stack(
            [*3 * [potential], (self.amplitudes[1] / _DIFFUSIVITY_UNIT) ** 2 * self.spectrum]
        )

    def _determined(self, information: Float[np.ndarray, "2"]) -> Float[np.ndarray, "4 x y z"]:
        """The share of each coefficient that the data decide, were they alike everywhere."""
        thickness = self.spectrum.size / np.count_nonzero(self.spectrum)
        by_level = np.full(self.spectrum.shape, information[1] * _DIFFUSIVITY_UNIT**2)
        ratio = self._variances() * np.stack([*3 * [information[0] * self.wavenumber2], by_level])
        return ratio / (thickness + ratio)

    def fields(self, information: Float[np.ndarray, "2"]) -> Fields:
        """`information` is the data term's mean curvature per voxel, in V and in D."""
        precision = 1 - self._determined(information)
        arrays = (np.sqrt(self._variances() * precision), precision, self.spacing, self.free)
        gain, precision, spacing, free = (jnp.asarray(array.astype(np.float32)) for array in arrays)
        return Fields(gain, precision, spacing, free)

    def learnt(
        self, cosines: Float[np.ndarray, "4 x y z"], information: Float[np.ndarray, "2"]
    ) -> Float[np.ndarray, "2"]:
        """The amplitudes that make the data most probable, by one of MacKay's updates."""
        found = (np.square(cosines) / np.maximum(self._variances(), 1e-30)).sum(axis=(1, 2, 3))
        decided = self.measured_share * self._determined(information).sum(axis=(1, 2, 3)) + 1
        # A gradient added to A changes nothing, so one of its components is never seen.
        seen = max(self.free[:3].sum() - 1, 1)
        factors = np.sqrt(
            np.clip([found[:3].sum() / (seen * decided[0]), found[3] / decided[3]], 1 / 16, 16)
        )
        return self.amplitudes * factors
