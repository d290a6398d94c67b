"""A scan's bad volumes and slices, and its misfit by slice and volume."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.typing import ArrayLike

from jmr.errors import InputError
from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.faults import Fault
from jmr.scan.screening.prediction import Courses, Predictor, pattern_variances, second_moments
from jmr.scan.screening.sample import Sample
from jmr.scan.screening.search import search_faults
from jmr.scan.screening.state import State
from jmr.scan.values import holds_magnitudes

Series = Inexact[np.ndarray, "x y z volume"]

_MOST_LOST = 0.2
"""Beyond this, a fit without what is bad differs from the whole one as much as a second scan."""


@dataclass(frozen=True, kw_only=True)
class Screening:
    """What predicting each volume and slice from the others has shown. All count from 0."""

    left_out: Bool[np.ndarray, " volume"]
    reasons: tuple[Fault, ...]
    """Why those volumes are left out."""
    bad_slices: Bool[np.ndarray, "slice volume"]
    """In the other volumes."""
    unmended: Fault | None
    """A fault that leaving a few volumes out does not cure."""
    lost_share: float
    """The variance of the predictions for what is bad, over that of all the scan's noise."""
    misfit: Float[np.ndarray, "slice volume"]
    """The mean size of a voxel's miss, over what is typical of its slice. NaN where unknown."""
    volume_misfit: Float[np.ndarray, " volume"]
    slice_axis: int
    sample: Courses
    """Some of the scan's voxels."""
    mended_sample: Courses
    predictor: Predictor

    @property
    def is_clean(self) -> bool:
        return not (self.unmended or self.left_out.any() or self.bad_slices.any())

    @property
    def enough_remains(self) -> bool:
        return self.lost_share <= _MOST_LOST

    def mended(self, series: Series) -> Series:
        """With predictions in place of the bad slices and of the volumes that are left out."""
        if not (self.left_out.any() or self.bad_slices.any()):
            return series
        series = series.copy(order="K")
        is_magnitude = not np.iscomplexobj(series) and holds_magnitudes(self.sample)
        for bad_here, plane in zip(
            self.bad_slices, np.moveaxis(series, self.slice_axis, 0), strict=True
        ):
            if (bad := bad_here | self.left_out).any():
                weights = self.predictor.stand_in_weights(bad).astype(series.dtype)
                predicted = plane[..., ~bad] @ weights[~bad]
                plane[..., bad] = np.maximum(predicted, 0) if is_magnitude else predicted
        return series


def screen(
    series: Series,
    mask: Bool[np.ndarray, "x y z"],
    expectation: Expectation,
    *,
    voxel_size_mm: ArrayLike = (1.0, 1.0, 1.0),
    slice_axis: int = 2,
) -> Screening:
    """Predict each volume and slice of the voxels in `mask` from the others, and name the misfit.

    The slices lie across `slice_axis`, unless their faults clearly say otherwise.
    """
    if series.shape != (*mask.shape, expectation.count):
        raise InputError(
            f"The series has the shape {series.shape}, but the mask {mask.shape} and the "
            f"expectation {expectation.count} volumes."
        )
    alike = expectation.largest_family.volumes
    sample = Sample.of(series, mask, np.asarray(voxel_size_mm, float), alike)
    search = search_faults(sample, expectation, slice_axis)
    state = search.state
    misfit, volume_misfit = _misfits(state)
    return Screening(
        left_out=state.left_out,
        reasons=search.mended,
        bad_slices=state.bad_slices,
        unmended=search.unmended,
        lost_share=_lost_share(state),
        misfit=misfit,
        volume_misfit=volume_misfit,
        slice_axis=state.slice_axis,
        sample=sample.signals,
        mended_sample=state.signals,
        predictor=state.predictor,
    )


def _lost_share(state: State) -> float:
    """A volume that others predict well is no loss, but the last one in its direction is."""
    precision, noise_precisions = state.predictor.precision, np.zeros(len(state.left_out))
    if not (state.left_out.any() or state.bad_slices.any()):
        return 0.0
    moments = second_moments(state.signals)
    for family in state.expectation.families:
        noise_precisions[family.volumes] = 1 / pattern_variances(moments, family)[-1]
    bad_cells = (state.bad_slices | state.left_out)[list(state.slices) or [0]]
    cases, counts = np.unique(bad_cells, axis=0, return_counts=True)
    losses = [
        np.diag(np.linalg.pinv(precision[np.ix_(bad, bad)], hermitian=True)) @ noise_precisions[bad]
        for bad in cases
    ]
    return float(np.average(losses, weights=counts)) / state.expectation.count


def _misfits(
    state: State,
) -> tuple[Float[np.ndarray, "slice volume"], Float[np.ndarray, " volume"]]:
    """Of the scan as it came, against the predictions from what is sound in it."""
    misses = np.abs(state.misses + state.sample.signals - state.signals)
    unknown = np.where(state.predictor.sharpness > 0, 0, np.nan)
    by_slice = np.full(state.bad_slices.shape, np.nan)
    by_slice[list(state.slices)] = state.over_typical(state.by_slice(misses)) + unknown
    return by_slice, state.over_typical(misses.mean(axis=0)[None])[0] + unknown
