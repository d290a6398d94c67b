"""What the experiments share: the thesis's three penalties, and their glyphs side by side."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jmr import odf
from jmr.odf.sphere.harmonics import lmax_of
from jmr.plot.figures.glyphs import glyph_figure


def thesis_penalties(l2: float, horizontal: float, angular: float) -> dict[str, dict[str, Any]]:
    """Settings by the penalty's name."""
    coherent = {"l2_weight": l2, "horizontal_weight": horizontal}
    return {
        "L²": {"penalty": "l2", "l2_weight": l2},
        "L² + D_hor": {"penalty": "hor", **coherent},
        "L² + D_hor + Grad": {"penalty": "hor+grad", "angular_weight": angular, **coherent},
    }


def glyphs(fods: Mapping[str, np.ndarray], affine: np.ndarray, widest: int = 30) -> Figure:
    basis = functools.partial(
        odf.spherical_harmonics, lmax=lmax_of(next(iter(fods.values())).shape[3])
    )
    panels = {title: (fod, odf.generalised_anisotropy(fod)) for title, fod in fods.items()}
    return glyph_figure(panels, affine, basis, widest=widest)
