"""Solvers and operators that know no MRI."""

from jmr.numerics.adjoints import adjoint, adjoint_mismatch
from jmr.numerics.iterative_regularisation import InverseProblem, regularised_descent
from jmr.numerics.least_squares import SparseFit, nnls
from jmr.numerics.quasi_newton import lbfgs
from jmr.numerics.solution import Convergence, Progress, Solution, Status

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
