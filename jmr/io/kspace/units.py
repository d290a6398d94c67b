"""The unit of a trajectory, which no format records. It shows in how far the trajectory reaches."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn

PER_VOXEL = "cycles per voxel (±0.5)"
PER_FIELD_OF_VIEW = "cycles per field of view (±N/2)"
EDGE = 0.5
FURTHEST_REACH = 0.75
"""In cycles per voxel. A spiral that fills the corners of k-space reaches 0.71."""
_LEAST_REACH = 0.35  # a disc of this radius holds under half of the resolution's k-space
_NEAR_EDGE = 0.05  # designs overshoot or stop short of the edge by up to a tenth
_ON_EDGE = 0.005
_SAME_SCALE = 0.01  # a hundredth of the maps' size, so units this close need no telling apart

Scales = dict[str, Float[np.ndarray, " 2"]]
"""For each unit, the factors that turn kx and ky into cycles per voxel."""


def unit_scales(matrix: np.ndarray, voxel_mm: np.ndarray | None) -> Scales:
    scales = {
        PER_VOXEL: np.ones(2),
        PER_FIELD_OF_VIEW: 1 / matrix,
        "radians per voxel (±π)": np.full(2, 1 / (2 * np.pi)),
        "half cycles per voxel (±1)": np.full(2, EDGE),
    }
    if voxel_mm is not None:
        for length, length_mm in (("m", 1000), ("cm", 10), ("mm", 1)):
            scales[f"1/{length}"] = voxel_mm / length_mm
        scales["rad/m"] = scales["1/m"] / (2 * np.pi)
    return scales


def in_cycles_per_voxel(
    trajectory: Float[np.ndarray, "... 2"], scales: Scales, usual: str, path: Path
) -> Float[np.ndarray, "... 2"]:
    """The format's `usual` unit holds where it can. Another must be the only one that fits."""
    points = trajectory.reshape(-1, 2)
    require_centred(points, path)
    reach = axis_reach(points)
    if abs((reach * scales[usual]).max() - EDGE) <= _ON_EDGE:
        return trajectory * scales[usual].astype(np.float32)

    possible = [unit for unit in scales if _is_possible(reach * scales[unit])]
    step = scales[PER_FIELD_OF_VIEW].max()
    on_edge = [unit for unit in possible if _ends_on_edge(points, scales[unit], step)]
    usual_reach = (reach * scales[usual]).max()
    if _LEAST_REACH <= usual_reach <= FURTHEST_REACH:
        unit = usual
        if usual not in on_edge and (on_edge or usual_reach < EDGE - _NEAR_EDGE):
            rival = f" In {on_edge[0]} it would end on the edge." if on_edge else ""
            warn(
                f"The trajectory of {path} was taken to be in {usual}, and so reaches "
                f"{usual_reach / EDGE:.0%} of the way to the edge of k-space.{rival}"
            )
    else:
        unit = _only_unit(on_edge or possible, bool(on_edge), reach, scales, usual, path)
        warn(
            f"The trajectory of {path} reaches {reach.max():.4g}, so it was taken to be in {unit}."
        )
    return trajectory * scales[unit].astype(np.float32)


def axis_reach(points: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, " 2"]:
    return np.array([np.abs(axis).max() for axis in points.T], float)


def require_centred(points: Float[np.ndarray, "point 2"], path: Path) -> None:
    for name, axis in zip(("kx", "ky"), points.T, strict=True):
        if not axis.min() < 0 < axis.max():
            raise InputError(
                f"In the trajectory of {path}, {name} runs from {axis.min():.4g} to "
                f"{axis.max():.4g}. It must cover a plane, with the centre of k-space at 0."
            )


def _is_possible(reach: np.ndarray) -> bool:
    return bool(reach.min() >= _LEAST_REACH and reach.max() <= FURTHEST_REACH)


def _ends_on_edge(points: np.ndarray, scale: np.ndarray, step: float) -> bool:
    """Lines end on the edge of a square and arms on that of a disc, or up to a `step` before."""
    kx, ky = (axis * np.float32(factor) for axis, factor in zip(points.T, scale, strict=True))
    ends = max(np.abs(kx).max(), np.abs(ky).max()), np.hypot(kx, ky).max()
    return any(EDGE - max(step * 1.001, _ON_EDGE) <= end <= EDGE + _ON_EDGE for end in ends)


def _only_unit(
    units: list[str], on_edge: bool, reach: np.ndarray, scales: Scales, usual: str, path: Path
) -> str:
    misses = {unit: abs((reach * scales[unit]).max() - EDGE) for unit in units}
    best = min(units, key=misses.__getitem__, default=None)
    fault = "fits the matrix and the field of view in no known unit"
    if best is not None and (on_edge or misses[best] <= _NEAR_EDGE):
        if all(np.allclose(scales[unit], scales[best], _SAME_SCALE, 0) for unit in units):
            return best
        fault = f"could be in {' or in '.join(units)}"
    raise InputError(
        f"The trajectory of {path} reaches {reach.max():.4g}, which {fault}. Write it in {usual}."
    )
