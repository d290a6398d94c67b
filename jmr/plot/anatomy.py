"""Which way to look at a volume whose axes run towards R, A and S, and how to mark its sides."""

_SIDES = ("LR", "PA", "IS")
_PLACES = ((0.025, 0.5), (0.975, 0.5), (0.5, 0.025), (0.5, 0.97))
_THINNEST_VOLUME = 6  # slices; across fewer, the other views show only a strip


def lines_of_sight(shape: tuple[int, ...]) -> list[int]:
    """The axes to look along, the most telling first."""
    thinnest = min((2, 1, 0), key=lambda axis: shape[axis])
    return [thinnest] if shape[thinnest] < _THINNEST_VOLUME else [2, 1, 0]


def side_marks(normal: int) -> list[tuple[float, float, str]]:
    """Letters for a view along an axis, each at shares of its width and of its height."""
    letters = "".join(sides for axis, sides in enumerate(_SIDES) if axis != normal)
    return [(x, y, letter) for (x, y), letter in zip(_PLACES, letters, strict=True)]
