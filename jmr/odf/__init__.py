"""Spatially coherent fibre orientation distributions."""

from jmr.odf.convolution import convolution_matrix, diffusion_signal
from jmr.odf.fit import OdfFit, fit_odf
from jmr.odf.harmonics import spherical_harmonics
from jmr.odf.peaks import find_peaks
from jmr.odf.phantom import FibrePhantom, angular_errors_deg, fibre_phantom
from jmr.settings.odf import OdfSettings

__all__ = [
    "FibrePhantom",
    "OdfFit",
    "OdfSettings",
    "angular_errors_deg",
    "convolution_matrix",
    "diffusion_signal",
    "fibre_phantom",
    "find_peaks",
    "fit_odf",
    "spherical_harmonics",
]
