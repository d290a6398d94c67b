"""Rügge's deconvolution as its equation reads. The kernels in `odf/solvers` are tested against it.

They share one preconditioner among all voxels and write the gradients out, and so are far faster.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jmr import numerics
from jmr.errors import InputError
from jmr.odf.deconvolution import penalties
from jmr.odf.deconvolution.guide import FULL_SHARE
from jmr.odf.deconvolution.objective import Deconvolution, Weights
from jmr.odf.models.convolution import diffusion_signal
from jmr.scan.voxels import unmask


def deconvolve_from_parts(
    task: Deconvolution, weights: Weights, solver: Any = None
) -> numerics.Inversion:
    """Minimise ‖Bψ − s‖² + α‖ψ‖² + β‖u·∇ψ‖² + τ‖∇ψ‖² + γ‖Grad ψ‖² + κ‖gψ‖² over ψ ≥ 0."""
    if weights.edge_scale is not None:
        raise InputError("The edge-preserving penalty is no part of this objective.")
    basis, mask, affine = task.basis, task.mask, task.affine
    factors = {name: unmask(factor, mask) for name, factor in task.factors.items()}
    spatial = factors.get("spatial", 1.0)

    penalty = (
        weights.l2 * penalties.voxel_wise_form(basis.gram, factors.get("l2", 1.0))
        + weights.horizontal * penalties.horizontal_penalty(mask, affine, basis, spatial)
        + weights.isotropic * penalties.isotropic_penalty(mask, affine, basis, spatial)
        + weights.angular * penalties.angular_penalty(basis, factors.get("angular", 1.0))
    )
    if math.isinf(weights.negativity):
        penalty += penalties.non_negative_amplitudes(basis)
    else:
        penalty += weights.negativity * penalties.negativity_penalty(basis)
    if task.guide is not None:
        times_guide = Partial(jnp.multiply, np.sqrt(unmask(task.guide / FULL_SHARE, mask)))
        guided = numerics.squared_norm().of(times_guide).of(penalties.amplitudes(basis))
        penalty += weights.guide * guided

    # The weights are relative to the data's own weight on a coefficient of order 2.
    forward = Partial(diffusion_signal, task.matrix / math.sqrt(task.unit))
    signals = unmask(task.data / math.sqrt(task.unit), mask)
    start = np.zeros((*mask.shape, len(basis)))
    return numerics.invert(forward, signals, start, penalty=penalty, solver=solver)
