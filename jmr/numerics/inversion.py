"""The one door to the solvers: a forward model, data, a start, a penalty and a solver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jmr.errors import InputError
from jmr.numerics.compute.devices import gathered
from jmr.numerics.compute.tracing import compiled, is_traced, without_derivatives
from jmr.numerics.derivatives.implicit import refusing_derivatives, with_derivatives
from jmr.numerics.objective import NormalEquations, Objective
from jmr.numerics.operators.trees import inexact, norm
from jmr.numerics.penalties.terms import as_penalty
from jmr.numerics.solution import Inversion, Solution, Status
from jmr.numerics.solvers.base import Solver
from jmr.numerics.solvers.line_search import Lbfgs
from jmr.numerics.solvers.loops import follow, run
from jmr.numerics.solvers.nesterov import Nesterov
from jmr.numerics.solvers.optimisers import Optax

_NO_MINIMUM = (
    "A solve that stops early ends at no minimum, so it has no implicit derivative. Regularise "
    "with a penalty instead, and use a solver other than Landweber, with no noise_norm."
)


def invert(
    forward: Callable[[PyTree], PyTree],
    data: PyTree,
    start: PyTree,
    *,
    penalty: Any = None,
    solver: Any = None,
    normal_equations: NormalEquations | None = None,
) -> Inversion:
    """Minimise ½‖forward(x) − data‖² + penalty(x), from x = start.

    x and the data are pytrees of real or complex arrays. The penalty is a plain function or a
    `Penalty`. The solver is a `Solver` or an optax optimiser: by default `Lbfgs()`, or `Nesterov()`
    if the penalty has a proximal step. `Lbfgs` finds units for the unknowns. The others are
    quickest if all unknowns have a like effect on the data, as logarithms of relaxation times do.
    If `normal_equations` of a linear model are given, the gradients come from them.

    This works under `jit`, `vmap` and `grad`. The value's derivatives by the data, the weights and
    whatever the functions close over are those of the exact minimum, so check the status first.
    """
    return compiled(_solve, _checked(forward, data, start, penalty, solver, normal_equations))()


def invert_with_progress(
    forward: Callable[[PyTree], PyTree],
    data: PyTree,
    start: PyTree,
    *,
    penalty: Any = None,
    solver: Any = None,
    normal_equations: NormalEquations | None = None,
    on_step: Callable[[int], None] = lambda done: None,
) -> Solution[PyTree]:
    """`invert` for long fits: it pauses every few steps, to tell `on_step` of them.

    The history holds the residual's norm in each step, and a breakdown raises `FitError`. It cannot
    run under `jit`, `vmap` or `grad`.
    """
    return follow(*_checked(forward, data, start, penalty, solver, normal_equations), on_step)


def _checked(
    forward: Callable[[PyTree], PyTree],
    data: PyTree,
    start: PyTree,
    penalty: Any,
    solver: Any,
    normal_equations: NormalEquations | None,
) -> tuple[Solver, Objective, PyTree]:
    data, start, penalty = _finite(data, "data"), _finite(start, "start"), as_penalty(penalty)
    if solver is None:
        solver = Nesterov() if penalty.proximal_terms else Lbfgs()
    if not isinstance(solver, Solver):
        if not (hasattr(solver, "init") and hasattr(solver, "update")):
            raise InputError(
                f"{solver!r} is no solver. Give one such as Nesterov(), or an optax optimiser."
            )
        solver = Optax(solver)
    if penalty.proximal_terms and not solver.shrinks:
        raise InputError(
            f"The solver {type(solver).__name__} needs a smooth penalty, but this one has a "
            "proximal step. Use Nesterov(), or leave the solver out."
        )
    return solver, Objective(forward, data, penalty, normal_equations), start


def _finite(tree: PyTree, name: str) -> PyTree:
    """As arrays. A value that is traced cannot be checked here, and shows in the status."""
    if not sum(map(np.size, jax.tree.leaves(tree))):
        raise InputError(f"There are no numbers in the {name}.")
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not is_traced(leaf) and (faults := np.count_nonzero(~np.isfinite(gathered(leaf)))):
            raise InputError(
                f"In the {name}{jax.tree_util.keystr(path)}, {faults} of {np.size(leaf)} values "
                "are NaN or infinite. Leave them out, or replace them."
            )
    return inexact(tree)


def _solve(given: tuple[Solver, Objective, PyTree]) -> Inversion:
    solver, objective, start = given
    state = without_derivatives(lambda: run(solver, objective, start))
    if solver.seeks_minimum:
        value = with_derivatives(objective, solver.minimum(state))
    else:
        value = refusing_derivatives(objective, state.point, _NO_MINIMUM)
    has_failed = (state.code == Status.NOT_FINITE.code) | jnp.isnan(norm(state.point))
    return Inversion(
        value=jax.tree.map(lambda leaf: jnp.where(has_failed, jnp.nan, leaf), value),
        iterations=state.steps,
        residual_norm=state.misfit,
        codes=state.ended_if(has_failed, Status.NOT_FINITE).code,
    )
