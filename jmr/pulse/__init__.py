"""Pulse-wave velocity from EPI, by magnetic resonance advection imaging."""

from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.cleaning import CleanedRun, remove_pulse
from jmr.pulse.fit import find_heartbeat, fit_gated, fit_pulse
from jmr.pulse.gated.fit import GatedFit
from jmr.pulse.gated.halves import Halves
from jmr.pulse.gated.phantom import GatedPhantom, gated_phantom
from jmr.pulse.gated.regions import RegionMean, RegionPulsation
from jmr.pulse.gated.speeds import SegmentSpeed
from jmr.pulse.gated.stiffness import moens_korteweg_modulus_pa, moens_korteweg_speed_m_s
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.rate import HeartRate
from jmr.pulse.heart.recording import PulseRecording
from jmr.pulse.mrai.advection import advect, divergence_penalty
from jmr.pulse.phantom import PipePhantom, pipe_phantom
from jmr.pulse.projections import velocity_mips
from jmr.pulse.result import PulseFit
from jmr.settings.pulse import PulseSettings

__all__ = [
    "CleanedRun",
    "EpiAcquisition",
    "GatedFit",
    "GatedPhantom",
    "Halves",
    "HeartRate",
    "Heartbeat",
    "PipePhantom",
    "PulseFit",
    "PulseRecording",
    "PulseSettings",
    "RegionMean",
    "RegionPulsation",
    "SegmentSpeed",
    "advect",
    "divergence_penalty",
    "find_heartbeat",
    "fit_gated",
    "fit_pulse",
    "gated_phantom",
    "moens_korteweg_modulus_pa",
    "moens_korteweg_speed_m_s",
    "pipe_phantom",
    "remove_pulse",
    "velocity_mips",
]
