"""Each method's phantom as the files that a scanner's converter would write."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jmr import io, odf, perfusion, plot, pulse, relax
from jmr.cli.gated_phantom import gated_scan
from jmr.io.files import format_tsv
from jmr.io.gradients import format_fsl_gradients


@dataclass(frozen=True, kw_only=True)
class SimulatedScan:
    """A scan, its true maps under the names that a fit gives them, and how to judge a fit."""

    description: str
    file_name: str
    series: np.ndarray
    grid: io.Grid
    mask: np.ndarray
    text_files: dict[str, str]
    truth: dict[str, np.ndarray]
    compared: str
    """The map that the demo shows and scores."""
    layer: Callable[[np.ndarray, str], plot.Layer]
    """Draws that map, given a word for which one it is."""
    score: Callable[[np.ndarray], dict[str, float]] = lambda found: {}
    command: str = ""
    """That which fits it, if not the one of the same name."""
    frame_time_s: float | None = None
    options: dict[str, str] = field(default_factory=dict)
    """What the fit cannot read from the files."""

    @property
    def flags(self) -> list[str]:
        options = {"mask": "mask.nii.gz"} | self.options
        return [word for name, value in options.items() for word in (f"--{name}", value)]


def _grid(series: np.ndarray, voxel_size_mm: tuple[float, ...] | np.ndarray) -> io.Grid:
    return io.Grid(series.shape[:3], np.diag([*voxel_size_mm, 1.0]))


def _sidecar(**fields: object) -> str:
    return json.dumps(fields, indent=2) + "\n"


def _relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _speed_layer(top_mm_s: float) -> Callable[[np.ndarray, str], plot.Layer]:
    return lambda velocity, which: plot.Layer(
        np.linalg.norm(velocity, axis=-1), f"{which} speed (mm/s)", (0, top_mm_s), "magma"
    )


def _myelin(seed: int) -> SimulatedScan:
    phantom = relax.myelin_phantom(seed=seed)
    truth = 100 * phantom.myelin_fraction
    times_s = (np.asarray(phantom.train.echo_times_ms, float) / 1000).round(6)
    return SimulatedScan(
        description="A brain-like slice with a small lesion: 48 echoes, 8 ms apart, at SNR 200.",
        file_name="mese.nii.gz",
        series=phantom.series,
        grid=_grid(phantom.series, phantom.voxel_size_mm),
        mask=phantom.mask,
        text_files={"mese.json": _sidecar(EchoTime=times_s.tolist())},
        truth={"MWFmap": truth, "TB1map": 100 * phantom.b1},
        compared="MWFmap",
        layer=lambda mwf, which: plot.Layer(mwf, f"{which} MWF (%)", (0, 20), "magma"),
        score=lambda mwf: {
            "MWF_RMSE_points": float(np.sqrt(np.square(mwf - truth)[phantom.mask].mean()))
        },
    )


def _mrf(seed: int) -> SimulatedScan:
    phantom = relax.mrf_phantom(seed=seed)
    train, truth = phantom.train, phantom.fractions
    columns = np.broadcast_arrays(*map(np.asarray, (train.flip_deg, train.tr_ms, train.te_ms)))
    sequence: dict = dict(zip(("flip_deg", "tr_ms", "te_ms"), columns, strict=True))
    return SimulatedScan(
        description="Myelin, tissue and free water in mixture: 500 complex frames at SNR 50.",
        file_name="mrf.nii.gz",
        series=phantom.series,
        grid=_grid(phantom.series, (2.0, 2.0, 5.0)),
        mask=np.ones(truth.shape[:3], bool),
        text_files={
            "sequence.tsv": format_tsv(sequence),
            "truth_fractions.tsv": format_tsv({"t1_ms": phantom.t1_ms, "t2_ms": phantom.t2_ms}),
        },
        options={"sequence": "sequence.tsv", "inversion-time": f"{train.inversion_time_ms:g}"},
        truth={"fractions": truth},
        compared="fractions",
        layer=lambda fractions, which: plot.Layer(fractions[..., 2], f"{which} free water", (0, 1)),
    )


def _odf(seed: int) -> SimulatedScan:
    phantom = odf.fibre_phantom(seed=seed)
    grid = io.Grid(phantom.mask.shape, phantom.affine)
    bval, bvec = format_fsl_gradients(io.GradientTable(phantom.b_values, phantom.directions), grid)

    def as_peaks(volume: np.ndarray) -> np.ndarray:
        return volume.reshape(*grid.shape, -1, 3)

    return SimulatedScan(
        description="Two crossing bundles and a ring: 30 directions at b = 1500 and SNR 15.",
        file_name="dwi.nii.gz",
        series=phantom.series,
        grid=grid,
        mask=phantom.mask,
        text_files={"dwi.bval": bval, "dwi.bvec": bvec},
        truth={"peaks": phantom.fibres.reshape(*grid.shape, -1)},
        compared="peaks",
        layer=lambda peaks, which: plot.Layer(
            plot.direction_colours(np.abs(as_peaks(peaks)).sum(axis=3)), f"{which} fibre directions"
        ),
        score=lambda peaks: {
            "mean_angular_error_deg": float(
                odf.angular_errors_deg(as_peaks(peaks), phantom.fibres).mean()
            )
        },
    )


def _pulse(seed: int) -> SimulatedScan:
    phantom = pulse.pipe_phantom(seed=seed)
    acquisition, truth = phantom.acquisition, phantom.velocity_mm_s
    frame_time_s, times_s = (
        float(np.asarray(acquisition.frame_time_s)),
        np.asarray(acquisition.slice_times_s),
    )
    return SimulatedScan(
        description="Nine pipes that carry sine waves at up to 1 mm/s: 5 frames, 1 % noise.",
        file_name="bold.nii.gz",
        series=phantom.series,
        grid=_grid(phantom.series, np.asarray(acquisition.voxel_size_mm)),
        mask=np.ones(truth.shape[:3], bool),
        text_files={
            "bold.json": _sidecar(RepetitionTime=frame_time_s, SliceTiming=times_s.tolist())
        },
        frame_time_s=frame_time_s,
        truth={"velocity": truth},
        compared="velocity",
        layer=_speed_layer(1.2),
        score=lambda velocity: {"velocity_relative_error": _relative_error(velocity, truth)},
    )


def _perfusion(seed: int) -> SimulatedScan:
    phantom = perfusion.tracer_phantom(seed=seed)
    truth, inner = phantom.velocity_mm_s, 3 * (slice(3, -3),)
    return SimulatedScan(
        description="A smooth texture that swirls at up to 0.6 mm/s and diffuses: 16 frames.",
        file_name="tracer.nii.gz",
        series=phantom.series,
        grid=_grid(phantom.series, phantom.voxel_size_mm),
        mask=np.ones(truth.shape[:3], bool),
        text_files={"tracer.json": _sidecar(RepetitionTime=phantom.frame_time_s)},
        frame_time_s=phantom.frame_time_s,
        options={"signal": "concentration"},
        truth={"velocity": truth, "diffusivity": phantom.diffusivity_mm2_s},
        compared="velocity",
        layer=_speed_layer(0.6),
        score=lambda velocity: {
            "inner_velocity_relative_error": _relative_error(velocity[inner], truth[inner])
        },
    )


def _stroke(seed: int) -> SimulatedScan:
    phantom = perfusion.stroke_phantom(seed=seed)
    return SimulatedScan(
        description="A DSC scan with a slow, poorly perfused lesion: 45 frames, 1 s apart.",
        command="perfusion",
        file_name="dsc.nii.gz",
        series=phantom.series,
        grid=io.Grid(phantom.mask.shape, phantom.affine),
        mask=phantom.mask,
        text_files={"dsc.json": _sidecar(RepetitionTime=1.0)},
        frame_time_s=1.0,
        options={"signal": "dsc", "lesion": "truth_lesion.nii.gz"},
        truth={
            "CBF": phantom.cbf_ml_100ml_min,
            "CBV": phantom.cbv_ml_100ml,
            "lesion": phantom.lesion,
        },
        compared="CBF",
        layer=lambda cbf, which: plot.Layer(cbf, f"{which} CBF (ml/100 ml/min)", (0, 90)),
    )


PHANTOMS = {
    "stroke": _stroke,
    "gated": gated_scan,
    "myelin": _myelin,
    "mrf": _mrf,
    "odf": _odf,
    "pulse": _pulse,
    "perfusion": _perfusion,
}
