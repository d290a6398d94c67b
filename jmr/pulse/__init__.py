"""Pulse-wave velocity from EPI, by magnetic resonance advection imaging."""

from jmr.pulse.advection import EpiAcquisition, advect
from jmr.pulse.cardiac import PulseRecording
from jmr.pulse.fit import fit_pulse
from jmr.pulse.gated import GatedFit, SegmentSpeed, fit_gated
from jmr.pulse.phantom import PipePhantom, pipe_phantom
from jmr.pulse.phantom_arteries import GatedPhantom, gated_phantom
from jmr.pulse.projections import velocity_mips
from jmr.pulse.result import PulseFit
from jmr.pulse.stiffness import moens_korteweg_modulus_pa, moens_korteweg_speed_m_s
from jmr.settings.pulse import PulseSettings

__all__ = [
    "EpiAcquisition",
    "GatedFit",
    "GatedPhantom",
    "PipePhantom",
    "PulseFit",
    "PulseRecording",
    "PulseSettings",
    "SegmentSpeed",
    "advect",
    "fit_gated",
    "fit_pulse",
    "gated_phantom",
    "moens_korteweg_modulus_pa",
    "moens_korteweg_speed_m_s",
    "pipe_phantom",
    "velocity_mips",
]
