"""The options of `jmr odf`."""

from dataclasses import dataclass
from pathlib import Path

from jmr.commands.declaration import Command, HeadOptions
from jmr.settings.odf import OdfSettings, VectorLengths


@dataclass(frozen=True, kw_only=True)
class OdfOptions(OdfSettings, HeadOptions):
    bval: Path | None = None
    """FSL's b-values. By default, the .bval file beside the scan."""
    bvec: Path | None = None
    """FSL's gradient directions. By default, the .bvec file beside the scan."""
    grad: Path | None = None
    """MRtrix's table of x y z b in world axes, instead of the two above. By default, an MRtrix
    image's own table or the .b file beside the scan, if there is one."""
    vector_lengths: VectorLengths | None = None
    """For gradient vectors not of unit length: `scale` each b-value by the squared length, or
    `ignore` the length."""
    shells: str | None = None
    """The weighted shells to use, as b-values with commas between them. By default, all."""
    drop_volumes: str | None = None
    """Volumes to leave out, counting from 0, as in 3,10:12. A range ends before its last number."""
    response: Path | None = None
    """One fibre's response in MRtrix's format. By default it is estimated."""
    gm_response: Path | None = None
    """Grey matter's response, for msmt with a given --response."""
    csf_response: Path | None = None
    """That of CSF, likewise."""
    l2_weight_map: Path | None = None
    """Image of factors by which the weight of the squared norm varies in space."""
    spatial_weight_map: Path | None = None
    """The same for the horizontal and the isotropic weight."""
    angular_weight_map: Path | None = None
    """The same for the angular weight."""
    dipy: bool = False
    """Also write fod_dipy: DIPY's default basis (legacy descoteaux07), in the bvec file's axes."""


ODF = Command(
    name="odf",
    summary="Spatially coherent fibre ODFs from a diffusion-weighted scan.",
    options=OdfOptions,
    inputs="One 4-D file: NIfTI, or MRtrix's .mif or .mih.",
)
