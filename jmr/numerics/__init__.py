"""Solvers and operators that know no MRI."""

from jmr.numerics.operators.adjoints import adjoint, adjoint_mismatch
from jmr.numerics.solution import Convergence, Progress, Solution, Status
from jmr.numerics.solvers.iterative_regularisation import InverseProblem, regularised_descent
from jmr.numerics.solvers.least_squares import SparseFit, nnls
from jmr.numerics.solvers.quasi_newton import lbfgs

__all__ = [
    "Convergence",
    "InverseProblem",
    "Progress",
    "Solution",
    "SparseFit",
    "Status",
    "adjoint",
    "adjoint_mismatch",
    "lbfgs",
    "nnls",
    "regularised_descent",
]
