"""The time-centred method: delays between neighbouring voxels, pooled along the vessels.

Halfway between two frames, let m be a voxel's signal and u its rate of change. Let h lead from
voxel i to voxel j, which is sampled δ later, and let p be the wave's slowness. Then

    m_j − m_i = (δ − p·h)·u    on the way from i to j.

This is linear in p, holds for any slice order, and needs no voxel outside the vessel. Multiplied
by u and integrated with both taken as linear along h, it is of fourth order in the wavenumber.
Anatomy enters only on the left, where it scatters the estimate but does not shrink it.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jmr.numerics import Progress
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.centred.edges import Edges, EdgeSums, edge_sums, temporal_modes, vessel_edges
from jmr.pulse.centred.vessels import Vessels, open_directions
from jmr.pulse.pooling import pool_within

_POOLING_STEPS = (6, 10, 16, 32, 64)
_WANTED_PRECISION = 0.02
_CLEAN_RATIO = 8
_MOST_VOXELS_PER_FRAME = 4
_ROWS, _COLUMNS = np.triu_indices(3)


@dataclass(frozen=True)
class VesselVelocities:
    """For each voxel of the vessels."""

    velocity_mm_s: Float[np.ndarray, "voxel 3"]
    unexplained: Float[np.ndarray, " voxel"]
    """The share of the differences between neighbours that the wave does not account for."""
    history: tuple[float, ...]
    """The median relative standard error after each round of pooling."""


def centred_velocities(
    series: Float[np.ndarray, "x y z frame"],
    acquisition: EpiAcquisition,
    vessels: Vessels,
    noise: Float[np.ndarray, "x y z"],
    progress: Progress,
) -> VesselVelocities:
    """Each voxel pools its equations with those around it until its slowness is precise."""
    inside, frame_s = vessels.inside, float(np.asarray(acquisition.frame_time_s))
    unit_mm = float(np.min(acquisition.voxel_size_mm))
    size = np.asarray(acquisition.voxel_size_mm, np.float64) / unit_mm
    voxels, unit = np.argwhere(inside), np.sqrt(np.mean(np.square(noise[inside])))
    curves = (series[inside] - vessels.tissue[inside][:, None]) / unit
    sampled = np.asarray(acquisition.slice_times_s)[voxels[:, acquisition.slice_axis]] / frame_s
    directions = open_directions(inside, size)
    edges = vessel_edges(inside, size, directions, sampled)
    variance = np.square(noise[inside] / unit)
    groups = [edge_sums(edges, m, u, variance) for m, u in temporal_modes(curves)]

    weights = [edges.weight] * len(groups)
    found = _pooled_slowness(groups, weights, edges, inside, directions, progress)
    if found.ratio.min() < _CLEAN_RATIO:  # the border of a tissue, say, has crossed a vessel
        weights = [_robust_weight(group, edges, found.slowness, inside) for group in groups]
        found = _pooled_slowness(groups, weights, edges, inside, directions, progress)
    velocity_mm_s = _velocity(found, directions) * unit_mm / frame_s
    return VesselVelocities(velocity_mm_s, 1 / (1 + found.ratio), tuple(found.history))


@dataclass(frozen=True)
class _Estimate:
    slowness: Float[np.ndarray, "voxel 3"]
    ratio: Float[np.ndarray, " voxel"]
    """Explained over unexplained energy."""
    error: Float[np.ndarray, " voxel"]
    """Roughly the relative standard error."""
    history: list[float]


def _pooled_slowness(
    groups: list[EdgeSums],
    weights: list[np.ndarray],
    edges: Edges,
    inside: np.ndarray,
    directions: np.ndarray,
    progress: Progress,
) -> _Estimate:
    sums = np.hstack([_by_voxel(*pair, edges) for pair in zip(groups, weights, strict=True)])
    found = _Estimate(np.zeros((len(sums), 3)), np.zeros(len(sums)), np.full(len(sums), np.inf), [])
    section = (1 + np.count_nonzero(edges.weight, axis=1)) / 3
    for done, steps in enumerate(_POOLING_STEPS, start=1):
        sums = pool_within(sums, inside, steps)
        rough = np.flatnonzero(found.error > _WANTED_PRECISION)
        slowness, ratio = _solve(
            sums[rough].reshape(len(rough), len(groups), -1), directions[rough]
        )
        length = np.sqrt(4 * np.pi * sum(_POOLING_STEPS[:done]) * 2 / 3)
        error = (ratio * section[rough] * length) ** -0.5
        # A clean estimate that pooling spoils has met another vessel.
        taken = (error < found.error[rough]) | (found.ratio[rough] < _CLEAN_RATIO)
        for known, new in ((found.slowness, slowness), (found.ratio, ratio), (found.error, error)):
            known[rough[taken]] = new[taken]
        found.history.append(float(np.median(found.error)))
        progress("Pooling along the vessels", done, len(_POOLING_STEPS))
        if found.error.max() <= _WANTED_PRECISION:
            break
    return found


def _by_voxel(group: EdgeSums, weight: np.ndarray, edges: Edges) -> np.ndarray:
    """The normal matrix (6 columns), its right side (3), and the energies of m and of noise."""
    return np.column_stack(
        [
            (weight * group.rate_energy) @ (edges.step[:, _ROWS] * edges.step[:, _COLUMNS]),
            (weight * group.product) @ edges.step,
            np.sum(weight * group.energy, axis=1),
            (weight * group.noise) @ np.sum(edges.step**2, axis=1),
        ]
    )


def _robust_weight(
    group: EdgeSums, edges: Edges, slowness: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Cauchy's weights, against the geometric mean of the misfits nearby."""
    delay = slowness @ edges.step.T
    explained = delay**2 * (group.rate_energy + group.noise)
    misfit = np.abs(group.energy - 2 * delay * group.product + explained) + 0.02 * explained + 1e-9
    sums = np.stack([edges.weight * np.log(misfit), edges.weight], axis=-1).sum(axis=1)
    total, count = pool_within(sums, inside, 24).T
    # Noise must not set the weights, or subtracting its expected energy would go too far.
    usual = np.exp(total / (count + 1e-30))[:, None] + 5 * delay**2 * group.noise
    return edges.weight / (1 + misfit / (10 * usual))


def _velocity(found: _Estimate, directions: np.ndarray) -> np.ndarray:
    """The shortest v along the vessel with v·p = 1.

    Where little is explained, p tends to zero by chance. There v fades in proportion to the share
    that is explained, as a least-squares velocity would.
    """
    along = np.einsum("vij,vj->vi", directions, found.slowness)
    doubt = np.hypot(0.25 / found.ratio, 2 * found.error**2)
    size = np.linalg.norm(along, axis=1, keepdims=True) + 1e-12
    speed = 1 / (size * (1 + doubt**3 / (1 + doubt**2))[:, None])
    return along / size * np.minimum(speed, _MOST_VOXELS_PER_FRAME)


def _solve(groups: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slowness, with each group weighted by its misfit; and the `ratio` of the estimate."""
    normal = np.zeros((*groups.shape[:2], 3, 3))
    normal[..., _ROWS, _COLUMNS] = normal[..., _COLUMNS, _ROWS] = groups[..., :6]
    right, energy, noise = groups[..., 6:9], groups[..., 9], groups[..., 10]
    noise = noise / np.trace(directions, axis1=1, axis2=2)[:, None]
    # A thin vessel says little about the slowness across it.
    ridge = 0.02 * (np.eye(3) - directions) + 1e-5 * np.eye(3)
    weights, slowness, explained = 1 / (noise + 1e-12), np.zeros(0), np.zeros(0)
    for _ in range(3):
        matrix = np.einsum("vg,vgij->vij", weights, normal)
        scale = np.abs(np.trace(matrix, axis1=1, axis2=2)) + 1e-12
        target = np.einsum("vg,vgi->vi", weights, right)
        slowness = np.linalg.solve(matrix + scale[:, None, None] * ridge, target[..., None])[..., 0]
        explained = np.einsum("vi,vgij,vj->vg", slowness, normal, slowness)
        misfit = energy - 2 * np.einsum("vi,vgi->vg", slowness, right) + explained
        misfit = np.maximum(misfit, 3e-3 * energy) + noise * np.sum(slowness**2, axis=1)[:, None]
        weights = 1 / (misfit + 1e-12)
    return slowness, np.maximum(np.sum(weights * explained, axis=1), 1e-6)
