"""Velocity and diffusivity fields of a tracer, and the conventional maps of a bolus."""

from jmr.perfusion.bolus.maps import BolusMaps, arterial_input, bolus_maps
from jmr.perfusion.bolus.phantom import StrokePhantom, stroke_phantom
from jmr.perfusion.lesion import (
    LesionContrast,
    Midline,
    contralateral,
    find_midline,
    lesion_contrast,
)
from jmr.perfusion.preparation import Tracer, prepare_tracer
from jmr.perfusion.transport.fit import PerfusionFit, fit_perfusion
from jmr.perfusion.transport.model import TracerGrid, transport_tracer
from jmr.perfusion.transport.phantom import TracerPhantom, tracer_phantom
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
