import base64
import re
from io import BytesIO
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from PIL import Image

from jmr import plot
from jmr.plot.curves import curves_drawing
from jmr.plot.drawing.axes import round_ticks
from jmr.plot.drawing.colours import palette
from jmr.plot.maps import map_drawing


def parsed(drawing):
    return ElementTree.fromstring(drawing.markup("a <title>"))


def points_of(path):
    return np.array(re.findall(r"[ML](\S+?) ([-\d.]+)", path.get("d")), float)


def test_a_drawn_slice_is_upright_and_its_outline_lies_on_its_voxels():
    volume = np.zeros((8, 6, 1))
    volume[0, 5] = 1  # on the right and at the front, since the file runs from right to left
    layer = plot.Layer(volume, "<signal>", (0, 1), "gray", volume > 0)
    drawing = parsed(map_drawing([layer], np.diag([-2.0, 3, 1, 1])))
    image = drawing.find("image")
    pixels = np.array(Image.open(BytesIO(base64.b64decode(image.get("href").partition(",")[2]))))
    assert np.argwhere(pixels[..., 0] == 255).tolist() == [[0, 7]]
    x, y, width, height = (float(image.get(key)) for key in ("x", "y", "width", "height"))
    assert width / height == pytest.approx(16 / 18, 1e-3)
    outline = points_of(drawing.find("path[@stroke='red']"))
    np.testing.assert_allclose(outline.min(axis=0), [x + width * 7 / 8, y], atol=0.1)
    np.testing.assert_allclose(outline.max(axis=0), [x + width, y + height / 6], atol=0.1)
    words = {
        text.text: (float(text.get("x")), float(text.get("y"))) for text in drawing.iter("text")
    }
    assert words["L"][0] < words["R"][0] and words["A"][1] < words["P"][1]
    assert "<signal>" in words


def test_a_curve_passes_the_ticks_of_its_values_and_breaks_at_a_gap():
    drawing = parsed(curves_drawing({"": ([10, 20, 30, 40], [1, np.nan, 2, 4])}, "x", "y"))
    curve, ticks = drawing.find("path"), {text.text: text for text in drawing.iter("text")}
    assert re.findall("[ML]", curve.get("d")) == ["M", "M", "L"]
    expected = [float(ticks["30"].get("x")), float(ticks["2"].get("y"))]
    np.testing.assert_allclose(points_of(curve)[1], expected, atol=0.1)


@pytest.mark.parametrize("values", [[], [0, 0], [3e9, 3e9], [np.nan, np.inf]])
def test_a_curve_without_a_range_is_drawn(values):
    markup = curves_drawing({"": (np.arange(len(values)), values)}, "x", "y").markup("")
    assert not re.search("nan|inf", markup)


def test_ticks_are_round_numbers():
    assert list(round_ticks((-0.21, 0.3)).values()) == ["−0.2", "−0.1", "0", "0.1", "0.2", "0.3"]


@pytest.mark.parametrize(
    "name", ["viridis", "magma", "cividis", "coolwarm", "turbo", "hsv", "gray"]
)
def test_a_palette_is_matplotlibs(name):
    expected = matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3]
    assert np.abs(palette(name).astype(int) - expected).mean() < 1


def test_an_outline_runs_along_the_masks_own_voxels_however_the_volume_is_stored():
    mask = np.zeros((8, 6, 1), bool)
    mask[1:3, 2:5] = True
    layer = plot.Layer(np.ones(mask.shape), "signal", outline=mask)
    (lines,) = plot.map_figure([layer], np.diag([-2.0, 3, 1, 1])).axes[0].collections
    points_mm = np.concatenate(lines.get_segments())
    assert len(lines.get_segments()) == 2 * (2 + 3)
    np.testing.assert_allclose(points_mm.min(axis=0), [2 * 4.5, 3 * 1.5])
    np.testing.assert_allclose(points_mm.max(axis=0), [2 * 6.5, 3 * 4.5])
