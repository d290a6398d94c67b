"""Which echoes of a spin-echo train are fitted, and how they predict each other."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jmr.errors import InputError
from jmr.relax.signals.spin_echo import SpinEchoTrain, spin_echo_signals
from jmr.scan.checks import Check
from jmr.scan.screening.expectation import Expectation, Family
from jmr.scan.screening.screen import Screening
from jmr.settings.relax import MyelinSettings

_FEWEST_ECHOES = 8
_TOLERANCE = 0.005
"""An early echo that is off by a percent moves the myelin fraction by about a point."""
_TOLERANCE_VOXELS = 0.15
"""All echoes of a line are read within a second, so nothing moves between them."""
_RESOLVING_ECHOES = 3
"""With this many, an echo can be missed by as much as the train varies."""
_APPENDED = 1.5
"""Times the predicted signal."""
_EXAMPLE_B1 = np.linspace(0.5, 1, 8)
_EXAMPLE_DECAYS = 32


def echo_expectation(train: SpinEchoTrain, echoes: Int[np.ndarray, " kept"]) -> Expectation:
    """For the `echoes` of a train, counting from 0: each voxel is a sum of decays."""
    times_ms = np.asarray(train.echo_times_ms)
    t2_ms = np.geomspace(times_ms[0], 8 * times_ms[-1], _EXAMPLE_DECAYS)
    # A slice profile only mixes the angles, which the examples of B1 already do.
    even = replace(train, refocusing_width=None, time_bandwidth=None)
    decays = spin_echo_signals(even, t2_ms, _EXAMPLE_B1[:, None]).reshape(-1, train.echoes)
    return Expectation(
        families=[Family.like(np.arange(len(echoes)), decays[:, echoes])],
        tolerance=_TOLERANCE,
        tolerance_voxels=_TOLERANCE_VOXELS,
        model_error=(_RESOLVING_ECHOES / len(echoes)) ** 2,
        fewest_volumes=_FEWEST_ECHOES,
        essential=[0],
    )


def ending_checks(screening: Screening, numbers: Int[np.ndarray, " kept"]) -> tuple[Check, ...]:
    """A last volume that is too bright is no spoiled echo, but a map that the scanner appended."""
    measured, predicted = (own[:, -1].mean() for own in (screening.sample, screening.mended_sample))
    if not (screening.left_out[-1] and measured > _APPENDED * abs(predicted)):
        return ()
    finding = f"Echo {numbers[-1]} is far brighter than a decay allows, and may be a derived map."
    advice = f"Check that the others are all echoes, and give --drop-echoes {numbers[-1]}."
    return (Check.of("last_echo", False, measured / (abs(predicted) or 1), finding, advice),)


def kept_echoes(
    series: np.ndarray, train: SpinEchoTrain, settings: MyelinSettings
) -> Int[np.ndarray, " kept"]:
    if series.shape[-1] != train.echoes:
        raise InputError(f"The series has {series.shape[-1]} echoes, but the train {train.echoes}.")
    if max(settings.drop_echoes, default=0) > train.echoes:
        raise InputError(
            f"'drop-echoes' has {max(settings.drop_echoes)}, but there are {train.echoes}."
        )
    kept = np.setdiff1d(np.arange(train.echoes), np.array(settings.drop_echoes, int) - 1)
    if len(kept) < _FEWEST_ECHOES:
        raise InputError(
            f"There are {len(kept)} echoes to fit. Telling components apart needs at least "
            f"{_FEWEST_ECHOES}."
        )
    return kept
