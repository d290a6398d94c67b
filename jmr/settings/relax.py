"""Options of the relaxometry fits."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.errors import InputError
from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds, Settings, option_name

Method = Literal[
    "spijn", "spijn-3", "jnnomp", "jrnnomp",
    "nnls", "nnls-l1", "regnnls", "tikhonov", "tikhonov-slope", "tikhonov-curvature",
    "omp", "nnomp", "snnomp", "rnnomp",
    "bayesian", "reweighted-ls",
    "reweighted-nnls", "reweighted-nnls-2", "reweighted-l1", "reweighted-l1-2",
]  # fmt: skip
JOINT_METHODS = ("spijn", "spijn-3", "jnnomp", "jrnnomp")
RidgeChoice = Literal["chi2", "lcurve", "gcv"]
B1Estimate = Literal["decays", "match", "nnls"]
SpinEchoModel = Literal["epg", "epg-magnitude", "exponential"]

_Time = Annotated[float, Bounds(at_least=0.1, at_most=1e5)]
_Border = Annotated[float, NON_NEGATIVE]
_B1 = Annotated[float, Bounds(at_least=0.2, at_most=1.8)]
_LONGEST_IE_T2_MS = 200.0


@dataclass(frozen=True, kw_only=True)
class DecompositionSettings(Settings):
    """Options of `decompose`."""

    method: Method = "spijn"
    """How signals are split into components."""
    sparsity: Annotated[float | None, NON_NEGATIVE] = None
    """The method's regularisation weight λ. By default it is chosen from the data."""
    max_components: Annotated[int, Bounds(at_least=1, at_most=32)] = 8
    """Atoms that the pursuits (…omp) and the Bayesian method may keep."""
    ridge_choice: RidgeChoice = "chi2"
    """How regnnls chooses each voxel's weight."""
    chi2_factor: Annotated[float, Bounds(above=1, at_most=10)] = 1.02
    """Factor by which that weight may raise the misfit, with chi2."""
    segments: Annotated[int, Bounds(at_least=1, at_most=16)] = 1
    """A joint method runs on this many segments of like voxels, whose atoms are then shared."""
    search_around: Annotated[int, Bounds(at_least=0, at_most=100)] = 0
    """Rounds in which each voxel may swap its atoms for their neighbours."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.segments > 1 and self.method not in (*JOINT_METHODS, "pooled"):
            raise InputError(f"'segments' needs a joint method, not {self.method}.")
        for name, limits in vars(self).items():
            is_interval = "_range" in name or "_window" in name
            if is_interval and limits is not None and limits[0] >= limits[1]:
                raise InputError(f"'{option_name(name)}' must rise, but is {list(limits)}.")


@dataclass(frozen=True, kw_only=True)
class MyelinSettings(DecompositionSettings):
    """Options of `fit_myelin`."""

    method: Literal["lobes", "pooled", Method] | None = None  # pyright: ignore[reportIncompatibleVariableOverride]
    """`lobes` averages the spectra that explain a voxel and its neighbours. `pooled` is SPIJN on
    denoised signals. By default `lobes`, or `pooled` if an option of SPIJN is given."""
    cutoff_ms: Annotated[float, POSITIVE] = 40.0
    """T2 that divides myelin water from intra- and extracellular water, in ms."""
    myelin_window_ms: tuple[_Border, _Border] | None = None
    """T2 of myelin water, in ms. By default, up to the cutoff."""
    ie_window_ms: tuple[_Border, _Border] | None = None
    """T2 of intra- and extracellular water, in ms. By default, from myelin water's up to 200."""
    t2_range_ms: tuple[_Time, _Time] = (10.0, 5000.0)
    """Shortest and longest T2 in the dictionary, in ms."""
    t2_count: Annotated[int, Bounds(at_least=2, at_most=2000)] = 141
    """Number of T2 values in the dictionary, evenly spaced in the logarithm."""
    t1_ms: _Time = 1000.0
    """T1 assumed for the stimulated echoes, in ms."""
    model: SpinEchoModel = "epg"
    """`epg` includes stimulated echoes, `epg-magnitude` also drops their signs as DECAES does, and
    `exponential` assumes perfect pulses."""
    b1_estimate: B1Estimate = "decays"
    """B1 is that under which the signal is nearest to any sum of `decays`, to one decay (`match`),
    or to a non-negative sum (`nnls`)."""
    b1_smoothing_mm: Annotated[float, Bounds(at_least=0, at_most=1000)] = 6.0
    """Width (Gaussian deviation) over which that estimate is smoothed, in mm."""
    drop_echoes: tuple[Annotated[int, POSITIVE], ...] = ()
    """Echoes to leave out, counting from 1. The others keep their times."""

    def __post_init__(self) -> None:
        tunes_spijn = self.sparsity is not None or self.segments != 1 or self.search_around != 0
        if self.method is None:
            object.__setattr__(self, "method", "pooled" if tunes_spijn else "lobes")
        super().__post_init__()
        if self.method == "lobes" and tunes_spijn:
            raise InputError(
                "The method lobes has no 'sparsity' and no 'search-around'. Leave that out, or use "
                "the method pooled."
            )
        myelin, ie = self.windows_ms.values()
        if myelin[1] > ie[0]:
            raise InputError(f"'ie-window' starts at {ie[0]:g} ms, within myelin water's window.")

    @property
    def windows_ms(self) -> dict[str, tuple[float, float]]:
        myelin = self.myelin_window_ms or (0.0, self.cutoff_ms)
        ie = self.ie_window_ms or (myelin[1], _LONGEST_IE_T2_MS)
        return {"myelin water": myelin, "intra- and extracellular": ie}


@dataclass(frozen=True, kw_only=True)
class MrfSettings(DecompositionSettings):
    """Options of `fit_mrf`."""

    method: Literal[Method, "match"] = "spijn"  # pyright: ignore[reportIncompatibleVariableOverride]
    """How signals are split into components. `match` finds only the best single one."""
    t1_range_ms: tuple[_Time, _Time] = (10.0, 5000.0)
    """Shortest and longest T1 in the dictionary, in ms."""
    t2_range_ms: tuple[_Time, _Time] = (10.0, 5000.0)
    """Shortest and longest T2 in the dictionary, in ms."""
    steps: Annotated[int, Bounds(at_least=2, at_most=2000)] = 80
    """Values of T1 and of T2, evenly spaced in the logarithm. Pairs with T2 above T1 are left
    out."""
    b1_range: tuple[_B1, _B1] | None = None
    """Lowest and highest B1 in the dictionary, as ratios. By default, those of the B1 map, or 1."""
    b1_step: Annotated[float, Bounds(at_least=0.001)] = 0.05
    """Largest step between the dictionary's B1 values."""
    rank: Annotated[int, Bounds(at_least=2, at_most=1000)] = 25
    """Singular vectors that the dictionary is compressed to."""
    on_grid: bool = False
    """Keep T1, T2, B1 and the components on the dictionary's grid, without refining them."""
    b1_smoothing_mm: Annotated[float, Bounds(at_least=0, at_most=1000)] = 10.0
    """Width (Gaussian deviation) over which an estimated B1 is smoothed, in mm."""
