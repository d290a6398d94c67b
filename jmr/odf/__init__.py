"""Spatially coherent fibre orientation distributions, and tracks through them."""

from typing import TYPE_CHECKING

from jmr.lazy import lazy_names

if TYPE_CHECKING:
    from jmr.odf.deconvolution.penalties import (
        angular_penalty,
        horizontal_penalty,
        isotropic_penalty,
        negativity_penalty,
        non_negative_amplitudes,
    )
    from jmr.odf.fit import OdfFit, fit_odf
    from jmr.odf.models.convolution import convolution_matrix, diffusion_signal
    from jmr.odf.phantom import FibrePhantom, angular_errors_deg, fibre_phantom
    from jmr.odf.sphere.harmonics import generalised_anisotropy, spherical_harmonics, to_dipy_basis
    from jmr.odf.sphere.peaks import find_peaks
    from jmr.odf.tracking import seed_points_mm, track_fibres
    from jmr.settings.odf import OdfSettings, TrackSettings
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "FibrePhantom",
    "OdfFit",
    "OdfSettings",
    "TrackSettings",
    "angular_errors_deg",
    "angular_penalty",
    "convolution_matrix",
    "diffusion_signal",
    "fibre_phantom",
    "find_peaks",
    "fit_odf",
    "generalised_anisotropy",
    "horizontal_penalty",
    "isotropic_penalty",
    "negativity_penalty",
    "non_negative_amplitudes",
    "seed_points_mm",
    "spherical_harmonics",
    "to_dipy_basis",
    "track_fibres",
]
