"""Which way to look at a volume whose axes run towards R, A and S, and how to mark its sides."""

from matplotlib.axes import Axes

_SIDES = ("LR", "PA", "IS")
_THINNEST_VOLUME = 6  # slices; across fewer, the other views show only a strip


def lines_of_sight(shape: tuple[int, ...]) -> list[int]:
    """The axes to look along, the most telling first."""
    thinnest = min((2, 1, 0), key=lambda axis: shape[axis])
    return [thinnest] if shape[thinnest] < _THINNEST_VOLUME else [2, 1, 0]


def mark_sides(axes: Axes, across: int, up: int) -> None:
    places = ((0.025, 0.5), (0.975, 0.5), (0.5, 0.025), (0.5, 0.97))
    for (x, y), letter in zip(places, _SIDES[across] + _SIDES[up], strict=True):
        axes.text(x, y, letter, color="white", ha="center", va="center", transform=axes.transAxes)
