"""A diffusion-weighted scan as a list of voxels, checked and sorted into shells."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.errors import InputError, warn
from jmr.odf.sphere.harmonics import spherical_harmonics
from jmr.scan.voxels import usable_voxels
from jmr.settings.weighting import find_shells, unweighted_limit

_WIDEST_SHELL = 0.2  # of its mean b-value
_MOST_ATTENUATED = 2.0


@dataclass(frozen=True, kw_only=True)
class Scan:
    """Signals are in units of `intensity`, which keeps them near one."""

    signals: Float[np.ndarray, "voxel volume"]
    intensity: float
    b_values: Float[np.ndarray, " volume"]
    directions: Float[np.ndarray, "volume 3"]
    shell: Int[np.ndarray, " volume"]
    """−1 where unweighted."""
    shell_b_values: Float[np.ndarray, " shell"]
    mask: Bool[np.ndarray, "x y z"]
    affine: np.ndarray

    @property
    def weighted(self) -> Bool[np.ndarray, " volume"]:
        return self.shell >= 0

    @property
    def listed_shells(self) -> str:
        return ", ".join(f"{b:.0f}" for b in self.shell_b_values)

    def unweighted_mean(self, needed_by: str) -> Float[np.ndarray, " voxel"]:
        if self.weighted.all():
            raise InputError(
                f"{needed_by} needs an unweighted volume (b = 0), and this scan has none. "
                "Add one, or use the model csd with a harmonic response."
            )
        return self.signals[:, ~self.weighted].mean(axis=1)

    def scaled(self, needed_by: str) -> "Scan":
        """Each voxel over its unweighted signal, or zero where that is not positive."""
        density = self.unweighted_mean(needed_by)[:, None]
        ratios = self.signals / np.where(density > 1e-6, density, np.inf)
        # Noise over a faint unweighted signal would otherwise outweigh all its neighbours.
        signals = np.clip(ratios, -_MOST_ATTENUATED, _MOST_ATTENUATED)
        return dataclasses.replace(self, signals=signals, intensity=1.0)


def checked_scan(
    series: np.ndarray,
    b_values: np.ndarray,
    directions: np.ndarray,
    mask: np.ndarray | None,
    affine: np.ndarray | None,
    b0_threshold: float | None = None,
) -> Scan:
    mask = usable_voxels(series, mask)
    b_values, directions = np.asarray(b_values, np.float64), np.asarray(directions, np.float64)
    if b_values.shape != series.shape[3:] or directions.shape != (series.shape[3], 3):
        raise InputError(
            f"The series has {series.shape[3]} volumes, but the b-values have the shape "
            f"{b_values.shape} and the directions {directions.shape}. Give one of each per volume."
        )
    if not (np.isfinite(b_values) & (b_values >= 0)).all():
        raise InputError("A b-value is negative or not finite. Give them in s/mm².")
    shell, shell_b_values = find_shells(
        b_values, unweighted_limit(b_values, np.nan_to_num(directions), b0_threshold)
    )
    if not (weighted := shell >= 0).any():
        raise InputError(
            f"No volume is diffusion-weighted: the largest b-value is {b_values.max():g}. "
            "Give a weighted scan, with b in s/mm²."
        )
    lengths = np.linalg.norm(directions, axis=1)
    if not (np.abs(lengths[weighted] - 1) < 0.02).all():
        raise InputError("The weighted volumes' directions are not unit vectors. Normalise them.")
    directions = np.where(weighted[:, None], directions / np.maximum(lengths, 0.5)[:, None], 0)
    if np.linalg.matrix_rank(spherical_harmonics(directions[weighted], 2), 1e-2) < 6:
        raise InputError(
            "The weighted volumes have fewer than 6 independent directions, which is too few for "
            "an ODF. Check the gradient table."
        )
    for index, mean in enumerate(shell_b_values):
        if np.ptp(own := b_values[shell == index]) > _WIDEST_SHELL * mean:
            warn(f"The b-values from {own.min():.0f} to {own.max():.0f} count as one shell.")

    signals = series[mask].astype(np.float32, copy=False)
    intensity = float(np.abs(signals).mean(dtype=np.float64))
    signals /= np.float32(intensity)
    return Scan(
        signals=signals,
        intensity=intensity,
        b_values=b_values,
        directions=directions,
        shell=shell,
        shell_b_values=shell_b_values,
        mask=mask,
        affine=np.eye(4) if affine is None else np.asarray(affine, np.float64),
    )
