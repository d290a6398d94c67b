"""The local multiple regression of Voss et al., as Hubmer et al. describe it.

In every 3×3×3 block, one velocity is fitted to finite differences. Slice times are ignored.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from jmr.errors import InputError
from jmr.numerics import Status
from jmr.numerics.compute.small_systems import solve_positive_definite
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.pooling import pooling_steps
from jmr.pulse.result import PulseFit
from jmr.pulse.sampling import sampling_check, voxel_per_frame_mm_s
from jmr.scan.checks import announced
from jmr.settings.pulse import PulseSettings


def fit_regression(
    series: np.ndarray, acquisition: EpiAcquisition, settings: PulseSettings, mask: np.ndarray
) -> PulseFit:
    doubt = "local regression ignores slice times, and noise and vessel walls bias it"
    resolved_mm_s = voxel_per_frame_mm_s(acquisition)
    sampling = sampling_check(doubt, resolved_mm_s)
    return PulseFit(
        mask=mask,
        velocity_mm_s=regress_locally(series, acquisition, settings.high_pass) * mask[..., None],
        resolved_speed_mm_s=resolved_mm_s,
        quantitative=False,
        verdict=sampling.message,
        checks=announced(sampling),
        status=Status.CONVERGED,
        history=(),
    )


def high_pass(
    series: Float[np.ndarray, "... frame"], frame_time_s: float, cutoff_hz: float
) -> Float[np.ndarray, "... frame"]:
    """Without the cosines that are slower than the cutoff."""
    slow = math.ceil(2 * series.shape[-1] * frame_time_s * cutoff_hz - 1e-9)
    if slow >= series.shape[-1]:
        raise InputError(
            f"A high-pass filter at {cutoff_hz:g} Hz leaves nothing of frames that are "
            f"{frame_time_s:g} s apart. Lower --high-pass."
        )
    spectrum = np.asarray(fft.dct(series, axis=-1))
    spectrum[..., :slow] = 0
    return np.asarray(fft.idct(spectrum, axis=-1, overwrite_x=True))


def regress_locally(
    series: Float[np.ndarray, "x y z frame"], acquisition: EpiAcquisition, cutoff_hz: float
) -> Float[np.ndarray, "x y z 3"]:
    """Minimise Σ (∂ρ/∂t + v·∇ρ)² over each block and all inner frames. In mm/s."""
    frame_time_s = float(np.asarray(acquisition.frame_time_s))
    filtered = high_pass(series, frame_time_s, cutoff_hz)
    frames = np.moveaxis(filtered / np.abs(filtered).max(), -1, 0).astype(np.float32)
    size_mm = np.asarray(acquisition.voxel_size_mm, np.float32)
    per_frame_mm = block_regression(jnp.asarray(frames), jnp.asarray(size_mm))
    return np.moveaxis(np.asarray(per_frame_mm), 0, -1) / frame_time_s


@jax.jit
def block_regression(
    frames: Float[Array, "frame x y z"], size_mm: Float[Array, "3"]
) -> Float[Array, "3 x y z"]:
    """The displacement per frame."""
    shape = frames.shape[1:]

    def add_frame(index: Array, sums: Array) -> Array:
        now = frames[index]
        slopes = [
            jnp.asarray(jnp.gradient(now, axis=axis)) / size_mm[axis] if length > 1 else 0 * now
            for axis, length in enumerate(shape)
        ]
        terms = jnp.stack([*slopes, (frames[index - 1] - frames[index + 1]) / 2])
        return sums + terms[:3, None] * terms[None]

    sums = jax.lax.fori_loop(1, len(frames) - 1, add_frame, jnp.zeros((3, 4, *shape), frames.dtype))
    sums = pooling_steps(sums.reshape(12, *shape), jnp.ones(shape, frames.dtype), 1)
    sums = sums.reshape(3, 4, -1)
    # A plane wave fixes only one component; the ridge picks the shortest velocity.
    ridge = 1e-4 * jnp.trace(sums[:, :3]) + 1e-30
    normal = sums[:, :3] + jnp.eye(3, dtype=sums.dtype)[..., None] * ridge[None, None]
    return solve_positive_definite(normal, sums[:, 3]).reshape(3, *shape)
