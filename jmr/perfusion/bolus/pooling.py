"""Averaging each curve with those nearby that differ from it by no more than noise.

One voxel of white matter hardly tells a delay from a long transit. Edges stay sharp, because
unlike curves are not mixed, and a scan without noise is left as it is.

In CT, the noise hides which curves are alike. There the neighbourhood grows in rounds, and each
round compares the means of the one before (adaptive weights smoothing, after Polzehl and Spokoiny).
The noise is measured anew in those means, which allows for noise that neighbours share.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.perfusion.bolus.neighbours import Guide, Likeness, Neighbourhood, mean_of_like
from jmr.scan.voxels import bounding_box

_REACH_VOXELS = 3
_COURSES = 5
"""Curves are compared by this many leading time courses, which hold little of the noise."""
_LENIENT = Likeness(free=2.0 * _COURSES, fold=1.0 * _COURSES, is_mutual=True)
"""Noise alone gives about one for each course."""

_ENOUGH_SIGNAL = 25.0
"""The typical curve's length over the noise. A core with a fifth of that then stands out of it."""
_NOISY_COURSES, _NOISE_COURSES = 3, 29
"""In a noisy scan, the tracer's height and timing. The others only measure the noise."""
_STRICT = Likeness(free=1.0 * _NOISY_COURSES, fold=2.0 * _NOISY_COURSES, is_mutual=False)
"""A voxel that has found few like it stays noisy, and so accepts more of them in the next round."""
_SEED_WIDTH, _ROUND_WIDTHS = 0.15, (0.4, 0.7, 1.0, 1.0, 1.0)
"""Of the widest Gaussian. The seed fills the gaps between the samples of the rounds."""


@dataclass(frozen=True)
class _Slices:
    """Between the list of a mask's voxels, and its box with the slices first."""

    places: tuple[Int[np.ndarray, " voxel"], ...]
    kinds: Int[np.ndarray, "z x y"]

    @staticmethod
    def of(mask: np.ndarray, slice_axis: int, is_tissue: np.ndarray | None) -> "_Slices":
        places = np.argwhere(mask[bounding_box(mask)])[:, _slices_first(slice_axis)]
        kinds = np.zeros(places.max(axis=0) + 1, np.int32)
        kinds[tuple(places.T)] = 1 if is_tissue is None else 1 + is_tissue
        return _Slices(tuple(places.T), kinds)

    def pooled(
        self,
        values: Float[np.ndarray, "voxel channel"],
        scores: Float[np.ndarray, "voxel course"],
        leading: int,
        near: Neighbourhood,
        likeness: Likeness,
    ) -> Float[np.ndarray, "voxel channel"]:
        """Voxels are compared by their `leading` scores, and the others give the noise."""
        variance = np.square(scores[:, leading:]).mean(axis=1)
        guide = Guide(self._boxed(scores[:, :leading]), self._boxed(variance), self.kinds)
        return mean_of_like(self._boxed(values), guide, near, likeness)[self.places]

    def _boxed(self, values: np.ndarray) -> np.ndarray:
        box = np.zeros(self.kinds.shape + values.shape[1:], np.float32)
        box[self.places] = values
        return box


def pooled_curves(
    curves: Float[np.ndarray, "voxel frame"],
    mask: Bool[np.ndarray, "x y z"],
    slice_axis: int,
    is_tissue: Bool[np.ndarray, " voxel"] | None = None,
) -> Float[np.ndarray, "voxel frame"]:
    """Within the slices. `curves` are the mask's, in order. Tissue is not mixed with the rest."""
    if not _has_courses(curves):
        return curves
    slices, near = _Slices.of(mask, slice_axis, is_tissue), Neighbourhood.square(_REACH_VOXELS)
    return slices.pooled(curves, curves @ _courses(curves, _COURSES), _COURSES, near, _LENIENT)


def is_noisy(curves: Float[np.ndarray, "voxel frame"]) -> bool:
    return _has_courses(curves) and _is_faint(_sample(curves) @ _courses(curves, 1), 1)


def widely_pooled_curves(
    curves: Float[np.ndarray, "voxel frame"],
    offsets_s: Float[np.ndarray, " voxel"],
    mask: Bool[np.ndarray, "x y z"],
    slice_axis: int,
    is_tissue: Bool[np.ndarray, " voxel"],
    width_voxels: Float[np.ndarray, "3"],
) -> tuple[Float[np.ndarray, "voxel frame"], Float[np.ndarray, " voxel"]]:
    """Across the slices too, so each mean comes with the slice time that is nearest to its own.

    The means lose their offsets, which are only the noise of their baselines.
    """
    slices = _Slices.of(mask, slice_axis, is_tissue)

    def within(share: float) -> Neighbourhood:
        return Neighbourhood.gaussian(share * width_voxels[_slices_first(slice_axis)])

    centred = curves - curves.mean(axis=1, keepdims=True)
    timed, scores = np.column_stack([centred, offsets_s]), centred @ _courses(centred, _COURSES)
    seed = slices.pooled(timed, scores, _COURSES, within(_SEED_WIDTH), _LENIENT)
    courses = _courses(seed[is_tissue, :-1], _NOISY_COURSES)[:, : _NOISY_COURSES + _NOISE_COURSES]
    guide = scores = seed[:, :-1] @ courses
    near, likeness = within(_ROUND_WIDTHS[0]), _LENIENT
    for share in _ROUND_WIDTHS[1:]:
        means = slices.pooled(scores, guide, _NOISY_COURSES, near, likeness)
        if not _is_faint(means, _NOISY_COURSES):
            break
        guide, near, likeness = means, within(share), _STRICT
    pooled = slices.pooled(seed, guide, _NOISY_COURSES, near, likeness)
    own_s = np.unique(offsets_s)
    return pooled[:, :-1], own_s[np.searchsorted((own_s[1:] + own_s[:-1]) / 2, pooled[:, -1])]


def _slices_first(slice_axis: int) -> list[int]:
    return sorted(range(3), key=lambda axis: axis != slice_axis)


def _has_courses(curves: np.ndarray) -> bool:
    return len(curves) > curves.shape[1] >= 3 * _COURSES


def _sample(curves: np.ndarray) -> np.ndarray:
    return curves[:: len(curves) // 10_000 + 1].astype(float)


def _courses(curves: Float[np.ndarray, "voxel frame"], leading: int) -> np.ndarray:
    """As columns: the `leading` time courses, and then those that hold only noise."""
    sample = _sample(curves)
    # At unit length, a few vessels cannot take all the courses for themselves.
    sample /= np.linalg.norm(sample, axis=1, keepdims=True) + 1e-300
    courses = np.linalg.eigh(sample.T @ sample)[1][:, ::-1].astype(np.float32)
    return np.delete(courses, slice(leading, 2 * _COURSES), axis=1)


def _is_faint(scores: Float[np.ndarray, "voxel course"], leading: int) -> bool:
    noise = np.sqrt(np.median(np.square(scores[:, leading:]).mean(axis=1)))
    return bool(np.median(np.abs(scores[:, 0])) < _ENOUGH_SIGNAL * noise)
