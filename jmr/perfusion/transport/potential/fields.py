"""The unknown fields: V = curl A is divergence-free, and D and k are softplus functions of L and K.

A, L and K are sums of cosines under a Gaussian prior that favours smooth fields. Lengths are in
units of the smallest voxel side, and times in frames.
"""

from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jmr.numerics.compute.precision import single
from jmr.numerics.operators.stencils import curl
from jmr.perfusion.transport.model import Rates
from jmr.perfusion.transport.potential.cosines import (
    cosine_analysis,
    cosine_synthesis,
    squared_wavenumbers,
)

_MARGIN = 3  # cosines are flat at their ends, which must not be where the data ends
_DIFFUSIVITY_UNIT = 0.02
_STARTING_LEVEL = 1.0
_SPECTRUM_POWER = 3.5
_CLEARANCE_POWER = 2.0  # clearance belongs to the tissue, and so is rougher than a flow
_LEAST_CLEARANCE_UNIT = 2e-4  # per frame; a softplus is slow to fall far below its unit
_LEAST_CLEARANCE_AMPLITUDE = 0.002
_MEAN_CLEARANCE_RANGE = 0.05  # per frame; the mean is free to move this far, however even k is


class Fields(eqx.Module):
    """From coefficients, scaled so that the objective curves alike in each, to the fields."""

    gain: Float[Array, "5 x y z"]
    prior_precision: Float[Array, "5 x y z"]
    spacing: Float[Array, "3"]
    free: Float[Array, "5"]
    """1 for each of V's components, for D and for k if it is fitted, else 0."""
    clearance_unit: Scalar
    clearance_level: Scalar

    def __call__(self, coefficients: Array) -> Rates:
        potentials = cosine_synthesis(self.gain * coefficients)
        inside = 3 * (slice(_MARGIN, -_MARGIN),)
        around = 3 * (slice(_MARGIN - 1, 1 - _MARGIN),)
        velocity = curl(potentials[:3, *around], self.spacing) * self.free[:3, None, None, None]
        diffusivity = _DIFFUSIVITY_UNIT * jax.nn.softplus(potentials[3, *inside] + _STARTING_LEVEL)
        clearance = jax.nn.softplus(potentials[4, *inside] + self.clearance_level)
        return Rates(
            velocity, self.free[3] * diffusivity, self.free[4] * self.clearance_unit * clearance
        )

    def penalties(self, coefficients: Array) -> Float[Array, "5"]:
        return (self.prior_precision * coefficients**2).sum(axis=(1, 2, 3)) / 2


@dataclass(frozen=True)
class Prior:
    """The variance of each cosine coefficient of A, L and K: spectra times three amplitudes."""

    spectrum: Float[np.ndarray, "x y z"]
    clearance_spectrum: Float[np.ndarray, "x y z"]
    wavenumber2: Float[np.ndarray, "x y z"]
    spacing: Float[np.ndarray, "3"]
    free: Bool[np.ndarray, "5"]
    measured_share: float
    mean_clearance: float
    amplitudes: Float[np.ndarray, "3"]
    """The typical speed and diffusivity, and how much the clearance varies."""

    @staticmethod
    def on(
        interior: np.ndarray,
        spacing: np.ndarray,
        smoothness: float,
        free: np.ndarray,
        mean_clearance: float,
    ) -> "Prior":
        padded, thin = np.add(interior.shape, 2 * _MARGIN).tolist(), np.array(interior.shape) <= 2
        wavenumber2 = squared_wavenumbers(padded, spacing)
        # The fields are constant along an axis that is too short to tell.
        allowed = np.all(np.indices(padded)[thin] == 0, axis=0)
        roughness = 1 + smoothness**2 * wavenumber2
        spectrum = allowed * roughness**-_SPECTRUM_POWER
        clearance_spectrum = allowed * roughness**-_CLEARANCE_POWER
        wavenumber2 = np.maximum(wavenumber2, wavenumber2[wavenumber2 > 0].min())
        share = interior.sum() / interior.size * np.prod(np.divide(interior.shape, padded)[~thin])
        return Prior(
            spectrum / spectrum.mean(),
            clearance_spectrum / clearance_spectrum.mean(),
            wavenumber2,
            spacing,
            free & np.append(~thin, [True, True]),
            float(share),
            mean_clearance,
            np.array([0.5, 0.1, max(mean_clearance, _LEAST_CLEARANCE_AMPLITUDE)]),
        )

    @property
    def _clearance_unit(self) -> float:
        """Well above this rate, k is linear in K."""
        return max(self.mean_clearance / 4, _LEAST_CLEARANCE_UNIT)

    def _level_of(self, clearance: np.ndarray | float) -> np.ndarray:
        """The inverse of the softplus, short of where that is too flat to leave again."""
        relative = np.maximum(clearance / self._clearance_unit, 0.25)
        return np.asarray(relative + np.log(-np.expm1(-relative)))

    def cosines_of(self, clearance: Float[np.ndarray, "_ _ _"], diffusivity: float) -> np.ndarray:
        """The coefficients of no flow, an even diffusivity and this clearance."""
        levels = self._level_of(clearance) - self._level_of(self.mean_clearance)
        cosines = np.zeros((5, *self.spectrum.shape), np.float32)
        cosines[4] = cosine_analysis(np.pad(levels, _MARGIN, "edge")) * (self.spectrum > 0)
        level = np.log(np.expm1(diffusivity / _DIFFUSIVITY_UNIT)) - _STARTING_LEVEL
        cosines[3, 0, 0, 0] = level * np.sqrt(self.spectrum.size)
        return cosines

    def _variances(self) -> Float[np.ndarray, "5 x y z"]:
        potential = self.amplitudes[0] ** 2 * self.spectrum / self.wavenumber2
        diffusivity = (self.amplitudes[1] / _DIFFUSIVITY_UNIT) ** 2 * self.spectrum
        clearance = self.amplitudes[2] ** 2 * self.clearance_spectrum
        clearance[0, 0, 0] += _MEAN_CLEARANCE_RANGE**2 * clearance.size
        return np.stack([*3 * [potential], diffusivity, clearance / self._clearance_unit**2])

    def _determined(self, information: Float[np.ndarray, "3"]) -> Float[np.ndarray, "5 x y z"]:
        """The share of each coefficient that the data decide, were they alike everywhere."""
        thickness = self.spectrum.size / np.count_nonzero(self.spectrum)
        by_levels = information[1:] * np.square([_DIFFUSIVITY_UNIT, self._clearance_unit])
        curvatures = np.broadcast_arrays(*3 * [information[0] * self.wavenumber2], *by_levels)
        ratio = self._variances() * np.stack(curvatures)
        return ratio / (thickness + ratio)

    def fields(self, information: Float[np.ndarray, "3"]) -> Fields:
        """`information` is the data term's mean curvature per voxel, in V, in D and in k."""
        precision = 1 - self._determined(information)
        return Fields(
            gain=single(np.sqrt(self._variances() * precision)),
            prior_precision=single(precision),
            spacing=single(self.spacing),
            free=single(self.free),
            clearance_unit=single(self._clearance_unit),
            clearance_level=single(self._level_of(self.mean_clearance)),
        )

    def learnt(
        self, cosines: Float[np.ndarray, "5 x y z"], information: Float[np.ndarray, "3"]
    ) -> Float[np.ndarray, "3"]:
        """The amplitudes that make the data most probable, by one of MacKay's updates."""
        found = (np.square(cosines) / np.maximum(self._variances(), 1e-30)).sum(axis=(1, 2, 3))
        decided = self.measured_share * self._determined(information).sum(axis=(1, 2, 3)) + 1
        # A gradient added to A changes nothing, so one of its components is never seen.
        seen = max(self.free[:3].sum() - 1, 1)
        ratios = [found[:3].sum() / (seen * decided[0]), *(found[3:] / decided[3:])]
        learnt = self.amplitudes * np.sqrt(np.clip(ratios, 1 / 16, 16))
        return np.where([True, True, self.free[4]], learnt, self.amplitudes)
