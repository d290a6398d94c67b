"""Slices and projections of volumes, drawn in anatomical orientation with the sides marked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel import orientations

from jmr.plot.anatomy import lines_of_sight, mark_sides

DIRECTION_KEY = "red: left–right, green: front–back, blue: head–foot"
_PANEL_INCHES = 3.0
_MOST_NUMBERS = 40  # more would cover what they name


@dataclass(frozen=True)
class Layer:
    """A volume to draw: values, or RGB in a fourth axis. `label` names the quantity and its unit.

    Without `limits`, the colours span zero to the 99th percentile of the values that are not zero.
    """

    volume: np.ndarray
    label: str
    limits: tuple[float, float] | None = None
    colours: str = "viridis"
    outline: np.ndarray | None = None
    """A mask, whose border is drawn over the volume."""


def direction_colours(vectors: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
    """RGB from world-axis vectors: hue from the direction, brightness from the length."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.abs(vectors) / np.maximum(lengths, _robust_top(lengths))


def map_figure(layers: Sequence[Layer], affine: np.ndarray, views: int = 3) -> Figure:
    """Slices through the middle of the first layer's content; a thin volume has one view."""
    volumes = [upright(layer.volume, affine) for layer in layers]
    outlines = [None if own.outline is None else upright(own.outline, affine) for own in layers]
    size_mm = upright_size_mm(affine)
    centre = _centre(volumes[0] if outlines[0] is None else outlines[0])
    normals = lines_of_sight(volumes[0].shape)[:views]
    figure, slots = _layout(len(layers), len(normals))
    for layer, volume, outline, panels in zip(layers, volumes, outlines, slots, strict=True):
        planes = {normal: np.take(volume, centre[normal], axis=normal) for normal in normals}
        _draw_layer(figure, panels, layer, planes, size_mm)
        for panel, normal in zip(panels, normals if outline is not None else (), strict=False):
            region = np.take(np.asarray(outline), centre[normal], axis=normal)
            _draw_outline(panel, region, np.delete(size_mm, normal))
    return figure


def maximum_figure(layer: Layer, affine: np.ndarray) -> Figure:
    """The highest value along each line of sight, under the shadow of the layer's outline."""
    volume, size_mm = upright(layer.volume, affine), upright_size_mm(affine)
    planes = {normal: volume.max(axis=normal) for normal in lines_of_sight(volume.shape)}
    figure, (panels,) = _layout(1, len(planes))
    _draw_layer(figure, panels, layer, planes, size_mm)
    if layer.outline is not None:
        for panel, normal in zip(panels, planes, strict=False):
            shadow = upright(layer.outline, affine).max(axis=normal)
            _draw_outline(panel, shadow, np.delete(size_mm, normal))
    return figure


def _draw_outline(panel: Axes, region: np.ndarray, size_mm: np.ndarray) -> None:
    borders = LineCollection(list(_border_segments(region) * size_mm), colors="red", linewidths=0.9)
    panel.add_collection(borders, autolim=False)


def _border_segments(region: np.ndarray) -> Float[np.ndarray, "segment 2 2"]:
    """The sides between a plane's voxels within the region and those outside, in voxels."""
    padded, segments = np.pad(region.astype(bool), 1), []
    for across, along in (np.eye(2), np.eye(2)[::-1]):
        middles = np.argwhere(np.diff(padded, axis=int(across[1]))) - 1 + across / 2
        segments.append(np.stack([middles - along / 2, middles + along / 2], axis=1))
    return np.concatenate(segments)


def projection_figure(
    vectors: Float[np.ndarray, "x y z 3"], affine: np.ndarray, label: str, top: float | None = None
) -> Figure:
    """The longest world-axis vector along each line of sight: its length, and its direction."""
    vectors = upright(vectors, affine)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    longest = {
        normal: np.take_along_axis(vectors, lengths.argmax(normal, keepdims=True), normal).squeeze(
            normal
        )
        for normal in lines_of_sight(vectors.shape)
    }
    sizes = {normal: np.linalg.norm(plane, axis=-1) for normal, plane in longest.items()}
    top = top or _robust_top(sizes[next(iter(sizes))])
    colours = {n: np.abs(longest[n]) / np.maximum(sizes[n], top)[..., None] for n in longest}
    figure, slots = _layout(2, len(longest))
    size_mm = upright_size_mm(affine)
    _draw_layer(figure, slots[0], Layer(lengths, label, (0, top), "magma"), sizes, size_mm)
    _draw_layer(figure, slots[1], Layer(vectors, DIRECTION_KEY), colours, size_mm)
    return figure


def paired_projection_figure(strength: Layer, other: Layer, affine: np.ndarray) -> Figure:
    """Along each line of sight, the highest value of one layer, and the other's in that voxel."""
    volumes = [upright(layer.volume, affine) for layer in (strength, other)]
    highest = {n: volumes[0].argmax(n, keepdims=True) for n in lines_of_sight(volumes[0].shape)}
    figure, slots = _layout(2, len(highest))
    for layer, volume, panels in zip((strength, other), volumes, slots, strict=True):
        planes = {n: np.take_along_axis(volume, at, n).squeeze(n) for n, at in highest.items()}
        _draw_layer(figure, panels, layer, planes, upright_size_mm(affine))
    return figure


def numbered_figure(labels: Int[np.ndarray, "x y z"], name: str, affine: np.ndarray) -> Figure:
    """Projections of labelled parts, each with its number beside it if there are few enough."""
    volume, size_mm = upright(labels, affine), upright_size_mm(affine)
    planes = {normal: volume.max(axis=normal) for normal in lines_of_sight(volume.shape)}
    figure, (panels,) = _layout(1, len(planes))
    _draw_layer(figure, panels, Layer(labels, name, (0, labels.max()), "turbo"), planes, size_mm)
    for panel, (normal, plane) in zip(panels, planes.items(), strict=False):
        numbers = np.unique(plane[plane > 0]).tolist()
        for number in numbers if len(numbers) <= _MOST_NUMBERS else ():
            places_mm = np.argwhere(plane == number) * np.delete(size_mm, normal)
            x_mm, y_mm = places_mm[len(places_mm) // 2]
            panel.text(x_mm, y_mm, f" {number}", color="white", fontsize="x-small")
    return figure


def peaks_figure(
    peaks: Float[np.ndarray, "x y z peak 3"], background: Layer, affine: np.ndarray
) -> Figure:
    """World-axis peaks as coloured lines, on one slice of the background."""
    volume, size_mm = upright(background.volume, affine), upright_size_mm(affine)
    normal = lines_of_sight(volume.shape)[0]
    index, in_plane = _centre(volume)[normal], [axis for axis in range(3) if axis != normal]
    plane = np.take(volume, index, axis=normal)
    figure, slots = _layout(1, 1, inches=2.5 * _PANEL_INCHES)
    _draw_layer(figure, slots[0], background, {normal: plane}, size_mm)

    vectors = np.take(upright(peaks, affine), index, axis=normal)
    present = vectors.any(axis=-1)
    vectors, centres_mm = vectors[present], np.argwhere(present)[:, :2] * size_mm[in_plane]
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    # On an oblique grid the slice's own axes are not the world's.
    along_grid = vectors @ np.linalg.inv(_upright_axes(affine) / size_mm).T
    arms_mm = 0.55 * size_mm[in_plane].min() * along_grid[:, in_plane]
    arms_mm /= np.maximum(lengths, 0.6 * _robust_top(lengths))
    segments = list(np.stack([centres_mm - arms_mm, centres_mm + arms_mm], axis=1))
    colours = np.minimum(np.abs(vectors) / lengths, 1)
    slots[0][0].add_collection(
        LineCollection(segments, colors=colours, linewidths=1.1), autolim=False
    )
    return figure


def _robust_top(values: np.ndarray) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.99)) if sizes.size else 1.0


def upright(volume: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return orientations.apply_orientation(volume, orientations.io_orientation(affine))


def _upright_axes(affine: np.ndarray) -> np.ndarray:
    order, senses = orientations.io_orientation(affine).T
    return (affine[:3, :3] * senses)[:, np.argsort(order)]


def upright_size_mm(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(_upright_axes(affine), axis=0)


def _centre(volume: np.ndarray) -> list[int]:
    """Along each axis, the slice that halves the voxels with content."""
    content = np.any(volume.reshape(*volume.shape[:3], -1), axis=-1)
    counts = (np.moveaxis(content, axis, 0).sum(axis=(1, 2)).cumsum() for axis in range(3))
    return [int(np.searchsorted(count, count[-1] / 2)) for count in counts]


def _layout(
    layers: int, views: int, inches: float = _PANEL_INCHES
) -> tuple[Figure, list[list[Axes]]]:
    """For each layer, a panel per view and then a slim one for its key, at fixed positions.

    A layout engine would take longer than the drawing.
    """
    across = min(layers, 3) if views == 1 else 1
    cell_width, cell_height = views * (inches + 0.05) + 1.0, inches + 0.2
    width, height = across * cell_width, -(-layers // across) * cell_height
    figure, slots = Figure(figsize=(width, height)), []
    for layer in range(layers):
        left, bottom = layer % across * cell_width, height - (layer // across + 1) * cell_height
        boxes = [(left + view * (inches + 0.05), inches) for view in range(views)]
        boxes.append((left + views * (inches + 0.05) + 0.03, 0.12))
        slots.append(
            [
                figure.add_axes((x / width, (bottom + 0.1) / height, w / width, inches / height))
                for x, w in boxes
            ]
        )
    return figure, slots


def _draw_layer(
    figure: Figure,
    panels: list[Axes],
    layer: Layer,
    planes: dict[int, np.ndarray],
    size_mm: np.ndarray,
) -> None:
    low, high = layer.limits or (0, _robust_top(layer.volume))
    image = None
    for panel, (normal, plane) in zip(panels, planes.items(), strict=False):
        across, up = (axis for axis in range(3) if axis != normal)
        edges_mm = (
            np.array([[-0.5, n - 0.5] for n in plane.shape[:2]]) * size_mm[[across, up], None]
        )
        image = panel.imshow(
            np.clip(plane, 0, 1).swapaxes(0, 1)
            if plane.ndim == 3
            else np.ma.masked_equal(plane.T, 0),
            origin="lower",
            extent=tuple(edges_mm.ravel()),
            interpolation="nearest",
            cmap=layer.colours,
            vmin=low,
            vmax=high,
        )
        middle_mm, reach_mm = edges_mm.mean(axis=1), 0.55 * np.ptp(edges_mm, axis=1).max()
        x_limits, y_limits = middle_mm[:, None] + [-reach_mm, reach_mm]
        panel.set(xlim=x_limits, ylim=y_limits, xticks=[], yticks=[], facecolor="black")
        mark_sides(panel, across, up)
    if image is not None and layer.volume.shape[3:] != (3,):
        figure.colorbar(image, cax=panels[-1], label=layer.label)
    else:
        panels[-1].set_axis_off()
        panels[-1].text(0, 0.5, layer.label.replace(", ", "\n"), rotation=90, va="center")
