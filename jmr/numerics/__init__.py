"""Solvers and operators that know no MRI."""

from jmr.numerics.adjoints import adjoint, adjoint_mismatch
from jmr.numerics.least_squares import SparseFit, nnls
from jmr.numerics.solution import Convergence, Progress, Solution, Status

__all__ = [
    "Convergence",
    "Progress",
    "Solution",
    "SparseFit",
    "Status",
    "adjoint",
    "adjoint_mismatch",
    "nnls",
]
