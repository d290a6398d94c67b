"""What every experiment's figures share: their files, their units and the mark of a stand-in."""

import re
import textwrap
from pathlib import Path

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jmr.plot.report import png

_LINE_INCHES, _LETTERS_PER_INCH = 0.18, 13
_UNIT = re.compile(r"\(.+\)")


def write_figure(figure: Figure, folder: Path, name: str, pdf: bool) -> None:
    (folder / f"{name}.png").write_bytes(png(figure))
    if pdf:
        figure.savefig(folder / f"{name}.pdf", dpi=300, metadata={"CreationDate": None})


def label_stand_in(figure: Figure, scan: str) -> Figure:
    """Add a strip on top of the finished figure, which names the scan in place of the paper's."""
    width, height = figure.get_size_inches()
    lines = textwrap.wrap(f"Stand-in: {' '.join(scan.split())}", int(_LETTERS_PER_INCH * width))
    taller = height + _LINE_INCHES * (len(lines) + 0.6)
    figure.set_size_inches(width, taller)
    kept = height / taller
    if isinstance(engine := figure.get_layout_engine(), ConstrainedLayoutEngine):
        engine.set(rect=(0, 0, 1, kept))
    else:
        for axes in figure.axes:
            left, bottom, across, up = axes.get_position(original=True).bounds
            axes.set_position((left, bottom * kept, across, up * kept))
    for text in figure.texts:
        text.set_y(text.get_position()[1] * kept)
    top = 1 - 0.3 * _LINE_INCHES / taller
    figure.text(0.5, top, "\n".join(lines), ha="center", va="top", size=9, color="firebrick")
    return figure


def axes_without_units(figure: Figure) -> list[str]:
    """The labels of the numbered axes and colour bars that give no unit in brackets."""
    shown = [axes for axes in figure.axes if axes.axison and axes.get_visible()]
    return [
        axis.get_label_text() or "an axis with no label"
        for axes in shown
        for axis, sharing in (
            (axes.xaxis, [own.xaxis for own in axes.get_shared_x_axes().get_siblings(axes)]),
            (axes.yaxis, [own.yaxis for own in axes.get_shared_y_axes().get_siblings(axes)]),
        )
        if not any(_UNIT.search(own.get_label_text()) for own in sharing) and _is_numbered(axis)
    ]


def _is_numbered(axis: Axis) -> bool:
    """Ticks that are names, such as those of methods, need no unit."""
    ticks = [tick.get_text() for tick in axis.get_ticklabels()] if axis.get_visible() else []
    return bool(ticks) and all(re.fullmatch(r"[-−+.e\d]+|\$.*\$", tick) for tick in ticks)
