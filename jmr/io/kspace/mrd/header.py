"""What the XML header says of the encoding.

The ismrmrd package's parser refuses a whole header for one element that is foreign or missing, as
is common in converted files. So the few values that matter are looked up directly.
"""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError
from jmr.io.files import reading


@dataclass(frozen=True, eq=False)
class Space:
    matrix: Int[np.ndarray, " 3"]
    field_of_view_mm: Float[np.ndarray, " 3"]

    @property
    def voxel_mm(self) -> Float[np.ndarray, " 3"]:
        return self.field_of_view_mm / self.matrix


@dataclass(frozen=True, eq=False)
class Encoding:
    encoded: Space
    reconstructed: Space
    trajectory_type: str
    centres: dict[str, int]
    """The value of a counter at the centre of k-space, where the header's limits give it."""
    maxima: dict[str, int]


def parse_encoding(xml: bytes, number: int, path: Path) -> Encoding:
    with reading(path, "ISMRMRD file"):
        encodings = ElementTree.fromstring(xml.strip(b"\0 \r\n\t")).findall("{*}encoding")
        if number >= len(encodings):
            raise InputError(
                f"The header of {path} lacks encoding {number}, to which its readouts refer. "
                "Convert it again."
            )
        encoding = encodings[number]
        return Encoding(
            encoded=_space(encoding, "encodedSpace", path),
            reconstructed=_space(encoding, "reconSpace", path),
            trajectory_type=encoding.findtext("{*}trajectory", "other").strip().lower(),
            centres=_limits(encoding, "center"),
            maxima=_limits(encoding, "maximum"),
        )


def _space(encoding: ElementTree.Element, name: str, path: Path) -> Space:
    def triple(field: str) -> np.ndarray:
        texts = [encoding.findtext(f"{{*}}{name}/{{*}}{field}/{{*}}{axis}") for axis in "xyz"]
        return np.array([float(text or 0) for text in texts])

    matrix = triple("matrixSize")
    matrix[2] = matrix[2] or 1  # 2-D scans may leave it out
    if not (np.isfinite(matrix).all() and matrix[:2].min() > 1 and matrix[2] >= 1):
        raise InputError(f"The header of {path} has no usable matrixSize in {name}. Add it.")
    return Space(matrix.astype(int), triple("fieldOfView_mm"))


def _limits(encoding: ElementTree.Element, field: str) -> dict[str, int]:
    return {
        counter.tag.rpartition("}")[2]: int(float(text))
        for counter in encoding.findall("{*}encodingLimits/*")
        if (text := counter.findtext(f"{{*}}{field}"))
    }
