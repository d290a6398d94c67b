"""The manual's pictures: python -m experiments.manual_pictures REAL_SCANS docs/pictures"""

import base64
import contextlib
import os
import re
import subprocess
import sys
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

from jmr import cli, io
from jmr.plot.report import png

_FROM_REPORTS = {
    "myelin": ("myelin {myelin}/mese.nii.gz --mask {myelin}/mask.nii.gz", "Maps", 352),
    "mrf": (
        "mrf {kspace}/scan.h5 --sequence {kspace}/sequence.tsv --inversion-time 20 "
        "--time-bandwidth 0",
        "Components",
        704,
    ),
    "odf": ("odf scans/odf/brain_b2000/dwi.nii.gz", "ODFs", 755),
    "misfit": (
        "odf scans/odf/brain_b2000/dwi.nii.gz --model tensor",
        "Misfit by slice and volume",
        370,
    ),
    "tracks": ("track odf/fod.nii.gz", "Tracks", 831),
    "arteries": ("pulse scans/pulse/epi_forrest_156/bold.nii.gz", "Pulsation", 352),
    "slow_waves": ("pulse {pulse}/bold.nii.gz", "Maximum-intensity projections", 704),
    "transport": (
        "perfusion {perfusion}/tracer.nii.gz --signal concentration",
        "The fields",
        1056,
    ),
    "bolus": (
        "perfusion {stroke}/dsc.nii.gz --signal dsc --method bolus",
        "Conventional maps",
        704,
    ),
}
"""Each picture's command, the figure of its report, and how many rows of pixels to keep."""

_WINDOW_BARS_PX = 200  # even a headless window has them, and they take from the page
_MOST_BYTES = 300_000  # a larger picture gets a palette

_PANELS = {
    "myelin": ("MWFmap", "myelin water (0 to 20 %)", 20.0),
    "odf": ("peaks", "fibre directions", None),
    "pulse": ("velocity", "wave speed (0 to 1.2 mm/s)", 1.2),
    "perfusion": ("velocity", "tracer speed (0 to 0.6 mm/s)", 0.6),
}


def overview(demo: Path) -> Figure:
    figure = Figure(figsize=(10, 5.3), layout="constrained")
    for column, (name, (image, title, top)) in enumerate(_PANELS.items()):
        paths = {"truth": f"phantoms/{name}/truth_{image}", "fit": f"{name}/{image}"}
        for row, (label, path) in enumerate(paths.items()):
            data = io.read_image(demo / f"{path}.nii.gz").data
            axes = figure.add_subplot(2, 4, 4 * row + column + 1, facecolor="black", box_aspect=1)
            axes.set(
                xticks=[], yticks=[], title="" if row else title, ylabel="" if column else label
            )
            if top is None:
                peaks = data[:, :, 1].reshape(*data.shape[:2], -1, 3)
                lengths = np.linalg.norm(peaks, axis=-1)
                shown = lengths > 0.25 * lengths.max(axis=-1, keepdims=True)
                units, centres = peaks[shown] / lengths[shown, None], np.argwhere(shown)[:, :2]
                ends = np.stack([centres - units[:, :2] / 2, centres + units[:, :2] / 2], axis=1)
                axes.add_collection(LineCollection(list(ends), colors=np.abs(units).clip(0, 1)))
                axes.autoscale()
            else:
                sizes = np.linalg.norm(data, axis=-1)
                plane = sizes.max(axis=2) if name == "pulse" else sizes[..., sizes.shape[2] // 2]
                axes.imshow(plane.T, origin="lower", cmap="magma", vmin=0, vmax=top, aspect="auto")
    return figure


def draw_all(scans: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("scans").symlink_to(scans)
        _jmr("demo -o demo")
        _save(png(overview(Path("demo"))), folder / "demo.png")
        for name, (command, title, height) in _FROM_REPORTS.items():
            for phantom in set(re.findall(r"{(\w+)}", command)):
                _jmr(f"phantom {phantom} -o phantom-{phantom}")
            _jmr(re.sub(r"{(\w+)}", r"phantom-\1", command) + f" -o {name}")
            page = Path(name, "report.html").read_text(encoding="utf-8")
            _save(_picture_in(page, title), folder / f"{name}.png", height)


def _picture_in(page: str, title: str) -> bytes:
    """A report's figure as a PNG. Chromium renders one that the page holds as SVG."""
    if figure := re.search(f'alt="{title}" src="data:image/png;base64,(.*?)"', page):
        return base64.b64decode(figure[1])
    pattern = f'(<svg aria-label="{title}" role="img" width="(.*?)" height="(.*?)".*?</svg>)'
    ((drawing, *size_px),) = re.findall(pattern, page)
    width_px, height_px = (round(float(length)) for length in size_px)
    source, shot = Path("drawing.html").absolute(), Path("drawing.png").absolute()
    source.write_text(f'<meta charset="utf-8"><body style="margin: 0">{drawing}', encoding="utf-8")
    flags = ["--headless", "--hide-scrollbars", "--disable-background-networking"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    flags += [f"--window-size={width_px},{height_px + _WINDOW_BARS_PX}", f"--screenshot={shot}"]
    subprocess.run(["chromium", *flags, source.as_uri()], check=True, capture_output=True)
    Image.open(shot).crop((0, 0, width_px, height_px)).save(shot)
    return shot.read_bytes()


def _jmr(command: str) -> None:
    if cli.main([*command.split(), "--quiet"]):
        raise SystemExit(f"jmr {command} failed.")


def _save(picture: bytes, path: Path, height: int | None = None) -> None:
    image = Image.open(BytesIO(picture)).convert("RGB")
    image = image.crop((0, 0, image.width, height or image.height))
    image.save(path, optimize=True)
    if path.stat().st_size > _MOST_BYTES:
        image.quantize(method=Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    draw_all(Path(sys.argv[1]).absolute(), Path(sys.argv[2]).absolute())
