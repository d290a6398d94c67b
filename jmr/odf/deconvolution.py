"""Non-negative spherical deconvolution with spatial and angular penalties."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics import Solution
from jmr.numerics.batching import bucket, pad_to
from jmr.numerics.nesterov import accelerated_descent
from jmr.odf.harmonics import lmax_of, orders, spherical_harmonics
from jmr.odf.horizontal import HorizontalPenalty
from jmr.odf.sphere import hemisphere

_NEGATIVITY_WEIGHT = 2.0


@dataclass(frozen=True)
class Weights:
    """Of the penalties, relative to the data's weight on the coefficients of order 2."""

    l2: float
    horizontal: float = 0.0
    angular: float = 0.0


class _DescentStep(eqx.Module):
    """−M⁻¹∇f, with one M for all voxels, so that every operation is a matrix product."""

    back_projection: Float[Array, "voxel harmonic"]
    normal: Float[Array, "harmonic harmonic"]
    amplitudes: Float[Array, "harmonic direction"]
    inverse_bound: Float[Array, "harmonic harmonic"]
    penalty: HorizontalPenalty | None
    horizontal_weight: Float[Array, ""]

    def __call__(self, odf: Float[Array, "voxel harmonic"]) -> Float[Array, "voxel harmonic"]:
        def product(left: Array, right: Array) -> Array:
            return jnp.matmul(left, right, precision="highest")

        negative = jnp.minimum(product(odf, self.amplitudes), 0)
        gradient = product(odf, self.normal) + product(negative, self.amplitudes.T)
        if self.penalty is not None:
            gradient += self.horizontal_weight * self.penalty(odf)
        return product(self.back_projection - gradient, self.inverse_bound)


def padded_rows(voxels: int) -> int:
    return bucket(voxels, smallest=512)


def deconvolve(
    signals: Float[np.ndarray, "voxel volume"],
    matrix: Float[np.ndarray, "volume harmonic"],
    weights: Weights,
    penalty: HorizontalPenalty | None = None,
    *,
    start: np.ndarray | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 500,
    on_step: Callable[[int], None] = lambda done: None,
) -> Solution[Float[np.ndarray, "voxel harmonic"]]:
    """Minimise ‖Bψ − s‖² + α‖ψ‖² + β‖u·∇ψ‖² + γ‖Grad ψ‖² + σ‖min(ψ, 0)‖².

    The last term is the Moreau-Yosida form of ψ ≥ 0. `penalty` has `padded_rows` voxels.
    """
    lmax = lmax_of(matrix.shape[1])
    order = orders(lmax)
    unit = np.square(matrix[:, order == 2]).sum(axis=0).mean()
    normal = matrix.T @ matrix / unit + np.diag(weights.l2 + weights.angular * order * (order + 1))
    checked = spherical_harmonics(hemisphere(7), lmax)
    amplitudes = checked.T * np.sqrt(_NEGATIVITY_WEIGHT * 4 * np.pi / len(checked))
    bound = normal + amplitudes @ amplitudes.T
    penalty = penalty if weights.horizontal else None
    if penalty is not None:
        bound += weights.horizontal * penalty.bound()

    def on_device(array: np.ndarray | float) -> Array:
        return jnp.asarray(np.asarray(array, np.float32))

    rows = padded_rows(len(signals))
    back_projection = pad_to(signals @ (matrix / unit).astype(np.float32), rows)
    step = _DescentStep(
        back_projection=on_device(back_projection),
        normal=on_device(normal),
        amplitudes=on_device(amplitudes),
        inverse_bound=on_device(np.linalg.inv(bound)),
        penalty=penalty,
        horizontal_weight=on_device(weights.horizontal),
    )
    first = np.zeros_like(back_projection) if start is None else pad_to(start, rows)
    fit = accelerated_descent(
        step, on_device(first), tolerance=tolerance, max_iterations=max_iterations, on_step=on_step
    )
    odf = np.asarray(fit.value)[: len(signals)]
    return Solution(value=odf, status=fit.status, history=fit.history)
