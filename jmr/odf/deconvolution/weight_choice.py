"""The spatial weights that best predict directions left out of a trial fit."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jmr.numerics import Progress
from jmr.odf.deconvolution.objective import Deconvolution, Weights, deconvolve, guided
from jmr.odf.solvers.cone_quadratic import Stopping

_SAMPLED_VOXELS = 3000  # so that the search costs the same in a scan of any size
_HELD_OUT_EVERY = 5  # a trial keeps 80 % of the directions, so its best weights suit the whole
_FIRST_HELD_OUT = 3  # the middle one of each five
# The guesses only start a walk downhill. A guide does part of the smoothing, so less is left to do.
_FIRST_GUESS = {"horizontal": 0.3, "isotropic": 0.06}
_GUIDED_FIRST_GUESS = {"horizontal": 0.02, "isotropic": 0.02}
_RATIO = 3.0  # between neighbours on the grid; coarse, since a parabola refines the best
_FURTHEST_STEPS = 5  # ends the walk where the error falls for ever, as it may without noise
# Isotropic smoothing predicts well even where it merges fibres that cross at a small angle.
_MOST_ISOTROPIC_PER_HORIZONTAL = 2.0
_SHARE_BEFORE_BLUR = 0.7  # shapes are blurred afterwards, which does the rest of the smoothing
_SMOOTH_ERROR = 0.01
"""Of the signal. Errors such as eddy currents' vary smoothly with the direction, so prediction
takes them for fibres. Where a fibre's contrast is as faint as they are, they set the weight."""
_STIFFEST_FOR_SHAPES = 1.0  # beyond it, a tract one voxel wide leaves no peak above the ringing
_TRIAL = Stopping(tolerance=2.5e-3, max_iterations=60)  # loose: each starts from the best so far
_USUAL_TRIALS = 16  # only for the progress bar
# These three break a grid's symmetry, so that no tie is left to rounding. Any odd values would do.
_SKEW_AXES = np.linalg.qr(np.eye(3) + np.sqrt([[0, 2, 3], [5, 0, 7], [11, 13, 0]]) / 20)[0]
_OFF_CENTRE_MM = np.array([0.013, 0.029, 0.041])
_OFF_MIDDLE = 0.999

Point = tuple[int, ...]


def choose_weights(
    task: Deconvolution,
    directional: Bool[np.ndarray, " measurement"],
    names: Sequence[str],
    weights_for: Callable[..., Weights],
    progress: Progress,
) -> Weights:
    """Search the weights in `names`, which `weights_for` takes, on a logarithmic grid.

    Trial fits see a sample of the voxels, without every fifth `directional` measurement.
    """
    task = task.within(_sample(task.mask, task.affine))
    held_out = directional & (np.cumsum(directional) % _HELD_OUT_EVERY == _FIRST_HELD_OUT)
    trial = dataclasses.replace(task, data=task.data[:, ~held_out], matrix=task.matrix[~held_out])
    levels = 1.0 if task.levels is None else task.levels  # the noise is alike before levelling
    errors: dict[Point, float] = {}
    is_guided = weights_for(**dict.fromkeys(names, 0.0)).guide
    trial, best_odf = guided(trial) if is_guided else (trial, None)

    def weights_at(point: Sequence[float]) -> dict[str, float]:
        guesses = _GUIDED_FIRST_GUESS if is_guided else _FIRST_GUESS
        return {name: guesses[name] * _RATIO**at for name, at in zip(names, point, strict=True)}

    def error_at(point: Point) -> float:
        nonlocal best_odf
        tried = weights_at(point)
        limit = _MOST_ISOTROPIC_PER_HORIZONTAL * tried.get("horizontal", np.inf)
        if max(map(abs, point)) > _FURTHEST_STEPS or tried.get("isotropic", 0) > limit:
            return np.inf
        if point not in errors:
            progress("Choosing the weights", min(len(errors), _USUAL_TRIALS), _USUAL_TRIALS)
            odf = deconvolve(trial, weights_for(**tried), _TRIAL, start=best_odf).value
            missed = odf @ task.matrix[held_out].T - task.data[:, held_out]
            errors[point] = np.square(levels * missed).mean()
            if errors[point] == min(errors.values()):
                best_odf = odf
        return errors[point]

    best = weights_at(grid_minimum(error_at, len(names)))
    if task.levels is not None:
        best = {name: _for_shapes(weight, task, directional) for name, weight in best.items()}
    return weights_for(**best)


def _for_shapes(
    weight: float, task: Deconvolution, directional: Bool[np.ndarray, " measurement"]
) -> float:
    """From a weight that predicts best, that for a fit whose densities will be fitted anew."""
    basis = task.basis
    uniform = task.matrix[directional] @ np.linalg.solve(basis.gram, basis.to_harmonics[:, 0])
    squared_contrast = task.unit / float(uniform @ uniform)
    least = _SMOOTH_ERROR**2 / squared_contrast
    return min(max(_SHARE_BEFORE_BLUR * weight, least), _STIFFEST_FOR_SHAPES)


def grid_minimum(value_at: Callable[[Point], float], dimensions: int) -> list[float]:
    """Walk downhill over whole numbers from the origin, then refine each axis by a parabola."""
    axes = np.eye(dimensions, dtype=int)
    moves = [sense * move for move in (axes.sum(axis=0), *axes) for sense in (-1, 1)]
    point = np.zeros(dimensions, int)

    def beside(move: np.ndarray | int) -> float:
        return value_at(tuple((point + move).tolist()))

    while (move := next((m for m in moves if beside(0) > beside(m)), None)) is not None:
        while beside(0) > beside(move):
            point += move

    def vertex(below: float, above: float) -> float:
        bend = below + above - 2 * beside(0)
        return (below - above) / (2 * bend) if 0 < bend < np.inf else 0.0

    return (point + np.array([vertex(beside(-axis), beside(axis)) for axis in axes])).tolist()


def _sample(mask: Bool[np.ndarray, "x y z"], affine: np.ndarray) -> Bool[np.ndarray, " voxel"]:
    """A ball around the middle of each octant of the mask, whatever the order of the voxels."""
    position_mm: Float[np.ndarray, "voxel 3"] = np.argwhere(mask) @ affine[:3, :3].T
    if len(position_mm) <= _SAMPLED_VOXELS:
        return np.ones(len(position_mm), bool)
    # In skew axes no plane of voxels lies on the border between octants.
    position_mm = (position_mm - position_mm.mean(axis=0)) @ _SKEW_AXES
    position_mm += _OFF_CENTRE_MM
    distance_mm = np.full(len(position_mm), np.inf)
    for signs in itertools.product((False, True), repeat=3):
        if (own := ((position_mm > 0) == signs).all(axis=1)).any():
            offset_mm = position_mm[own] - _OFF_MIDDLE * position_mm[own].mean(axis=0)
            distance_mm[own] = np.linalg.norm(offset_mm, axis=1)
    return distance_mm <= np.partition(distance_mm, _SAMPLED_VOXELS)[_SAMPLED_VOXELS]
