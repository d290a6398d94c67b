"""Velocity and diffusivity fields of a tracer, and the conventional maps of a bolus."""

from jmr.perfusion.bolus import BolusMaps, arterial_input, bolus_maps
from jmr.perfusion.fit import PerfusionFit, fit_perfusion
from jmr.perfusion.lesion import (
    LesionContrast,
    Midline,
    contralateral,
    find_midline,
    lesion_contrast,
)
from jmr.perfusion.phantom import TracerPhantom, tracer_phantom
from jmr.perfusion.preparation import Tracer, prepare_tracer
from jmr.perfusion.stroke import StrokePhantom, stroke_phantom
from jmr.perfusion.transport import TracerGrid, transport_tracer
from jmr.settings.perfusion import BolusSettings, PerfusionSettings

__all__ = [
    "BolusMaps",
    "BolusSettings",
    "LesionContrast",
    "Midline",
    "PerfusionFit",
    "PerfusionSettings",
    "StrokePhantom",
    "Tracer",
    "TracerGrid",
    "TracerPhantom",
    "arterial_input",
    "bolus_maps",
    "contralateral",
    "find_midline",
    "fit_perfusion",
    "lesion_contrast",
    "prepare_tracer",
    "stroke_phantom",
    "tracer_phantom",
    "transport_tracer",
]
