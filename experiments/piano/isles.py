"""Folders in the layout of ISLES 2017: SUBJECT/NAME/NAME.nii, with the kind of image in NAME."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jmr import InputError, io, perfusion

_MAPS = {
    "ADC": "MR_ADC",
    "CBF": "MR_rCBF",
    "CBV": "MR_rCBV",
    "MTT": "MR_MTT",
    "TTP": "MR_TTP",
    "Tmax": "MR_Tmax",
}


@dataclass(frozen=True)
class Subject:
    series: io.Image
    lesion: np.ndarray
    maps: dict[str, np.ndarray]


def _image(folder: Path, kind: str) -> Path | None:
    found = [path for path in folder.glob(f"*/*.O.{kind}.*.nii*") if not path.name.startswith(".")]
    if len(found) > 1:
        raise InputError(f"{folder} has {len(found)} images of the kind {kind}. Keep one.")
    return found[0] if found else None


def find_subjects(root: Path) -> list[Path]:
    """Those with both a perfusion series and a lesion mask."""
    subjects = [
        folder
        for folder in sorted(root.glob("*/"))
        if _image(folder, "MR_4DPWI") and _image(folder, "OT")
    ]
    if not subjects:
        raise InputError(
            f"{root} has no subject like training_1/*.O.MR_4DPWI.*/*.nii with a lesion (*.O.OT.*)."
        )
    return subjects


def read_subject(folder: Path) -> Subject:
    paths = {
        kind: path for kind in ("MR_4DPWI", "OT", *_MAPS.values()) if (path := _image(folder, kind))
    }
    series = io.read_series(paths["MR_4DPWI"])
    maps = {
        name: np.nan_to_num(io.read_map(paths[kind], series.grid))
        for name, kind in _MAPS.items()
        if kind in paths
    }
    return Subject(series, io.read_mask(paths["OT"], series.grid), maps)


def write_simulated_subject(folder: Path, shape: tuple[int, int, int], seed: int) -> None:
    """With conventional maps by deconvolution, and no ADC."""
    phantom = perfusion.stroke_phantom(shape=shape, seed=seed)
    tracer = perfusion.prepare_tracer(phantom.series, "dsc")
    aif = perfusion.arterial_input(tracer.concentration[tracer.mask])
    bolus = perfusion.bolus_maps(tracer.concentration, aif, 1.0)
    images = {
        "MR_4DPWI": phantom.series,
        "OT": phantom.lesion,
        "MR_rCBF": bolus.cbf_ml_100ml_min,
        "MR_rCBV": bolus.cbv_ml_100ml,
        "MR_MTT": bolus.mtt_s,
        "MR_TTP": bolus.ttp_s,
        "MR_Tmax": bolus.tmax_s,
    }
    for number, (kind, data) in enumerate(images.items()):
        name = f"VSD.Brain.XX.O.{kind}.{number}"
        (folder / name).mkdir(parents=True)
        io.write_image(folder / name / f"{name}.nii", data, io.Grid(shape, phantom.affine))
