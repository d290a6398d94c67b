"""The elements of a drawing. Lengths are in pixels, from its top left corner."""

import base64
import html
import struct
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

FONT_PX = 14
LINE_PX = 18
_LETTER_WIDTH = 0.5  # of the font's size, on average
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_BITS, _PNG_RGB = 8, 2


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float


@dataclass(frozen=True)
class Drawing:
    """A picture that the browser renders."""

    width_px: float
    height_px: float
    elements: list[str]

    def markup(self, title: str) -> str:
        return element(
            "svg",
            "".join(self.elements),
            aria_label=title,
            role="img",
            width=self.width_px,
            height=self.height_px,
            viewBox=f"0 0 {self.width_px:g} {self.height_px:g}",
            font_family="sans-serif",
            font_size=FONT_PX,
        )


def element(tag: str, inner: str = "", **attributes: Any) -> str:
    """`inner` is markup. An underscore in an attribute's name stands for a hyphen."""
    written = "".join(
        f' {name.replace("_", "-")}="{html.escape(_short(value))}"'
        for name, value in attributes.items()
    )
    return f"<{tag}{written}>{inner}</{tag}>"


def _short(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)


def text(x: float, y: float, words: str, anchor: str = "middle", **style: Any) -> str:
    """One line, whose middle is at the height `y`."""
    return element("text", html.escape(words), x=x, y=y, dy="0.35em", text_anchor=anchor, **style)


def upward_text(x: float, y: float, words: str, longest_px: float = np.inf) -> str:
    """In smaller letters, if it would be too long."""
    size_px = min(FONT_PX, longest_px / (_LETTER_WIDTH * len(words) or 1))
    return text(x, y, words, font_size=size_px, transform=f"rotate(-90 {x:g} {y:g})")


def rectangle(box: Box, **style: Any) -> str:
    return element("rect", **box._asdict(), **style)


def lines(strokes: Float[np.ndarray, "stroke point 2"], colour: str, **style: Any) -> str:
    """Each stroke joins its points. One that is not finite leaves a gap."""
    steps = []
    for points in strokes:
        known = np.isfinite(points).all(axis=1)
        pens = np.where(np.r_[False, known[:-1]], "L", "M")[known]
        steps += [f"{pen}{x:.1f} {y:.1f}" for pen, (x, y) in zip(pens, points[known], strict=True)]
    return element("path", d="".join(steps), stroke=colour, **{"fill": "none"} | style)


def dots(points: Float[np.ndarray, "point 2"], colour: str, size_px: float, **style: Any) -> str:
    known = points[np.isfinite(points).all(axis=1)].tolist()
    steps = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in known)
    return element(
        "path", d=steps, stroke=colour, stroke_width=size_px, stroke_linecap="round", **style
    )


def image(pixels: UInt8[np.ndarray, "across up 3"], box: Box, *, smooth: bool = False) -> str:
    return element(
        "image",
        **box._asdict(),
        preserveAspectRatio="none",
        style=f"image-rendering: {'auto' if smooth else 'pixelated'}",
        href=f"data:image/png;base64,{base64.b64encode(png_of(pixels)).decode()}",
    )


def png_of(pixels: UInt8[np.ndarray, "across up 3"]) -> bytes:
    width, height, _ = pixels.shape
    rows = pixels.swapaxes(0, 1)[::-1].reshape(height, -1)
    chunks = (
        b"IHDR" + struct.pack(">IIBB3x", width, height, _PNG_BITS, _PNG_RGB),
        # A zero before each row says that it is stored as it is.
        b"IDAT" + zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes(), 3),
        b"IEND",
    )
    return _PNG_SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
