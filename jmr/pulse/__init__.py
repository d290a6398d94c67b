"""Pulse-wave velocity from EPI, by magnetic resonance advection imaging."""

from jmr.pulse.advection import EpiAcquisition, advect
from jmr.pulse.fit import PulseFit, fit_pulse
from jmr.pulse.phantom import PipePhantom, pipe_phantom
from jmr.settings.pulse import PulseSettings

__all__ = [
    "EpiAcquisition",
    "PipePhantom",
    "PulseFit",
    "PulseSettings",
    "advect",
    "fit_pulse",
    "pipe_phantom",
]
