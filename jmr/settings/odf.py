"""Options of the fibre ODF fit and of tracking."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.errors import InputError
from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds, Settings, option_name

VectorLengths = Literal["scale", "ignore"]
LARGEST_UNWEIGHTED_B = 80.0
"""Volumes with a b-value up to this, in s/mm², count as unweighted."""
SHELL_GAP_B = 80.0
"""b-values closer than this, in s/mm², lie on one shell. Scanners jitter by less."""

Solver = Literal["admm", "nesterov", "newton"]
_WEIGHT = Bounds(at_least=0, at_most=1e4)
_GUIDE_WEIGHT = 0.7  # more merges fibres that cross at 45°
_EXPLICIT_MODELS = ("qball", "csa", "tensor")
_OF_INVERSION = (
    *("penalty", "horizontal_weight", "isotropic_weight", "edge_scale", "negativity_weight"),
    *("guide_weight", "solver", "duality_gap"),
)


@dataclass(frozen=True, kw_only=True)
class OdfSettings(Settings):
    """Options of `fit_odf`. Weights are relative to the data's own weight on order 2."""

    model: Literal["csd", "scaled-csd", "msmt", "qball", "csa", "csa-inverse", "tensor"] = "csd"
    """Deconvolution of the signal, of its ratio to b = 0, or with grey matter and CSF; Tuch's
    Q-ball; the solid-angle Q-ball by its formula or as an inverse problem; or the tensor."""
    basis: Literal["harmonic", "linear"] = "harmonic"
    """Spherical harmonics, or piecewise-linear functions on a subdivided icosahedron."""
    lmax: Annotated[int, Bounds(at_least=2, at_most=12)] = 8
    """Highest order of the spherical harmonics; even."""
    subdivisions: Annotated[int, Bounds(at_least=2, at_most=10)] = 7
    """Parts n of each edge of the icosahedron. The linear basis has 5n² + 1 functions."""
    b0_threshold: Annotated[float | None, NON_NEGATIVE] = None
    """Volumes with a b-value up to this are unweighted. By default 80, or up to 300 if a scan has
    such volumes in the place of b = 0."""
    response_form: Literal["harmonic", "gaussian"] = "harmonic"
    """What is estimated of one fibre's response: a mixture of tensors, as zonal harmonics, or
    one tensor's eigenvalues."""
    penalty: Literal["l2", "hor", "hor+grad", "hor+iso"] | None = None
    """`l2` fits each voxel alone, and `hor` adds smoothness along fibres. To that `hor+grad` adds
    smoothness on the sphere, and `hor+iso`, the default, in every spatial direction. After
    `hor+iso`, a deconvolution fits the fibres' densities anew in each voxel."""
    l2_weight: Annotated[float, Bounds(at_least=1e-6, at_most=1e4)] = 1e-3
    """Weight of the ODF's squared norm."""
    horizontal_weight: Annotated[float | None, _WEIGHT] = None
    """Weight of the change per voxel along fibres. By default it follows from the one that best
    predicts directions left out of a trial fit."""
    isotropic_weight: Annotated[float | None, _WEIGHT] = None
    """Weight of the change per voxel in any direction. By default it is chosen likewise."""
    angular_weight: Annotated[float | None, _WEIGHT] = None
    """Weight of the gradient on the sphere. By default it follows the horizontal weight, and for
    qball and csa it best predicts left-out directions."""
    guide_weight: Annotated[float | None, _WEIGHT] = None
    """Weight of the ODF in directions where a first fit finds no fibre nearby. By default 0.7 for
    the single-tissue deconvolutions with the default penalty and basis, and else 0."""
    edge_scale: Annotated[float | None, Bounds(at_least=1e-3, at_most=1e4)] = None
    """Preserve edges, such as the ends of bundles: changes per voxel beyond this multiple of the
    typical ODF's mean are penalised only linearly. Try 0.3."""
    negativity_weight: Annotated[float | None, _WEIGHT] = None
    """Weight of the ODF's negative part; 0 lifts the constraint. By default 0.5, and the
    constraint is exact for msmt and in the linear basis."""
    solver: Solver | None = None
    """All reach the same minimiser, and `newton` is the thesis's. By default, the fastest."""
    tolerance: Annotated[float, Bounds(above=0, at_most=1)] = 1e-3
    """The solver stops when a step changes the ODFs by less than this share."""
    max_iterations: Annotated[int, POSITIVE] = 500
    """Most steps of the solver."""
    duality_gap: bool = False
    """Report a bound on how far the objective is from its minimum."""

    @property
    def inverted(self) -> bool:
        """Whether the model is solved as a penalised inverse problem."""
        return self.model not in _EXPLICIT_MODELS

    @property
    def deconvolves(self) -> bool:
        """Whether the model has a response."""
        return self.model in ("csd", "scaled-csd", "msmt")

    @property
    def chosen_penalty(self) -> str:
        return self.penalty or "hor+iso"

    @property
    def chosen_guide_weight(self) -> float:
        if self.guide_weight is not None:
            return self.guide_weight
        usual = self.chosen_penalty == "hor+iso" and self.basis == "harmonic"
        return _GUIDE_WEIGHT * (
            usual and self.model in ("csd", "scaled-csd") and self.negativity_weight != 0
        )

    @property
    def refits_densities(self) -> bool:
        """Whether the penalised fit gives only the ODFs' shapes, and each voxel its densities."""
        is_spatial = (self.horizontal_weight, self.isotropic_weight) != (0, 0)
        return self.deconvolves and self.chosen_penalty == "hor+iso" and is_spatial

    @property
    def exactly_constrained(self) -> bool:
        return self.negativity_weight is None and (self.model == "msmt" or self.basis == "linear")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.inverted:
            for name in _OF_INVERSION + ("angular_weight",) * (self.model == "tensor"):
                if getattr(self, name) is not None and getattr(self, name) is not False:
                    raise InputError(
                        f"The model {self.model} is a formula and has no '{option_name(name)}'. "
                        "Leave that out, or use the model csd or csa-inverse."
                    )
        for fault, message in self._conflicts():
            if fault:
                raise InputError(message)

    def _conflicts(self) -> list[tuple[object, str]]:
        penalty = self.chosen_penalty
        exact_harmonics = self.exactly_constrained and self.basis == "harmonic"
        return [
            (self.lmax % 2, f"'lmax' must be even, not {self.lmax}."),
            (
                self.basis == "linear" and not self.deconvolves,
                f"The model {self.model} needs the harmonic basis.",
            ),
            (
                self.response_form == "gaussian" and not self.deconvolves,
                f"The model {self.model} has no response. Leave out 'response-form'.",
            ),
            (
                self.horizontal_weight and penalty == "l2",
                "'horizontal-weight' needs a penalty other than l2.",
            ),
            (
                self.guide_weight and (penalty == "l2" or self.negativity_weight == 0),
                "'guide-weight' needs a penalty other than l2, and a constraint.",
            ),
            (self.edge_scale and penalty == "l2", "'edge-scale' needs a penalty other than l2."),
            (
                self.isotropic_weight and penalty != "hor+iso",
                "'isotropic-weight' needs the penalty hor+iso.",
            ),
            (
                self.angular_weight and self.inverted and penalty != "hor+grad",
                "'angular-weight' needs the penalty hor+grad.",
            ),
            (
                self.edge_scale and self.solver == "newton",
                "The solver newton needs a quadratic penalty. Leave out 'edge-scale' or 'solver'.",
            ),
            (
                self.solver == "admm" and penalty != "l2",
                "The solver admm fits each voxel alone. Give --penalty l2, or leave out 'solver'.",
            ),
            (
                exact_harmonics and self.solver == "newton",
                "The solver newton needs a 'negativity-weight' for msmt. Give one, such as 10.",
            ),
            (
                self.duality_gap and (exact_harmonics or self.negativity_weight == 0),
                "'duality-gap' needs a positive 'negativity-weight' here.",
            ),
        ]


@dataclass(frozen=True, kw_only=True)
class TrackSettings(Settings):
    """Options of `track_fibres`."""

    step_mm: Annotated[float | None, Bounds(at_least=0.001, at_most=100)] = None
    """Length of a step, in millimetres. By default, half the smallest voxel size."""
    angle_deg: Annotated[float, Bounds(at_least=5, at_most=85)] = 25.0
    """Sharpest turn per step, in degrees."""
    cutoff: Annotated[float, NON_NEGATIVE] = 0.15
    """Stop where the ODF ahead is below this share of a strong fibre's amplitude: the peak that a
    twentieth of the voxels exceed."""
    min_gfa: Annotated[float, Bounds(at_least=0, at_most=1)] = 0.0
    """Stop where the GFA is below this."""
    min_length_mm: Annotated[float | None, NON_NEGATIVE] = None
    """Drop shorter tracks, in millimetres. By default, five voxels."""
    max_length_mm: Annotated[float | None, Bounds(above=0, at_most=1e4)] = None
    """Longest track, in millimetres. By default 125 voxels, or 1.5 times the image's longest side
    if that is more."""

    def lengths_mm(self, voxel_size_mm: float, longest_side_mm: float) -> tuple[float, float]:
        """The least and the greatest length. One that was given overrules the other's default."""
        longest_mm = self.max_length_mm or max(125 * voxel_size_mm, 1.5 * longest_side_mm)
        if self.min_length_mm is None:
            return min(5 * voxel_size_mm, longest_mm / 2), longest_mm
        return self.min_length_mm, max(longest_mm, self.min_length_mm)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_length_mm and (self.min_length_mm or 0) > self.max_length_mm:
            raise InputError("'min-length' exceeds 'max-length'. Lower the one or raise the other.")
