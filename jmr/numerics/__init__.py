"""Penalties, solvers and adjoints that know no MRI. `invert` joins them with a forward model."""

from typing import TYPE_CHECKING

from jmr.lazy import lazy_names

if TYPE_CHECKING:
    from jmr.numerics.derivatives.cramer_rao import cramer_rao
    from jmr.numerics.inversion import invert, invert_with_progress
    from jmr.numerics.objective import NormalEquations
    from jmr.numerics.operators.adjoints import adjoint, adjoint_mismatch
    from jmr.numerics.penalties.entrywise import between, l1, non_negative
    from jmr.numerics.penalties.low_rank import locally_low_rank
    from jmr.numerics.penalties.spatial import roughness, total_variation, wavelet_l1
    from jmr.numerics.penalties.terms import Penalty, as_penalty, squared_norm
    from jmr.numerics.solution import Convergence, Inversion, Progress, Solution, Status
    from jmr.numerics.solvers.iterative_regularisation import (
        InverseProblem,
        Landweber,
        regularised_descent,
    )
    from jmr.numerics.solvers.least_squares import SparseFit, nnls
    from jmr.numerics.solvers.line_search import ConjugateGradients, Lbfgs
    from jmr.numerics.solvers.nesterov import Nesterov
    from jmr.numerics.solvers.optimisers import Optax
    from jmr.numerics.solvers.quasi_newton import lbfgs
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "ConjugateGradients",
    "Convergence",
    "InverseProblem",
    "Inversion",
    "Landweber",
    "Lbfgs",
    "Nesterov",
    "NormalEquations",
    "Optax",
    "Penalty",
    "Progress",
    "Solution",
    "SparseFit",
    "Status",
    "adjoint",
    "adjoint_mismatch",
    "as_penalty",
    "between",
    "cramer_rao",
    "invert",
    "invert_with_progress",
    "l1",
    "lbfgs",
    "locally_low_rank",
    "nnls",
    "non_negative",
    "regularised_descent",
    "roughness",
    "squared_norm",
    "total_variation",
    "wavelet_l1",
]
