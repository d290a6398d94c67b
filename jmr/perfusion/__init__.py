"""Velocity and diffusivity fields of a tracer, and the conventional maps of a bolus."""

from typing import TYPE_CHECKING

from jmr.lazy import lazy_names

if TYPE_CHECKING:
    from jmr.perfusion.bolus.arteries import arterial_input, find_arteries, mean_input
    from jmr.perfusion.bolus.convolution import tissue_curve
    from jmr.perfusion.bolus.head_phantom import HeadPhantom, head_phantom
    from jmr.perfusion.bolus.maps import BolusMaps, bolus_maps
    from jmr.perfusion.bolus.partial_volume import unmixed_input
    from jmr.perfusion.bolus.phantom import StrokePhantom, stroke_phantom
    from jmr.perfusion.bolus.stroke import StrokeRegions, stroke_regions
    from jmr.perfusion.lesion import (
        LesionContrast,
        Midline,
        contralateral,
        find_midline,
        lesion_contrast,
    )
    from jmr.perfusion.preparation import Tracer, prepare_tracer
    from jmr.perfusion.sampling import ArterialInput
    from jmr.perfusion.transport.fit import PerfusionFit, fit_perfusion
    from jmr.perfusion.transport.model import TracerGrid, transport_tracer
    from jmr.perfusion.transport.phantom import TracerPhantom, tracer_phantom
    from jmr.settings.perfusion import BolusSettings, PerfusionSettings
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "ArterialInput",
    "BolusMaps",
    "BolusSettings",
    "HeadPhantom",
    "LesionContrast",
    "Midline",
    "PerfusionFit",
    "PerfusionSettings",
    "StrokePhantom",
    "StrokeRegions",
    "Tracer",
    "TracerGrid",
    "TracerPhantom",
    "arterial_input",
    "bolus_maps",
    "contralateral",
    "find_arteries",
    "find_midline",
    "fit_perfusion",
    "head_phantom",
    "lesion_contrast",
    "mean_input",
    "prepare_tracer",
    "stroke_phantom",
    "stroke_regions",
    "tissue_curve",
    "tracer_phantom",
    "transport_tracer",
    "unmixed_input",
]
