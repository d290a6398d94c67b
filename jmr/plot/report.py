"""Self-contained HTML pages."""

import base64
import html
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jinja2

from jmr.plot.drawing.svg import Drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS = {
    **{"mm2_per_s": "mm²/s", "mm_per_s": "mm/s", "m_per_s": "m/s", "m_s": "m/s", "per_s": "1/s"},
    **{"percent": "%", "deg": "°", "mm": "mm", "ms": "ms", "s": "s", "ml": "ml", "bpm": "1/min"},
}
"""By the ends of names. An end that contains another stands before it."""
_SPELLINGS = {"t1": "T1", "t2": "T2", "b1": "B1", "gfa": "GFA", "auc": "AUC", "l2": "L²"}


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it. Tables, image files and links are keyed by caption."""

    title: str
    text: str = ""
    figure: "Drawing | Figure | None" = None
    facts: Mapping[str, object] = field(default_factory=dict)
    links: Mapping[str, str] = field(default_factory=dict)
    tables: Mapping[str, Sequence[Mapping[str, object]]] = field(default_factory=dict)
    images: Mapping[str, str] = field(default_factory=dict)
    tiles: Sequence[tuple[str, str, str]] = ()
    """Small pictures side by side: each one's caption, its file, and any page that it leads to."""
    viewer: Mapping[str, object] = field(default_factory=dict)
    """The `packed_maps`, of which a page may have one set."""


def png(figure: "Figure") -> bytes:
    """The same bytes for the same figure, whenever it is drawn."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=110, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def render_report(
    title: str,
    sections: Sequence[Section],
    *,
    subtitle: str = "",
    verdict: str = "",
    doubts: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> str:
    """A page that opens with its verdict, doubts and warnings. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jmr.plot", "."), autoescape=True, trim_blocks=True
    )
    environment.filters["markup"] = _markup
    environment.filters["cell"] = _cell
    environment.filters["label"] = _label
    environment.filters["columns"] = lambda rows: list({key: 0 for row in rows for key in row})
    template = environment.get_template("report.html")
    return template.render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        verdict=verdict,
        doubts=doubts,
        warnings=warnings,
    )


def _markup(figure: "Drawing | Figure", title: str) -> str:
    if isinstance(figure, Drawing):
        return figure.markup(title)
    encoded = base64.b64encode(png(figure)).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/png;base64,{encoded}">'


def _label(key: object) -> str:
    """A key as a reader would write it: frame_time_s is "frame time (s)"."""
    key = str(key)
    for suffix, unit in _UNITS.items():
        if key.endswith(f"_{suffix}"):
            key = f"{key.removesuffix(f'_{suffix}')} ({unit})"
            break
    return " ".join(_SPELLINGS.get(word, word) for word in key.replace("_", " ").split(" "))


def _cell(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return "–" if value is None else str(value)
