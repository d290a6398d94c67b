"""Multi-echo scans in Philips's PAR/REC format."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel import parrec

from jmr.errors import InputError, warn
from jmr.io.files import reading, require_file
from jmr.io.images.grid import Grid
from jmr.io.images.volumes import Image
from jmr.io.limits import require_room

PHILIPS_SUFFIXES = (".par", ".rec")
_MAGNITUDE = 0
_SEQUENCES = {0: "IR", 1: "SE", 2: "GR"}  # other numbers mark images that the scanner derived


def read_philips_echoes(path: Path) -> tuple[Image, dict[str, Any]]:
    """The measured magnitudes, and what a BIDS sidecar would say of them."""
    require_file(path, "image")
    files = parrec.PARRECImage.filespec_to_file_map(path)
    for file in files.values():
        require_file(str(file.filename), "half of the PAR/REC pair")
    with reading(path, "PAR/REC image"):
        # The display values may have a scale of their own in each image; these do not.
        scan: Any = parrec.PARRECImage.from_file_map(files, scaling="fp", strict_sort=True)
        require_room(path, int(np.prod(scan.shape)), 12)
        data = np.asarray(scan.dataobj, np.float32).reshape(*scan.shape[:3], -1)
    planes = scan.header.image_defs[scan.header.get_sorted_slice_indices()]
    volumes = planes[:: data.shape[2]]
    kept = (volumes["image_type_mr"] == _MAGNITUDE) & np.isin(
        volumes["scanning sequence"], list(_SEQUENCES)
    )
    if not kept.any():
        raise InputError(f"{path} holds no measured magnitudes. Export the echoes themselves.")
    if not kept.all():
        warn(f"{np.count_nonzero(~kept)} volumes of {path} are no echoes, and were left out.")
    fields = {
        "EchoTime": (volumes["echo_time"][kept] / 1000).tolist(),
        "ScanningSequence": [_SEQUENCES[n] for n in np.unique(volumes["scanning sequence"][kept])],
        "MRAcquisitionType": "3D" if scan.header.general_info["scan_mode"] == "3D" else "2D",
    }
    return Image(path, data[..., kept], Grid(data.shape[:3], scan.affine)), fields
