"""What the T2 spectrum of a voxel may be: by default, in an adult brain.

A spectrum is a sum of four log-normal lobes. A fixed sample of such spectra is sorted into classes
of like ones. Within a class, the shape of the echo train and all that is asked of the spectrum are
taken to be jointly Gaussian, which gives the posterior a closed form.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jmr.errors import InputError
from jmr.numerics.compute.precision import single
from jmr.settings.base import POSITIVE, Bounds, Settings, option_name

T2_MS = np.geomspace(4, 4000, 100)
"""The grid on which the lobes are drawn."""
_DRAWS = 2**15
_TRACE_OF_CSF = 0.1
"""Half of the voxels hold no CSF, a quarter up to this share, and a quarter any share."""

# Classes are cells of these borders. Finer ones cost time, and gained no accuracy.
_TISSUE_CLASSES = 5
_MYELIN_BORDERS = np.array([4, 14]) / 26  # of `most_myelin`: 4 and 14 % by default
_SLOW_MYELIN = np.log(16 / 9) / np.log(3)  # of the way through its log T2: 16 ms by default
_CSF_BORDERS = (0.3, 0.55, 0.8, 0.95)

_Time = Annotated[float, Bounds(at_least=4, at_most=4000)]  # the ends of `T2_MS`
_Width = Annotated[float, Bounds(at_least=0.01)]  # a narrower lobe falls through that grid
_Share = Annotated[float, Bounds(above=0, at_most=1)]
_Chance = Annotated[float, Bounds(at_least=0, at_most=1)]


@dataclass(frozen=True, kw_only=True)
class MyelinPrior(Settings):
    """The spectra that the method `lobes` considers possible. The defaults are an adult brain's.

    Each pair is the lowest and the highest value. A lobe's centre is drawn evenly in log T2, and
    its width is a deviation of log T2. A skew above one favours the low end: the even draw from
    0 to 1 is raised to that power.
    """

    myelin_t2_ms: tuple[_Time, _Time] = (9.0, 27.0)
    myelin_t2_skew: Annotated[float, POSITIVE] = 0.8
    tissue_t2_ms: tuple[_Time, _Time] = (44.0, 125.0)
    oedema_t2_ms: tuple[_Time, _Time] = (130.0, 600.0)
    """Such water is also in lesions, in some tracts, and where cortex meets CSF."""
    csf_t2_ms: tuple[_Time, _Time] = (1000.0, 3000.0)
    myelin_log_width: tuple[_Width, _Width] = (0.05, 0.25)
    tissue_log_width: tuple[_Width, _Width] = (0.02, 0.26)
    """A wide lobe of tissue water mimics myelin water, so this matters most."""
    tissue_width_skew: Annotated[float, POSITIVE] = 1.35
    oedema_log_width: tuple[_Width, _Width] = (0.05, 0.3)
    csf_log_width: tuple[_Width, _Width] = (0.1, 0.3)
    most_myelin: _Share = 0.26
    """As a share of the water in myelin and tissue."""
    grey_chance: _Chance = 0.3
    most_myelin_in_grey: _Share = 0.05
    oedema_chance: _Chance = 0.4
    most_oedema: _Share = 0.6
    """As a share of the water outside CSF."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in vars(self).items():
            if isinstance(value, tuple | list):
                if value[0] > value[1]:
                    raise InputError(f"'{option_name(name)}' must give its lower end first.")
                object.__setattr__(self, name, tuple(value))  # a list could not key the cache
        if self.most_myelin_in_grey > self.most_myelin:
            raise InputError("'most-myelin-in-grey' exceeds 'most-myelin'. Lower it too.")

    def draws(self) -> "Draws":
        """The same every time: this is a quadrature of the prior, and no seed may move a result."""
        return _draws(self)


@dataclass(frozen=True)
class Draws:
    """Spectra of unit magnetisation, sorted by class. The lobes: myelin, tissue, oedema, CSF."""

    shares: Float[np.ndarray, "draw lobe"]
    centres_ms: Float[np.ndarray, "draw lobe"]
    spectra: Float[np.ndarray, "draw t2"]
    class_starts: Int[np.ndarray, " class_"]
    t2_ms = T2_MS

    def __post_init__(self) -> None:
        for array in vars(self).values():
            array.flags.writeable = False  # later fits share them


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


@functools.lru_cache(maxsize=4)
def _draws(prior: MyelinPrior) -> Draws:
    random = np.random.Generator(np.random.PCG64(0))

    def between(ends: Sequence[float] | np.ndarray, skew: float = 1.0) -> np.ndarray:
        low, high = ends
        return low + (high - low) * random.random(_DRAWS) ** skew

    myelin = between((0, 1))
    is_grey = between((0, 1)) < prior.grey_chance
    myelin *= np.where(is_grey, prior.most_myelin_in_grey, prior.most_myelin)
    oedema = (between((0, 1)) < prior.oedema_chance) * between((0, prior.most_oedema), 2)
    amounts_of_csf = [0, 0, between((0, _TRACE_OF_CSF), 2), np.minimum(between((0, 1.1)), 1)]
    csf = np.choose(between((0, 4)).astype(int), amounts_of_csf)
    healthy = (1 - csf) * (1 - oedema)
    shares = np.column_stack([healthy * myelin, healthy * (1 - myelin), (1 - csf) * oedema, csf])
    log_centres = np.column_stack(
        [
            between(np.log(prior.myelin_t2_ms), prior.myelin_t2_skew),
            between(np.log(prior.tissue_t2_ms)),
            between(np.log(prior.oedema_t2_ms)),
            between(np.log(prior.csf_t2_ms)),
        ]
    )
    widths = np.column_stack(
        [
            between(prior.myelin_log_width),
            between(prior.tissue_log_width, prior.tissue_width_skew),
            between(prior.oedema_log_width),
            between(prior.csf_log_width),
        ]
    )

    label = _class_of(prior, myelin, oedema, csf, np.exp(log_centres))
    order = np.argsort(label, kind="stable")
    shares, log_centres, widths = np.stack([shares, log_centres, widths], dtype="f4")[:, order]
    spectra = np.zeros((_DRAWS, len(T2_MS)), np.float32)
    for share, centre, width in zip(shares.T, log_centres.T, widths.T, strict=True):
        distance = (np.log(T2_MS, dtype=np.float32) - centre[:, None]) / width[:, None]
        lobe = np.exp(-np.minimum(distance**2 / 2, 30))  # tinier numbers are slow
        spectra += (share / lobe.sum(axis=1))[:, None] * lobe
    return Draws(
        shares, np.exp(log_centres), spectra, np.unique(label[order], return_index=True)[1]
    )


def _class_of(
    prior: MyelinPrior,
    myelin: np.ndarray,
    oedema: np.ndarray,
    csf: np.ndarray,
    centres_ms: np.ndarray,
) -> Int[np.ndarray, " draw"]:
    """Where there is much CSF, little else shows in the signal, so fewer classes do."""
    amount = np.searchsorted(prior.most_myelin * _MYELIN_BORDERS, myelin)
    shortest_ms, longest_ms = prior.myelin_t2_ms
    slow_ms = shortest_ms * (longest_ms / shortest_ms) ** _SLOW_MYELIN
    slow_myelin = (centres_ms[:, 0] > slow_ms) & (amount > 0)
    tissue_borders_ms = np.geomspace(*prior.tissue_t2_ms, _TISSUE_CLASSES + 1)[1:-1]
    tissue = np.searchsorted(tissue_borders_ms, centres_ms[:, 1])
    solid = np.column_stack([tissue, amount, slow_myelin, oedema > 0, csf > 0])
    fluid = np.column_stack(
        [np.searchsorted(_CSF_BORDERS, csf), myelin > prior.most_myelin_in_grey]
    )
    solid_label, fluid_label = (cells @ 8 ** np.arange(cells.shape[1]) for cells in (solid, fluid))
    return np.where(csf > _TRACE_OF_CSF, -1 - fluid_label, solid_label)


def gaussian_classes(
    draws: Draws, shapes: Float[np.ndarray, "draw shape"], targets: Float[np.ndarray, "draw target"]
) -> Classes:
    """The means and covariances of the draws' `shapes` and `targets`, in each class."""
    groups = np.split(np.hstack([shapes, targets], dtype=np.float64), draws.class_starts[1:])
    groups = [group for group in groups if len(group) > 1]  # one draw has no covariance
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
