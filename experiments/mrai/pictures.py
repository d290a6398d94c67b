"""The paper's pair of pictures: the projection of the speed along z, and its colour directions."""

import numpy as np
from matplotlib.figure import Figure

from jmr import pulse


def mip_figure(
    velocities_mm_s: dict[str, np.ndarray],
    top_mm_s: float | None = None,
    clip_deviations: float | None = None,
) -> Figure:
    """A row for each named velocity, along the voxel axes."""
    figure = Figure(figsize=(8.4, 3.2 * len(velocities_mm_s)), layout="constrained")
    rows = figure.subplots(len(velocities_mm_s), 2, squeeze=False)
    for (name, velocity), (left, right) in zip(velocities_mm_s.items(), rows, strict=True):
        speed, colours = pulse.velocity_mips(velocity, clip_deviations=clip_deviations)
        image = left.imshow(speed.T, origin="lower", cmap="magma", vmin=0, vmax=top_mm_s)
        figure.colorbar(image, ax=left, label="speed (mm/s)", shrink=0.85)
        right.imshow(colours.swapaxes(0, 1), origin="lower")
        left.set(title=name, xlabel="x", ylabel="y")
        right.set(title="red: x, green: y, blue: z", xlabel="x")
    return figure


def components_figure(velocity_mm_s: np.ndarray) -> Figure:
    """Each component's value of largest size along z."""
    figure = Figure(figsize=(10.5, 2.8), layout="constrained")
    largest = np.abs(velocity_mm_s).argmax(axis=2, keepdims=True)
    planes = np.take_along_axis(velocity_mm_s, largest, axis=2)[:, :, 0]
    top = np.abs(planes).max()
    for name, plane, panel in zip("xyz", planes.T, figure.subplots(1, 3), strict=True):
        panel.imshow(plane, origin="lower", cmap="RdBu_r", vmin=-top, vmax=top)
        panel.set(title=f"{name} component", xlabel="x", ylabel="y")
    figure.colorbar(figure.axes[0].images[0], ax=figure.axes, label="mm/s")
    return figure
