"""The paper's pair of pictures: the projection of the speed along z, and its colour directions."""

import numpy as np
from matplotlib.figure import Figure

from jmr import pulse


def mip_figure(
    velocities_mm_s: dict[str, np.ndarray],
    top_mm_s: float | None = None,
    clip_deviations: float | None = None,
) -> Figure:
    """A row for each named velocity, along the voxel axes.

    Speeds are cut at `clip_deviations` above the projection's mean. By the volume's mean and
    deviation, as in the paper, most of a measured brain would be cut.
    """
    figure = Figure(figsize=(8.4, 3.2 * len(velocities_mm_s)), layout="constrained")
    rows = figure.subplots(len(velocities_mm_s), 2, squeeze=False)
    for (name, velocity), (left, right) in zip(velocities_mm_s.items(), rows, strict=True):
        speed, colours = pulse.velocity_mips(_clipped(velocity, clip_deviations))
        image = left.imshow(speed.T, origin="lower", cmap="magma", vmin=0, vmax=top_mm_s)
        figure.colorbar(image, ax=left, label="speed (mm/s)", shrink=0.85)
        right.imshow(colours.swapaxes(0, 1), origin="lower")
        left.set(title=name, xlabel="x (voxels)", ylabel="y (voxels)")
        right.set(title="red: x, green: y, blue: z", xlabel="x (voxels)", ylabel="y (voxels)")
    return figure


def _clipped(velocity: np.ndarray, deviations: float | None) -> np.ndarray:
    if deviations is None:
        return velocity
    speed = np.linalg.norm(velocity, axis=-1, keepdims=True)
    top = speed.max(axis=2).mean() + deviations * speed.max(axis=2).std()
    return velocity * np.minimum(top / np.maximum(speed, 1e-30), 1)


def components_figure(velocity_mm_s: np.ndarray) -> Figure:
    """Each component's value of largest size along z."""
    figure = Figure(figsize=(10.5, 2.8), layout="constrained")
    largest = np.abs(velocity_mm_s).argmax(axis=2, keepdims=True)
    planes = np.take_along_axis(velocity_mm_s, largest, axis=2)[:, :, 0]
    top = np.abs(planes).max()
    for name, plane, panel in zip("xyz", planes.T, figure.subplots(1, 3), strict=True):
        panel.imshow(plane, origin="lower", cmap="RdBu_r", vmin=-top, vmax=top)
        panel.set(title=f"{name} component", xlabel="x (voxels)", ylabel="y (voxels)")
    figure.colorbar(figure.axes[0].images[0], ax=figure.axes, label="velocity (mm/s)")
    return figure
