"""Figure 1."""

import numpy as np

from experiments.findings import Findings, relative_error
from jmr import perfusion, plot


def recover(*, seed: int, size: int, frames: int) -> Findings:
    phantom = perfusion.tracer_phantom(shape=(size, size, 1), frames=frames, seed=seed)
    fit = perfusion.fit_perfusion(phantom.series, phantom.frame_time_s)
    inner = 2 * (slice(4, -4),)
    row = {
        "velocity error": relative_error(fit.velocity_mm_s[inner], phantom.velocity_mm_s[inner]),
        "diffusivity error": relative_error(
            fit.diffusivity_mm2_s[inner], phantom.diffusivity_mm2_s[inner]
        ),
    }
    layers = [
        plot.Layer(np.linalg.norm(fields.velocity_mm_s, axis=-1), f"{name} speed (mm/s)", (0, 0.6))
        for name, fields in (("true", phantom), ("fitted", fit))
    ]
    return Findings({"speed": plot.map_figure(layers, np.eye(4))}, {"errors": [row]})
