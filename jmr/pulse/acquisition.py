"""How an EPI series was sampled."""

import equinox as eqx
from jaxtyping import ArrayLike, Float, ScalarLike


class EpiAcquisition(eqx.Module):
    """A slice-by-slice acquisition. Slice times count from the start of their frame."""

    voxel_size_mm: Float[ArrayLike, "3"]
    frame_time_s: ScalarLike
    slice_times_s: Float[ArrayLike, " slice"]
    slice_axis: int = eqx.field(static=True, default=2)
    frame_starts_s: Float[ArrayLike, " frame"] | None = None
    """Only for unevenly spaced frames. `frame_time_s` is then their usual spacing."""
