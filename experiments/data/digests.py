"""Hashes of what a file means, which neither its compression nor a converter's version changes."""

import hashlib
import json
import zlib
from pathlib import Path

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

_DECIMALS = 4
_UNREADABLE = (OSError, EOFError, ValueError, KeyError, zlib.error, ImageFileError, HeaderDataError)


def content_digest(path: Path) -> str | None:
    """SHA-256 of an image's stored values, a table's numbers, a sidecar's times, or else the bytes.

    None if the file is absent or cannot be read as its name says.
    """
    try:
        if path.name.endswith((".nii", ".nii.gz")):
            values = nibabel.Nifti1Image.from_filename(path, mmap=False).dataobj.get_unscaled()  # pyright: ignore[reportAttributeAccessIssue]
        elif path.suffix in (".bval", ".bvec"):
            values = np.loadtxt(path).round(_DECIMALS)
        elif path.suffix == ".json":
            sidecar = json.loads(path.read_bytes())
            values = np.r_[sidecar["RepetitionTime"], sidecar["SliceTiming"]].round(_DECIMALS)
        else:
            return hashlib.sha256(path.read_bytes()).hexdigest()
    except _UNREADABLE:
        return None
    numbers = (values + 0.0).astype("<f8")  # the sum turns −0 into 0
    return hashlib.sha256(str(numbers.shape).encode() + numbers.tobytes()).hexdigest()
