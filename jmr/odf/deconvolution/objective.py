"""Non-negative spherical deconvolution with spatial and angular penalties."""

import dataclasses
import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt16

from jmr.numerics import Solution
from jmr.numerics.compute.batching import bucket, pad_to
from jmr.numerics.compute.precision import product, single
from jmr.numerics.operators.trees import inner
from jmr.odf.deconvolution.differences import Neighbours
from jmr.odf.deconvolution.guide import FULL_SHARE, blurred, penalised_shares
from jmr.odf.deconvolution.horizontal import (
    EdgePreservingPenalty,
    Odfs,
    QuadraticPenalty,
    index_gradient,
    spatial_moments,
)
from jmr.odf.solvers.admm import admm
from jmr.odf.solvers.cone_quadratic import ConeQuadratic, Coupling, Stopping
from jmr.odf.solvers.duality_gaps import convexity, moreau_yosida_gap, orthant_gap
from jmr.odf.solvers.multipliers import accelerated_minimum
from jmr.odf.solvers.semismooth_newton import active_set_newton, moreau_yosida_newton
from jmr.odf.sphere.bases import Basis
from jmr.settings.odf import Solver

NEGATIVITY_WEIGHT = 0.5
"""More merges fibres that cross at 45°; less lets noise ring."""

_TIE_WEIGHT = 0.05
_EXACT_TIE_WEIGHT = 0.4


@dataclass(frozen=True, kw_only=True)
class Weights:
    """Of the penalties, relative to the data's weight on a coefficient of order 2."""

    l2: float
    horizontal: float = 0.0
    isotropic: float = 0.0
    angular: float = 0.0
    negativity: float = NEGATIVITY_WEIGHT
    """Zero for no constraint, infinite for an exact one."""
    guide: float = 0.0
    edge_scale: float | None = None
    """Relative to the typical ODF's mean amplitude."""


_GUIDE_WEIGHTS = Weights(l2=1e-3)
_GUIDE_STOPPING = Stopping(tolerance=1e-2, max_iterations=10)  # a guide is blurred anyway


@dataclass(frozen=True, kw_only=True)
class Deconvolution:
    """Data, in the voxels of `mask`, that are `matrix` times the coefficients in `basis`."""

    data: Float[np.ndarray, "voxel measurement"]
    matrix: Float[np.ndarray, "measurement function"]
    unit: float
    """The data's weight on a coefficient of order 2."""
    amplitude: float
    """The typical ODF's mean over the sphere."""
    basis: Basis
    mask: Bool[np.ndarray, "x y z"]
    affine: np.ndarray
    factors: dict[str, Float[np.ndarray, " voxel"]] = field(default_factory=dict)
    """By which the `l2`, `spatial` or `angular` weights vary from voxel to voxel."""
    guide: UInt16[np.ndarray, "voxel sample"] | None = None
    """The `penalised_shares`. Without them the guide's weight has no effect."""
    levels: Float[np.ndarray, "voxel 1"] | None = None
    """What each voxel's data were divided by, if the task is to give only the ODFs' shapes."""

    def within(self, chosen: Bool[np.ndarray, " voxel"]) -> "Deconvolution":
        mask = self.mask.copy()
        mask[self.mask] = chosen
        factors = {name: factor[chosen] for name, factor in self.factors.items()}
        levels = None if self.levels is None else self.levels[chosen]
        return dataclasses.replace(
            self, data=self.data[chosen], mask=mask, factors=factors, levels=levels
        )


class _LocalPenalty(Coupling):
    """What some voxels have of a quadratic penalty beyond the least weight."""

    excess: Float[Array, "voxel 1"]
    matrix: Float[Array, "function function"]

    def __call__(self, odf: Odfs) -> Odfs:
        return self.excess * product(odf, self.matrix)


def objective(task: Deconvolution, weights: Weights) -> ConeQuadratic:
    """Half of ‖Bψ − s‖² + α‖ψ‖² + β‖u·∇ψ‖² + τ‖∇ψ‖² + γ‖Grad ψ‖² + κ‖gψ‖² + σ‖min(ψ, 0)‖².

    The unknown is ψ over `task.amplitude`, in rows padded to a size that is often met.
    """
    basis, voxels = task.basis, len(task.data)
    rows = bucket(voxels, smallest=512)
    normal = task.matrix.T @ task.matrix / task.unit
    couplings, bound = [], np.zeros_like(normal)
    local = {"l2": weights.l2 * basis.gram, "angular": weights.angular * basis.stiffness}
    for name, matrix in local.items():
        factor = task.factors.get(name, np.ones(1))
        normal += factor.min() * matrix
        if (excess := factor - factor.min()).any():
            couplings.append(_LocalPenalty(single(pad_to(excess, rows)[:, None]), single(matrix)))
            bound += excess.max() * matrix

    if weights.horizontal or weights.isotropic:
        where = Neighbours.within(task.mask, rows)
        factor = pad_to(task.factors.get("spatial", np.ones(voxels)), rows)
        form = (
            basis,
            index_gradient(task.mask, task.affine),
            weights.horizontal,
            weights.isotropic,
        )
        if weights.edge_scale is None:
            penalty, own_bound = QuadraticPenalty.of(where, factor, spatial_moments(*form))
        else:
            penalty, own_bound = EdgePreservingPenalty.of(where, factor, *form, weights.edge_scale)
        couplings.append(penalty)
        bound += own_bound

    shares = None
    if task.guide is not None:
        shares = jax.device_put(pad_to(task.guide, rows))
        bound += weights.guide * basis.samples @ basis.samples.T

    target = task.data @ (task.matrix / (task.unit * task.amplitude)).astype(np.float32)
    return ConeQuadratic(
        target=single(pad_to(target, rows)),
        normal=single(normal),
        samples=single(basis.samples if weights.negativity else basis.samples[:, :0]),
        negativity_weight=single(weights.negativity or 1.0),
        couplings=tuple(couplings),
        coupling_bound=single(bound),
        sample_shares=shares,
        share_weight=single(weights.guide / FULL_SHARE),
        used_rows=jax.device_put(np.int32(voxels)),
    )


def fastest_solver(task: Deconvolution, weights: Weights) -> Solver:
    """ADMM, where every voxel has the same problem to itself."""
    alike_and_alone = not (weights.horizontal or weights.isotropic or weights.guide or task.factors)
    return "admm" if alike_and_alone else "nesterov"


def deconvolve(
    task: Deconvolution,
    weights: Weights,
    stopping: Stopping,
    solver: Solver | None = None,
    start: np.ndarray | None = None,
) -> Solution[Float[np.ndarray, "voxel function"]]:
    """Minimise the `objective`. ADMM has no use for a `start`."""
    problem, solver = objective(task, weights), solver or fastest_solver(task, weights)
    first = np.zeros(problem.target.shape, np.float32)
    if start is not None:
        first[: len(start)] = start / task.amplitude
    exact = math.isinf(weights.negativity)
    exact_nodes = exact and task.basis.nodal
    if solver == "admm":
        fit = admm(problem, _EXACT_TIE_WEIGHT if exact else _TIE_WEIGHT, stopping)
    elif solver == "nesterov":
        fit = accelerated_minimum(problem, first, stopping)
    else:
        fit = (active_set_newton if exact_nodes else moreau_yosida_newton)(problem, first, stopping)
    odf = fit.value[: len(task.data)] * np.float32(task.amplitude)
    return Solution(
        value=np.maximum(odf, 0) if exact_nodes else odf, status=fit.status, history=fit.history
    )


def guided(task: Deconvolution) -> tuple[Deconvolution, Float[np.ndarray, "voxel function"]]:
    """The task with its guide; and the guide's ODFs, which are a good start for it."""
    alone = deconvolve(dataclasses.replace(task, factors={}), _GUIDE_WEIGHTS, _GUIDE_STOPPING).value
    odf = blurred(alone, task.mask, task.affine)
    shares = penalised_shares(odf, task.basis)
    if "spatial" in task.factors:  # a voxel that is free of its neighbours is free of this too
        shares = (shares * np.minimum(task.factors["spatial"], 1)[:, None]).astype(np.uint16)
    return dataclasses.replace(task, guide=shares), odf


def relative_duality_gap(
    task: Deconvolution, weights: Weights, odf: Float[np.ndarray, "voxel function"]
) -> float:
    """A bound on what the objective could still lose, relative to what it has lost."""
    problem = objective(task, weights)
    rows = single(pad_to(odf / task.amplitude, len(problem.target)))
    if math.isinf(weights.negativity):
        gap = float(orthant_gap(problem, rows, single(convexity(problem))))
    else:
        gap = moreau_yosida_gap(problem, rows)
    return 2 * gap / float(inner(rows, problem.target))
