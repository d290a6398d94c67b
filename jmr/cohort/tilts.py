"""Gradient directions that several scans share, although their slices are tilted differently."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from jmr.cohort.scans import Scan
from jmr.errors import InputError
from jmr.io.acquisition.gradients import direction_file, fsl_axes
from jmr.io.images.volumes import read_placement

_SAME_TILT_DEG = 2.0  # fibres that turn by less than this are lost in the noise


def tilt_doubts(scans: list[Scan], chosen: list[Scan], options: Any) -> list[str]:
    """An inherited file is also compared over the scans that are not `chosen` in this run."""
    sharing: dict[Path | None, dict[Scan, np.ndarray]] = {}
    for scan in chosen if options.bvec or options.grad else scans:
        with contextlib.suppress(InputError):  # the scan's own fit tells of that
            path = direction_file(scan.files[0], options.bval, options.bvec, options.grad)
            axes = fsl_axes(read_placement(scan.files[0]))
            sharing.setdefault(path, {})[scan] = axes

    doubts = []
    for path, axes in sharing.items():
        if path is None or axes.keys().isdisjoint(chosen):
            continue
        one, _ = _furthest(axes, next(iter(axes)))
        other, angle_deg = _furthest(axes, one)
        if angle_deg > _SAME_TILT_DEG:
            doubts.append(
                f"{len(axes)} scans share the directions in {path}, but the tilts of {other.label} "
                f"and {one.label} differ by {angle_deg:.0f}°. Some scanners turn the gradients "
                "with the slices and some do not, so the fibres may be off by as much. Give each "
                "scan the .bvec that its converter wrote."
            )
    return doubts


def _furthest(axes: dict[Scan, np.ndarray], start: Scan) -> tuple[Scan, float]:
    """The scan whose axes are turned furthest from those of `start`, and by how many degrees."""
    cosines = {scan: (np.sum(own * axes[start]) - 1) / 2 for scan, own in axes.items()}
    furthest = min(cosines, key=lambda scan: cosines[scan])
    return furthest, float(np.degrees(np.arccos(np.clip(cosines[furthest], -1, 1))))
