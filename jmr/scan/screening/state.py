"""A sample with predictions in place of what has been found bad so far."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Inexact
from scipy import ndimage

from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.prediction import Courses, Predictor, Volumes
from jmr.scan.screening.sample import Sample, Slices

Cells = Bool[np.ndarray, "slice volume"]

_BOLUS_REACH = 5
"""In volumes."""
_BOLUS_PEAK = 2.0
"""The median cuts the peak off, and so about halves the steps of a narrow bolus."""
_DEEPEST_BOLUS = 0.6
"""Of the mean signal."""
_RELEARNINGS = 2
"""The first predictions come from variances that the fault had raised."""


@dataclass(frozen=True)
class State:
    sample: Sample
    expectation: Expectation
    slice_axis: int
    left_out: Volumes
    bad_slices: Cells
    signals: Courses
    predictor: Predictor

    @staticmethod
    def at_first(sample: Sample, expectation: Expectation, slice_axis: int) -> "State":
        count, slices = expectation.count, sample.shape[slice_axis]
        nothing = np.zeros(count, bool), np.zeros((slices, count), bool)
        predictor = Predictor.fitted_to(sample.signals, expectation)
        return State(sample, expectation, slice_axis, *nothing, sample.signals, predictor)

    def without(self, volumes: Volumes | bool = False, slices: Cells | bool = False) -> "State":
        left_out = self.left_out | volumes
        bad_slices = (self.bad_slices | slices) & ~left_out
        signals, predictor = self.signals, self.predictor
        for _ in range(_RELEARNINGS):
            signals = predictor.filled(self.sample.signals, left_out)
            for number in np.flatnonzero(bad_slices.any(axis=1)):
                own = self.sample.places[:, self.slice_axis] == number
                signals[own] = predictor.filled(signals[own], left_out | bad_slices[number])
            predictor = Predictor.fitted_to(signals, self.expectation)
        found = {"left_out": left_out, "bad_slices": bad_slices}
        return replace(self, signals=signals, predictor=predictor, **found)

    @cached_property
    def slices(self) -> Slices:
        return self.sample.slices(self.slice_axis)

    @cached_property
    def judged(self) -> Volumes:
        """Those that are kept, and that others can predict."""
        return ~self.left_out & (self.predictor.sharpness > 0)

    @cached_property
    def misses(self) -> Courses:
        return self.predictor.misses(self.signals)

    @cached_property
    def scatter(self) -> Float[np.ndarray, " volume"]:
        """The mean size of a voxel's miss."""
        return np.abs(self.misses).mean(axis=0)

    @cached_property
    def level(self) -> Inexact[np.ndarray, " volume"]:
        """The mean signal."""
        return self.signals.mean(axis=0)

    @cached_property
    def strength(self) -> Float[np.ndarray, " volume"]:
        """What a change is a share of. In a faint volume, that is a typical volume's signal."""
        predicted = np.abs(self.signals - self.misses).mean(axis=0)
        return np.maximum(predicted, np.median(predicted)) + 1e-30

    def harmless(self, tolerances: float = 1.0) -> Float[np.ndarray, " volume"]:
        """The change of signal that is no fault: some tolerances, or what a bolus does."""
        tolerated = tolerances * self._tolerated
        return np.maximum(tolerated, self._bolus_steps) if self.expectation.has_bolus else tolerated

    @cached_property
    def _tolerated(self) -> Float[np.ndarray, " volume"]:
        """The tolerance as a prediction magnifies it, or the contrast's own usual step."""
        tolerated = self.expectation.tolerance * self.strength * self.predictor.magnification
        if self.expectation.is_still:
            return tolerated
        return np.maximum(tolerated, np.median(np.abs(np.diff(self.signals, axis=1)).mean(axis=0)))

    @cached_property
    def _bolus_steps(self) -> Float[np.ndarray, " volume"]:
        """How fast the mean changes nearby. A bolus lasts, and so survives a running median."""
        lasting = ndimage.median_filter(np.abs(self.level), 3, mode="mirror")
        steps = ndimage.maximum_filter(np.abs(np.diff(lasting, prepend=lasting[0])), _BOLUS_REACH)
        return np.minimum(_BOLUS_PEAK * steps, _DEEPEST_BOLUS * self.strength)

    def model_error(self, course: Inexact[np.ndarray, " volume"]) -> Float[np.ndarray, " volume"]:
        """By how much a sound course that varies like this one may be missed.

        Where all voxels are alike, nothing else tells their anatomy from a fault.
        """
        variation = np.zeros(len(course))
        for family in self.expectation.families:
            own = np.abs(course[family.volumes])
            variation[family.volumes] = np.abs(own - np.median(own)).mean()
        return self.expectation.model_error * variation

    def by_slice(
        self, values: Courses, slices: Slices | None = None
    ) -> Inexact[np.ndarray, "slice volume"]:
        """The means over each slice, by default across the state's own axis."""
        slices = self.slices if slices is None else slices
        means = [values[own].mean(axis=0) for own in slices.values()]
        return np.reshape(means, (len(means), values.shape[1]))

    def over_typical(self, sizes: Float[np.ndarray, "course volume"]) -> np.ndarray:
        """Sizes of misses, over what is typical of their course and family."""
        ratios = sizes * self.predictor.sharpness
        for family in self.expectation.families:
            if len(judged := family.volumes[self.judged[family.volumes]]):
                ratios[:, family.volumes] /= np.median(ratios[:, judged], axis=1)[:, None] + 1e-30
        return ratios
