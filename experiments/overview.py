"""The README's picture: python -m experiments.overview jmr-demo docs/demo.png"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jmr import io
from jmr.plot.report import png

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


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(png(overview(Path(sys.argv[1]))))
