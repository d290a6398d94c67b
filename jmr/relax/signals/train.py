"""A fingerprinting sequence as it was played. Physical values are leaves; structure is static."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, ScalarLike

from jmr.errors import InputError
from jmr.numerics.compute.tracing import is_traced


class PulseShape(eqx.Module):
    """A selective pulse, in steps. Lengths count in slice thicknesses."""

    shares: Float[ArrayLike, " step"]
    """Of the flip angle. They add up to 1."""
    dephasing_turns: Float[ArrayLike, " step"]
    """What the slice gradient adds from each step until the echo, one thickness from the middle."""
    positions: Float[ArrayLike, " position"]
    """Where to simulate the slice, on one side of its middle."""
    widths: Float[ArrayLike, " position"]
    """How much of the slice each position and its mirror image stand for."""
    spoiler_turns: ScalarLike = 0.0
    """Across the slice, if the spoiler acts only along it."""
    visible_orders: int = eqx.field(static=True, default=0)
    """So many orders of such a spoiler turn too little across the profile's edges to cancel."""


class Preparation(eqx.Module):
    """Pulses and waits between crushers, which leave only the magnetisation along the field.

    It starts when the previous pulse's `tr_ms` is over, and its last wait ends at the next pulse.
    A shaped pulse is many small steps. Scalars hold for all steps.
    """

    before_pulse: int = eqx.field(static=True)
    """Counted from 0, dummy pulses included."""
    flip_deg: ArrayLike | Sequence[float]
    wait_ms: ArrayLike | Sequence[float]
    """After each step."""
    phase_deg: ArrayLike | Sequence[float] = 0.0
    precession_deg: ArrayLike | Sequence[float] | None = None
    """In each wait, one slice thickness from the middle. None if the pulses are not selective."""
    crushed_after: tuple[int, ...] = eqx.field(static=True, default=())
    """The steps that a further crusher follows."""
    dephased_after: tuple[int, ...] = eqx.field(static=True, default=())
    """The steps that equal crushers follow, so that one can undo another."""
    last_crusher_in_spoilers: int | None = eqx.field(static=True, default=None)
    """If the last crusher is a whole number of the train's spoilers, the train refocuses what the
    preparation leaves transverse. None if it is not."""
    ignores_b1: bool = eqx.field(static=True, default=False)
    """For ideal adiabatic pulses, each given as one step."""
    inverts: bool = eqx.field(static=True, default=False)
    """Whether the train's `inversion_efficiency` applies."""


class DummyPulses(eqx.Module):
    """Pulses of the train that have no readout, and so no frame. Scalars hold for all of them."""

    places: tuple[int, ...] = eqx.field(static=True)
    """Their indices among all pulses, in rising order."""
    flip_deg: ArrayLike
    tr_ms: ArrayLike
    phase_deg: ArrayLike = 0.0


def _as_shape(given: Any) -> PulseShape | None:
    return PulseShape(**given) if isinstance(given, Mapping) else given


def _as_dummies(given: Any) -> DummyPulses | None:
    return DummyPulses(**given) if isinstance(given, Mapping) else given


def _as_preparations(given: Any) -> tuple[Preparation, ...]:
    return tuple(Preparation(**own) if isinstance(own, Mapping) else own for own in given or ())


class FingerprintTrain(eqx.Module):
    """A gradient-spoiled or balanced train, with a pulse for each frame. Scalars hold for all.

    A `PulseShape`, a `Preparation` or `DummyPulses` may be given as a dictionary of its fields.
    """

    flip_deg: Float[ArrayLike, " pulse"]
    tr_ms: ArrayLike
    te_ms: ArrayLike = 0.0
    phase_deg: ArrayLike = 0.0
    inversion_time_ms: ScalarLike | None = None
    """From an ideal inversion to the first pulse; None if there is no such inversion."""
    inversion_efficiency: ScalarLike = 1.0
    """A factor on the magnetisation that each inversion turns over."""
    time_bandwidth: ScalarLike | None = None
    """That product of Hann-windowed sinc pulses, which gives the slice a profile."""
    pulse_shape: Any = eqx.field(default=None, converter=_as_shape)
    """A `PulseShape`, in place of those sinc pulses. With neither, the pulses act evenly."""
    spoiler_area_mt_ms_per_m: ScalarLike = 0.0
    """The gradient's net area from one pulse to the next. It matters only for diffusion."""
    diffusivity_mm2_s: ScalarLike = 0.0
    balanced: bool = eqx.field(static=True, default=False)
    """No spoiler, and on resonance. A pulse of 180° is then an inversion between crushers."""
    periodic: bool = eqx.field(static=True, default=False)
    """The steady state of the train repeated without a gap, in place of a start from rest."""
    preparations: Any = eqx.field(default=(), converter=_as_preparations)
    """A `Preparation` for each pulse that has one."""
    dummy_pulses: Any = eqx.field(default=None, converter=_as_dummies)
    """`DummyPulses`, if there are any."""

    def __check_init__(self) -> None:
        if self.time_bandwidth is not None and self.pulse_shape is not None:
            raise InputError("Give a time-bandwidth product or a pulse shape, not both.")
        if self.balanced and _known(self.spoiler_area_mt_ms_per_m, otherwise=0) != 0:
            raise InputError("A balanced train has no spoiler. Leave out the spoiler's area.")
        if not 0 < _known(self.time_bandwidth, otherwise=1) < np.inf:
            raise InputError("The time-bandwidth product must be above 0, or None for no profile.")
        if not 0 <= _known(self.inversion_efficiency, otherwise=1) <= 1:
            raise InputError("The inversion's efficiency must lie between 0 and 1.")
        if not 0 <= _known(self.diffusivity_mm2_s, otherwise=0) < np.inf:
            raise InputError("The diffusivity must be a finite number that is not negative.")
        if self.balanced and any(own.last_crusher_in_spoilers for own in self.preparations):
            raise InputError("The sequence's preparations are those of a spoiled train.")
        self._check_places()

    def _check_places(self) -> None:
        dummies = [] if self.dummy_pulses is None else list(self.dummy_pulses.places)
        prepared = [preparation.before_pulse for preparation in self.preparations]
        if 0 in prepared and self.inversion_time_ms is not None:
            raise InputError(
                "The sequence has its own preparation before the first pulse. "
                "Leave out the inversion time."
            )
        for name, places in (("dummy pulses", dummies), ("preparations", prepared)):
            if not places:
                continue
            count = np.size(self.flip_deg) + len(dummies)
            if places != sorted(set(places)) or places[0] < 0 or places[-1] >= count:
                raise InputError(
                    f"The places of the {name} must rise, and lie between 0 and {count - 1}."
                )


def _known(value: ScalarLike | None, otherwise: float) -> float:
    """A value that is absent or traced cannot be checked."""
    return otherwise if value is None or is_traced(value) else float(np.asarray(value))
