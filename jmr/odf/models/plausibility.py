"""Whether what a user gives as ODFs can be ODFs, and as a response can be that of a scan."""

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.odf.models.single_fibres import tensors_around
from jmr.odf.scan import Scan
from jmr.odf.sphere.harmonics import order_two_tensors
from jmr.scan.checks import Check

_SAMPLED_VOXELS = 10_000
_MOST_POSITIVE_COUNT, _MOST_POSITIVE_SIZE = 0.85, 0.95
"""Of the coefficients beyond the first. An ODF's have either sign, as its fibres turn."""
_SHARPEST = 1.5 * np.sqrt(5)
"""Order 2 over order 0. Parallel fibres reach √5, and noise adds some."""
_MOST_TOO_SHARP = 0.25
_LARGEST_DIFFUSIVITY_MM2_S = 0.005

_STRONGEST_SHARE, _FEWEST_STRONGEST = 0.05, 20
_LEAST_DECAY = 0.2  # of the logarithm of the signal. Less is lost in a change of gain
_RATIO_RANGES = {"scale": (1 / 3, 3.0), "anisotropy": (0.7, 1.35), "decay with b": (0.7, 1.4)}
"""Measured scans' own responses, from jmr and from MRtrix, have 0.5 to 1.1, 0.8 to 1.2 and 0.8
to 1.0. A response of half the b-value has 0.6 times the anisotropy."""


def require_odfs(odf: Float[np.ndarray, "voxel harmonic"]) -> None:
    """Refuse a scan, tensors, peaks or noise that has as many volumes as there are harmonics."""
    odf = odf[:: len(odf) // _SAMPLED_VOXELS + 1].astype(np.float64)
    mean, others = odf[:, 0], odf[:, 1:]
    weights = np.linalg.norm(odf[:, :6], axis=1) + 1e-300  # so that a background does not count
    positive = np.average((others > 0).mean(axis=1), weights=weights)
    # A few voxels of order 2 with one direction may be positive by chance.
    if (
        (len(odf) > 100 or others.shape[1] > 5)
        and positive > _MOST_POSITIVE_COUNT
        and others.clip(0).sum() > _MOST_POSITIVE_SIZE * np.abs(others).sum()
    ):
        raise InputError(
            "Hardly a coefficient is negative, so this is no ODF. Run jmr odf on the scan."
        )
    too_sharp = np.linalg.norm(others[:, :5], axis=1) > _SHARPEST * mean
    if np.average(too_sharp, weights=weights) > _MOST_TOO_SHARP:
        raise InputError(
            "The first volume is negative or too small for the mean of an ODF, so this is no ODF. "
            "Give the fod of jmr odf or of MRtrix, and not its peaks."
        )
    if _are_tensors(odf):
        raise InputError("These are diffusion tensors, and no ODF. Give the fod beside them.")


def _are_tensors(odf: Float[np.ndarray, "voxel harmonic"]) -> bool:
    """Three volumes of diffusivities and three about zero, in the order of whichever program."""
    usual = np.sort(np.median(odf, axis=0))
    if len(usual) != 6 or usual[-1] > _LARGEST_DIFFUSIVITY_MM2_S:
        return False
    return bool(np.abs(usual[:3]).max() < usual[3] / 2 and usual[3] > usual[-1] / 10)


def belonging_check(
    scan: Scan,
    response: Float[np.ndarray, "shell order"],
    unweighted: float | None,
    *,
    any_scale: bool = False,
) -> Check:
    """A given response against the signal of the scan's most anisotropic voxels.

    `unweighted` is its first coefficient at b = 0, if it has one. A model that divides by the
    unweighted signal takes a response of `any_scale`.
    """
    levels, least, most = _strongest_fibres(scan)
    volumes = np.bincount(scan.shell[scan.weighted])
    own_levels = np.append(unweighted or np.nan, response[:, 0]) / np.sqrt(4 * np.pi)
    across = -np.sqrt(5 / (16 * np.pi)) * response[:, 1:2].sum(axis=1)
    level, own_level = (np.average(row[1:], weights=volumes) for row in (levels, own_levels))
    anisotropy = np.average(across, weights=volumes) / own_level
    ratios = {"anisotropy": anisotropy / np.clip(anisotropy, min(least, most), most)}
    if not any_scale:
        ratios["scale"] = own_level / (scan.intensity * level)
    first = 0 if np.isfinite(levels[0] * own_levels[0]) else 1
    if (decay := np.log(levels[first] / levels[-1])) > _LEAST_DECAY:
        ratios["decay with b"] = np.log(own_levels[first] / own_levels[-1]) / decay

    def excess(name: str) -> float:
        """Above one, the ratio is out of its range."""
        lowest, highest = np.log(_RATIO_RANGES[name])
        found = np.log(max(ratios[name], 1e-30))
        return max(found / lowest, found / highest)

    worst = max(ratios, key=excess)
    return Check.of(
        "response_belongs",
        excess(worst) <= 1,
        ratios[worst],
        f"The given response's {worst} is {ratios[worst]:.2g} times that of the scan's most "
        "anisotropic voxels.",
        "It may be of another b-value, scanner or kind of tissue, or the mask holds no white "
        "matter. Give a response of this protocol on this scan's scale, or leave out --response.",
    )


def _strongest_fibres(scan: Scan) -> tuple[Float[np.ndarray, " shell"], float, float]:
    """Their mean signal at b = 0 (or NaN) and on each shell, and the bounds of their anisotropy.

    That is the relative excess of order 2 across the fibres, which a crossing in a plane keeps.
    Noise raises it in voxels that are chosen by their own signal, and lowers it in voxels whose
    neighbours choose them and their axes.
    """
    voxels = np.arange(0, len(scan.signals), len(scan.signals) // _SAMPLED_VOXELS + 1)
    signals, around = scan.signals[voxels], tensors_around(scan, voxels)
    own = order_two_tensors(signals, scan.directions, scan.shell)
    means = np.maximum(signals[:, scan.weighted].mean(axis=1), 1e-9)

    def strongest(tensors: np.ndarray, quantile: float) -> tuple[np.ndarray, float]:
        count = max(int(_STRONGEST_SHARE * len(voxels)), _FEWEST_STRONGEST)
        chosen = np.argsort(-np.linalg.norm(tensors, axis=(1, 2)))[:count]
        across = np.linalg.eigh(tensors[chosen])[1][..., -1]
        excess = np.einsum("vi,vij,vj->v", across, own[chosen], across)
        return signals[chosen], max(float(np.quantile(excess / means[chosen], quantile)), 1e-9)

    # Artefacts at edges may be half of the strongest voxels, so the lower bound is a quartile.
    (_, least), (chosen, most) = strongest(around, 0.25), strongest(own, 0.5)
    shells = (scan.shell == shell for shell in range(-1, len(scan.shell_b_values)))
    levels = [np.median(chosen[:, on].mean(axis=1)) if on.any() else np.nan for on in shells]
    return np.maximum(levels, 1e-9, dtype=np.float64), least, most
