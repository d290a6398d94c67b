"""Slices and projections of volumes, in anatomical orientation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from nibabel import orientations

from jmr.plot.anatomy import lines_of_sight
from jmr.plot.drawing.panels import Views, panels_drawing
from jmr.plot.drawing.svg import Drawing

DIRECTION_KEY = "red: left–right, green: front–back, blue: head–foot"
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
    return np.abs(vectors) / np.maximum(lengths, robust_top(lengths))


def map_drawing(layers: Sequence[Layer], affine: np.ndarray, views: int = 3) -> Drawing:
    return panels_drawing(middle_slices(layers, affine, views))


def middle_slices(layers: Sequence[Layer], affine: np.ndarray, views: int) -> list[Views]:
    """Slices through the middle of the first layer's content; a thin volume has one view."""
    leading = upright(layers[0].volume if layers[0].outline is None else layers[0].outline, affine)
    centre, normals = content_centre(leading), lines_of_sight(leading.shape)[:views]

    def planes(volume: np.ndarray | None) -> dict[int, np.ndarray]:
        if volume is None:
            return {}
        return {n: np.moveaxis(upright(volume, affine), n, 0)[centre[n]] for n in normals}

    return [_views(layer, planes(layer.volume), affine, planes(layer.outline)) for layer in layers]


def maximum_drawing(layer: Layer, affine: np.ndarray) -> Drawing:
    """The highest value along each line of sight, under the shadow of the layer's outline."""
    shadows = {} if layer.outline is None else _maxima(layer.outline, affine)
    return panels_drawing([_views(layer, _maxima(layer.volume, affine), affine, shadows)])


def longest_vectors(
    vectors: Float[np.ndarray, "x y z 3"], affine: np.ndarray, label: str, top: float | None
) -> list[Views]:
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
    top = top or robust_top(sizes[next(iter(sizes))])
    colours = {n: np.abs(longest[n]) / np.maximum(sizes[n], top)[..., None] for n in longest}
    return [
        _views(Layer(lengths, label, (0, top), "magma"), sizes, affine, {}),
        _views(Layer(vectors, DIRECTION_KEY), colours, affine, {}),
    ]


def paired_projection_drawing(strength: Layer, other: Layer, affine: np.ndarray) -> Drawing:
    """Along each line of sight, the highest value of one layer, and the other's in that voxel."""
    volume = upright(strength.volume, affine)
    highest = {n: volume.argmax(n, keepdims=True) for n in lines_of_sight(volume.shape)}

    def at_the_highest(layer: Layer) -> Views:
        own = upright(layer.volume, affine)
        planes = {n: np.take_along_axis(own, at, n).squeeze(n) for n, at in highest.items()}
        return _views(layer, planes, affine, {})

    return panels_drawing([at_the_highest(strength), at_the_highest(other)])


def numbered_drawing(labels: Int[np.ndarray, "x y z"], name: str, affine: np.ndarray) -> Drawing:
    """Projections of labelled parts, each with its number beside it if there are few enough."""
    planes = _maxima(labels, affine)
    views = _views(Layer(labels, name, (0, int(labels.max())), "turbo"), planes, affine, {})
    most = max(len(np.unique(plane[plane > 0])) for plane in planes.values())
    return panels_drawing([replace(views, numbered=most <= _MOST_NUMBERS)])


def _maxima(volume: np.ndarray, affine: np.ndarray) -> dict[int, np.ndarray]:
    volume = upright(volume, affine)
    return {normal: volume.max(axis=normal) for normal in lines_of_sight(volume.shape)}


def _views(
    layer: Layer, planes: dict[int, np.ndarray], affine: np.ndarray, outlines: dict[int, np.ndarray]
) -> Views:
    is_rgb = layer.volume.shape[3:] == (3,)
    limits = layer.limits or (0, 1 if is_rgb else robust_top(layer.volume))
    return Views(planes, upright_size_mm(affine), layer.label, limits, layer.colours, outlines)


def robust_top(values: np.ndarray) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.99)) if sizes.size else 1.0


def upright(volume: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return orientations.apply_orientation(volume, orientations.io_orientation(affine))


def upright_axes(affine: np.ndarray) -> np.ndarray:
    order, senses = orientations.io_orientation(affine).T
    return (affine[:3, :3] * senses)[:, np.argsort(order)]


def upright_size_mm(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(upright_axes(affine), axis=0)


def content_centre(volume: np.ndarray) -> list[int]:
    """Along each axis, the slice that halves the voxels with content."""
    content = np.any(volume, axis=tuple(range(3, volume.ndim)))
    counts = (np.moveaxis(content, axis, 0).sum(axis=(1, 2)).cumsum() for axis in range(3))
    return [int(np.searchsorted(count, count[-1] / 2)) for count in counts]
