"""What --clean adds to the result of jmr pulse."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jmr import io, plot, pulse
from jmr.commands.outcome import Outcome
from jmr.commands.simulated import sidecar_text
from jmr.errors import warn
from jmr.io.acquisition.sidecars import read_sidecar
from jmr.io.files import format_tsv
from jmr.io.storage.results import published_path
from jmr.numerics import Progress
from jmr.numerics.solution import silent
from jmr.plot.maps import map_drawing
from jmr.plot.report import Section
from jmr.pulse.regressors import REGRESSOR_NAMES, frame_regressors, slice_regressors

_Files = dict[str, str | Callable[[Path], object]]
_COPIED_FIELDS = (
    "TaskName",
    "EchoTime",
    "FlipAngle",
    "PhaseEncodingDirection",
    "EffectiveEchoSpacing",
    "TotalReadoutTime",
)
"""Of the scan's sidecar: what later steps need, and what holds for any choice of frames."""
_LEAST_VISIBLE_SHARE = 0.1  # below it, only a pulse that is several times the noise is removed
_SLICE_IMAGES = tuple(f"regressor_{name}.nii.gz" for name in REGRESSOR_NAMES)


def with_cleaned(
    outcome: Outcome,
    image: io.Image,
    acquisition: pulse.EpiAcquisition,
    heartbeat: pulse.Heartbeat,
    progress: Progress = silent,
) -> Outcome:
    """`image` holds the heartbeat's frames as they were acquired, with no prediction among them."""
    run = pulse.remove_pulse(image.data, acquisition, heartbeat, progress=progress)
    if run.visible_share < _LEAST_VISIBLE_SHARE:
        warn(
            "At this frame time the pulse looks like slow activity, which is kept, so the cleaned "
            "run may hold much of it. Put the regressors into your model instead."
        )
    frame_time_s = float(np.asarray(acquisition.frame_time_s))
    # It is a series and no map, so it stays out of the regions' table and the viewer.
    files: _Files = {
        "cleaned.nii.gz": _image_writer(run.series, image.grid, frame_time_s),
        "cleaned.json": _sidecar(image, acquisition),
        "regressors.tsv": _confounds_tsv(heartbeat),
        **_slice_images(heartbeat, image.grid, acquisition.slice_axis, frame_time_s),
        "regressors_fsl.txt": _write_list_of_slice_images,
    }
    return replace(
        outcome,
        files=outcome.files | files,
        sections=[*outcome.sections, _section(run, image.grid)],
        methods=(
            f"{outcome.methods} To clean the run, the harmonics of the cardiac phase were fitted "
            f"in each voxel together with all changes slower than a period of "
            f"{run.kept_period_s:.3g} s, shrunk by their noise, and subtracted."
        ),
    )


def _image_writer(
    series: np.ndarray, grid: io.Grid, frame_time_s: float
) -> Callable[[Path], object]:
    return partial(io.write_image, data=series, grid=grid, frame_time_s=frame_time_s)


def _sidecar(image: io.Image, acquisition: pulse.EpiAcquisition) -> str:
    """The timing is the one that was used, which flags may have given."""
    stated = read_sidecar(image.path).fields
    copied = {key: stated[key] for key in _COPIED_FIELDS if _is_plain(dict.get(stated, key))}
    if acquisition.frame_starts_s is None:
        frames = {"RepetitionTime": float(np.asarray(acquisition.frame_time_s))}
    else:
        frames = {"VolumeTiming": np.round(acquisition.frame_starts_s, 6).tolist()}
    return sidecar_text(
        **copied,
        **frames,
        SliceTiming=np.round(acquisition.slice_times_s, 6).tolist(),
        SliceEncodingDirection="ijk"[acquisition.slice_axis],
        SkullStripped=False,
    )


def _is_plain(value: object) -> bool:
    """A field that is missing, or is given twice, is no reason to lose the result."""
    return isinstance(value, str | int | float)


def _confounds_tsv(heartbeat: pulse.Heartbeat) -> str:
    names = [f"cardiac_{name}" for name in REGRESSOR_NAMES]
    return format_tsv(dict(zip(names, frame_regressors(heartbeat).T, strict=True)))


def _slice_images(
    heartbeat: pulse.Heartbeat, grid: io.Grid, slice_axis: int, frame_time_s: float
) -> _Files:
    """One voxel for each slice, which FSL's FILM spreads over that slice."""
    regressors = np.moveaxis(slice_regressors(heartbeat)[None, None], 2, slice_axis)
    column = replace(grid, shape=regressors.shape[:3])
    return {
        name: _image_writer(regressors[..., index], column, frame_time_s)
        for index, name in enumerate(_SLICE_IMAGES)
    }


def _write_list_of_slice_images(path: Path) -> None:
    """With whole paths, since FEAT works in a folder of its own."""
    folder = published_path(path).parent
    path.write_bytes(b"".join(bytes(folder / name) + b"\n" for name in _SLICE_IMAGES))


def _section(run: pulse.CleanedRun, grid: io.Grid) -> Section:
    text = (
        f"The share of each voxel's variance at periods under {run.kept_period_s:.3g} s that was "
        f"removed. Slower changes had no part in the fit. The frames show {run.visible_share:.0%} "
        "of the pulse at those short periods."
    )
    layer = plot.Layer(100 * run.removed_share, "removed (%)", (0, 100), "magma")
    return Section("Cleaning", text, map_drawing([layer], grid.affine))
