"""Velocity and diffusivity fields of a tracer, by inverting advection and diffusion."""

from jmr.perfusion.fit import PerfusionFit, fit_perfusion
from jmr.perfusion.phantom import TracerPhantom, tracer_phantom
from jmr.perfusion.transport import TracerGrid, transport_tracer
from jmr.settings.perfusion import PerfusionSettings

__all__ = [
    "PerfusionFit",
    "PerfusionSettings",
    "TracerGrid",
    "TracerPhantom",
    "fit_perfusion",
    "tracer_phantom",
    "transport_tracer",
]
