"""Table 6.1."""

import numpy as np

from experiments.findings import Findings
from jmr import plot, pulse

_PAPER_ERRORS = {(0, 0): 16.9658, (1, 0): 9.2904, (0, 1): 17.179, (1, 1): 5.6577}


def compare(*, seed: int, max_iterations: int) -> Findings:
    phantom = pulse.pipe_phantom(seed=seed)
    figures, rows = {}, []
    for (divergence, sparsity), published in _PAPER_ERRORS.items():
        settings = pulse.PulseSettings(
            divergence_weight=divergence, sparsity=1e-3 * sparsity, max_iterations=max_iterations
        )
        velocity = pulse.fit_pulse(phantom.series, phantom.acquisition, settings).velocity_mm_s
        error = np.linalg.norm(velocity - phantom.velocity_mm_s)
        rows.append(
            {
                "divergence": divergence,
                "sparsity": sparsity,
                "error": error,
                "paper error": published,
            }
        )
        figure = plot.projection_figure(velocity, np.eye(4), "speed (mm/s)", top=1.2)
        figures[f"divergence-{divergence}_sparsity-{sparsity}"] = figure
    return Findings(figures, {"table_6_1": rows})
