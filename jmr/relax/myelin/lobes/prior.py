"""What the T2 spectrum of a voxel in an adult brain may be.

A spectrum is a sum of four log-normal lobes. A fixed sample of such spectra is sorted into classes
of like ones. Within a class, the shape of the echo train and all that is asked of the spectrum are
taken to be jointly Gaussian, which gives the posterior a closed form.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jmr.numerics.compute.precision import single

T2_MS = np.geomspace(4, 4000, 100)
"""The grid on which the lobes are drawn."""


class _Range(NamedTuple):
    """A draw is `low` plus the range times a uniform number to the power of `skew`."""

    low: float
    high: float
    skew: float = 1.0


# Centres are drawn in log T2, and widths are deviations of log T2.
_CENTRES_MS = {
    "myelin": _Range(9, 27, 0.8),
    "tissue": _Range(44, 125),
    "oedema": _Range(130, 600),  # also in lesions, in some tracts, and where cortex meets CSF
    "CSF": _Range(1000, 3000),
}
_WIDTHS = {
    "myelin": _Range(0.05, 0.25),
    "tissue": _Range(0.02, 0.26, 1.35),  # a wide one mimics myelin water, so this matters most
    "oedema": _Range(0.05, 0.3),
    "CSF": _Range(0.1, 0.3),
}
_MOST_MYELIN = 0.26
"""Of the water in myelin and tissue."""
_GREY_CHANCE, _MOST_IN_GREY = 0.3, 0.05
_OEDEMA_CHANCE, _MOST_OEDEMA = 0.4, 0.6
_TRACE_OF_CSF = 0.1
"""Half of the voxels hold no CSF, a quarter up to this share, and a quarter any share."""

# Classes are cells of these borders. Finer ones cost time, and gained no accuracy.
_TISSUE_BORDERS_MS = np.geomspace(*_CENTRES_MS["tissue"][:2], 6)[1:-1]
_MYELIN_BORDERS = (0.04, 0.14)
_MYELIN_BORDER_MS = 16
_CSF_BORDERS = (0.3, 0.55, 0.8, 0.95)
_DRAWS = 2**15


@dataclass(frozen=True)
class Draws:
    """Spectra of unit magnetisation, sorted by class. The lobes are those of `_CENTRES_MS`."""

    shares: Float[np.ndarray, "draw lobe"]
    centres_ms: Float[np.ndarray, "draw lobe"]
    spectra: Float[np.ndarray, "draw t2"]
    class_starts: Int[np.ndarray, " class_"]


class Classes(NamedTuple):
    """Each class along the principal axes of its shapes. A class's axes lie next to each other."""

    log_share: Float[Array, " class_"]
    axes: Float[Array, "axis class_ shape"]
    centre: Float[Array, "axis class_"]
    variance: Float[Array, "axis class_"]
    mean: Float[Array, "target class_"]
    covariance: Float[Array, "target axis class_"]
    """Of each target with the position along each axis."""
    first_variance: Float[Array, " class_"]
    """Of the first target, which is the only one whose uncertainty is wanted."""


@functools.cache
def draw_spectra() -> Draws:
    """The same every time: this is a quadrature of the prior, and no seed may move a result."""
    random = np.random.Generator(np.random.PCG64(0))

    def between(low: float, high: float, skew: float = 1.0) -> np.ndarray:
        return low + (high - low) * random.random(_DRAWS) ** skew

    myelin = between(0, 1) * np.where(between(0, 1) < _GREY_CHANCE, _MOST_IN_GREY, _MOST_MYELIN)
    oedema = (between(0, 1) < _OEDEMA_CHANCE) * between(0, _MOST_OEDEMA, 2)
    amounts_of_csf = [0, 0, between(0, _TRACE_OF_CSF, 2), np.minimum(between(0, 1.1), 1)]
    csf = np.choose(between(0, 4).astype(int), amounts_of_csf)
    healthy = (1 - csf) * (1 - oedema)
    shares = np.column_stack([healthy * myelin, healthy * (1 - myelin), (1 - csf) * oedema, csf])
    log_centres = np.column_stack(
        [between(np.log(own[0]), np.log(own[1]), own.skew) for own in _CENTRES_MS.values()]
    )
    widths = np.column_stack([between(*own) for own in _WIDTHS.values()])

    label = _class_of(myelin, oedema, csf, np.exp(log_centres))
    order = np.argsort(label, kind="stable")
    shares, log_centres, widths = (
        a[order].astype(np.float32) for a in (shares, log_centres, widths)
    )
    spectra = np.zeros((_DRAWS, len(T2_MS)), np.float32)
    for share, centre, width in zip(shares.T, log_centres.T, widths.T, strict=True):
        distance = (np.log(T2_MS, dtype=np.float32) - centre[:, None]) / width[:, None]
        lobe = np.exp(-np.minimum(distance**2 / 2, 30))  # tinier numbers are slow
        spectra += (share / lobe.sum(axis=1))[:, None] * lobe
    return Draws(
        shares, np.exp(log_centres), spectra, np.unique(label[order], return_index=True)[1]
    )


def _class_of(
    myelin: np.ndarray, oedema: np.ndarray, csf: np.ndarray, centres_ms: np.ndarray
) -> Int[np.ndarray, " draw"]:
    """Where there is much CSF, little else shows in the signal, so fewer classes do."""
    amount = np.searchsorted(_MYELIN_BORDERS, myelin)
    slow_myelin = (centres_ms[:, 0] > _MYELIN_BORDER_MS) & (amount > 0)
    tissue = np.searchsorted(_TISSUE_BORDERS_MS, centres_ms[:, 1])
    solid = np.column_stack([tissue, amount, slow_myelin, oedema > 0, csf > 0])
    fluid = np.column_stack([np.searchsorted(_CSF_BORDERS, csf), myelin > _MOST_IN_GREY])
    solid_label, fluid_label = (cells @ 8 ** np.arange(cells.shape[1]) for cells in (solid, fluid))
    return np.where(csf > _TRACE_OF_CSF, -1 - fluid_label, solid_label)


def gaussian_classes(
    draws: Draws, shapes: Float[np.ndarray, "draw shape"], targets: Float[np.ndarray, "draw target"]
) -> Classes:
    """The means and covariances of the draws' `shapes` and `targets`, in each class."""
    groups = np.split(np.hstack([shapes, targets], dtype=np.float64), draws.class_starts[1:])
    means = np.array([group.mean(axis=0) for group in groups])
    covariances = np.array([np.cov(group.T) for group in groups])
    count = shapes.shape[1]
    variance, axes = np.linalg.eigh(covariances[:, :count, :count])
    return Classes(
        log_share=single(np.log([len(group) / len(shapes) for group in groups])),
        axes=single(axes.transpose(2, 0, 1)),
        centre=single(np.einsum("ks,ksa->ak", means[:, :count], axes)),
        variance=single(np.maximum(variance, 0).T),
        mean=single(means[:, count:].T),
        covariance=single((covariances[:, count:, :count] @ axes).transpose(1, 2, 0)),
        first_variance=single(covariances[:, count, count]),
    )
