"""What the T2 spectrum of a voxel may be: by default, in a living brain or cord.

A spectrum is a sum of four log-normal lobes. A fixed sample of such spectra is sorted into classes
of like ones. Within a class, the shape of the echo train and all that is asked of the spectrum are
taken to be jointly Gaussian, which gives the posterior a closed form.

No class is defined by its myelin water, and each is widened by any amount of it. The prior thus
settles what the echoes cannot, but does not draw the myelin water towards a usual value.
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
_PARTS = 32  # of the draws, so that each stays in the processor's cache
TRACE_OF_CSF = 0.1
"""Half of the voxels hold no CSF, a quarter up to this share, and a quarter any share."""

_NARROW_LOG_WIDTH = 0.08  # about one step of `T2_MS`

# Classes are cells of these borders. Finer ones cost time, and gained no accuracy.
_TISSUE_CLASSES = 12
_IMMATURE_CLASSES = 3
_CSF_BORDERS = (0.3, 0.55, 0.8, 0.95)

_Time = Annotated[float, Bounds(at_least=4, at_most=4000)]  # the ends of `T2_MS`
_Width = Annotated[float, Bounds(at_least=0.01)]  # a narrower lobe falls through that grid
_Share = Annotated[float, Bounds(above=0, at_most=1)]
_Chance = Annotated[float, Bounds(at_least=0, at_most=1)]


@dataclass(frozen=True, kw_only=True)
class MyelinPrior(Settings):
    """The spectra that the method `lobes` considers possible. The defaults suit a brain or a cord.

    Each pair is the lowest and the highest value. A lobe's centre is drawn evenly in log T2, and
    its width is a deviation of log T2. A skew above one favours the low end: the even draw from
    0 to 1 is raised to that power.
    """

    myelin_t2_ms: tuple[_Time, _Time] = (9.0, 28.0)
    myelin_t2_skew: Annotated[float, POSITIVE] = 0.8
    tissue_t2_ms: tuple[_Time, _Time] = (44.0, 125.0)
    immature_t2_ms: tuple[_Time, _Time] = (125.0, 320.0)
    """Of the tissue water in an infant."""
    oedema_t2_ms: tuple[_Time, _Time] = (130.0, 600.0)
    """Such water is also in lesions, in some tracts, and where cortex meets CSF."""
    csf_t2_ms: tuple[_Time, _Time] = (1000.0, 3000.0)
    myelin_log_width: tuple[_Width, _Width] = (0.05, 0.25)
    tissue_log_width: tuple[_Width, _Width] = (0.02, 0.24)
    """A wide lobe of tissue water mimics myelin water, so this matters most."""
    tissue_width_skew: Annotated[float, POSITIVE] = 1.8
    oedema_log_width: tuple[_Width, _Width] = (0.05, 0.3)
    csf_log_width: tuple[_Width, _Width] = (0.1, 0.3)
    usual_myelin: _Share = 0.22
    """The most that is drawn, as a share of the water in myelin and tissue."""
    myelin_freedom: _Chance = 0.26
    """The deviation of two further amounts of myelin water, of either sign. At zero, the fractions
    are drawn towards those of the draws: they are less noisy, and a change comes out too small."""
    free_myelin_t2_ms: tuple[_Time, _Time] = (13.5, 21.0)
    """Of those two amounts. Water between them counts a little too much, and beyond too little."""
    grey_chance: _Chance = 0.3
    usual_myelin_in_grey: _Share = 0.05
    immature_chance: _Chance = 0.06
    oedema_chance: _Chance = 0.6
    most_oedema: _Share = 0.6
    """As a share of the water outside CSF."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in vars(self).items():
            if isinstance(value, tuple | list):
                if value[0] > value[1]:
                    raise InputError(f"'{option_name(name)}' must give its lower end first.")
                object.__setattr__(self, name, tuple(value))  # a list could not key the cache

    def draws(self) -> "Draws":
        """The same every time: this is a quadrature of the prior, and no seed may move a result."""
        return _draws(self)

    def free_myelin(self) -> "Draws":
        """Pure myelin water at each of `free_myelin_t2_ms`."""
        centres_ms = np.tile(np.array(self.free_myelin_t2_ms, float)[:, None], 4)
        spectra = _lobes(np.log(centres_ms[:, 0]), np.full(2, _NARROW_LOG_WIDTH))
        return Draws(np.eye(4)[[0, 0]], centres_ms, spectra, np.zeros(1, int))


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
    myelin *= np.where(is_grey, prior.usual_myelin_in_grey, prior.usual_myelin)
    is_immature = between((0, 1)) < prior.immature_chance
    has_oedema = (between((0, 1)) < prior.oedema_chance) & ~is_immature
    oedema = has_oedema * between((0, prior.most_oedema), 2)
    amounts_of_csf = [0, 0, between((0, TRACE_OF_CSF), 2), np.minimum(between((0, 1.1)), 1)]
    csf = np.choose(between((0, 4)).astype(int), amounts_of_csf)
    healthy = (1 - csf) * (1 - oedema)
    shares = np.column_stack([healthy * myelin, healthy * (1 - myelin), (1 - csf) * oedema, csf])
    mature, immature = between(np.log(prior.tissue_t2_ms)), between(np.log(prior.immature_t2_ms))
    log_centres = np.column_stack(
        [
            between(np.log(prior.myelin_t2_ms), prior.myelin_t2_skew),
            np.where(is_immature, immature, mature),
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

    label = _class_of(prior, np.exp(log_centres[:, 1]), oedema, csf)
    order = np.argsort(label, kind="stable")
    shares, log_centres, widths = np.stack([shares, log_centres, widths], dtype="f4")[:, order]
    spectra = np.zeros((_DRAWS, len(T2_MS)), np.float32)
    for share, centre, width in zip(shares.T, log_centres.T, widths.T, strict=True):
        for rows in np.array_split(np.flatnonzero(share), _PARTS):
            spectra[rows] += share[rows, None] * _lobes(centre[rows], width[rows])
    return Draws(
        shares, np.exp(log_centres), spectra, np.unique(label[order], return_index=True)[1]
    )


def _lobes(log_centres: np.ndarray, widths: np.ndarray) -> Float[np.ndarray, "draw t2"]:
    distance = (np.log(T2_MS, dtype=np.float32) - log_centres[:, None]) / widths[:, None]
    lobes = np.exp(-np.minimum(distance**2 / 2, 30))  # tinier numbers are slow
    return lobes / lobes.sum(axis=1, keepdims=True)


def _class_of(
    prior: MyelinPrior, tissue_ms: np.ndarray, oedema: np.ndarray, csf: np.ndarray
) -> Int[np.ndarray, " draw"]:
    """Where there is much CSF, little else shows in the signal, so fewer classes do."""
    borders_ms = np.union1d(
        np.geomspace(*prior.tissue_t2_ms, _TISSUE_CLASSES + 1),
        np.geomspace(*prior.immature_t2_ms, _IMMATURE_CLASSES + 1),
    )
    solid = 4 * np.searchsorted(borders_ms, tissue_ms) + 2 * (oedema > 0) + (csf > 0)
    return np.where(csf > TRACE_OF_CSF, -1 - np.searchsorted(_CSF_BORDERS, csf), solid)


def gaussian_classes(
    draws: Draws,
    shapes: Float[np.ndarray, "draw shape"],
    targets: Float[np.ndarray, "draw target"],
    free_changes: Sequence[Float[np.ndarray, "draw _"]] = (),
) -> Classes:
    """The means and covariances of the draws' `shapes` and `targets`, in each class.

    Each of `free_changes` is what one deviation of a free amount does to them both, side by side.
    """
    joint = np.hstack([shapes, targets], dtype=np.float64)
    groups = np.split(np.arange(len(joint)), draws.class_starts[1:])
    groups = [group for group in groups if len(group) > 1]  # one draw has no covariance
    means = np.array([joint[group].mean(axis=0) for group in groups])
    covariances = np.array([np.cov(joint[group].T) for group in groups])
    for change in free_changes:
        usual = np.array([change[group].mean(axis=0) for group in groups])
        covariances += usual[:, :, None] * usual[:, None, :]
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
