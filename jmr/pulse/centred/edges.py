"""The centred method's equations: one for each pair of neighbours, summed over time."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jmr.pulse.neighbourhoods import NEIGHBOURS, neighbour_numbers

_MOST_MODES = 24


@dataclass(frozen=True)
class Edges:
    """From each voxel to its 26 neighbours; the weight is zero for those outside the vessel."""

    step: Float[np.ndarray, "26 3"]
    neighbour: np.ndarray
    weight: Float[np.ndarray, "voxel 26"]
    skew: Float[np.ndarray, "voxel 26"]
    """How many frames later the neighbour is sampled."""


def vessel_edges(
    inside: Bool[np.ndarray, "x y z"], size: np.ndarray, directions: np.ndarray, sampled: np.ndarray
) -> Edges:
    neighbour, step = neighbour_numbers(inside), NEIGHBOURS * size
    square_length = np.sum(step**2, axis=1)
    # Across a vessel the amplitude changes too, so edges along it count most.
    alignment = np.einsum("ei,vij,ej->ve", step, directions, step, optimize=True) / square_length
    weight = (neighbour >= 0) * (alignment**4 + 1e-3) / square_length**2
    return Edges(step, neighbour, weight, sampled[neighbour] - sampled[:, None])


def _midframe_rules(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Value and slope halfway between frames, from the cubic through the nearest four."""
    points = min(frames, 4)
    rules = np.zeros((2, frames - 1, frames))
    for gap in range(frames - 1):
        nearest = np.arange(points) + np.clip(gap - 1, 0, frames - points)
        rules[:, gap, nearest] = np.linalg.inv(np.vander(nearest - gap - 0.5, increasing=True))[:2]
    return rules[0], rules[1]


def temporal_modes(curves: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """m and u, averaged over time with weights that leave u independent noise of unit size.

    The first group is the mean, which holds nearly all of a slow wave, and the anatomy. The weights
    of the second sum to zero, which cancels the anatomy; only those that rise above noise are kept.
    """
    value, slope = _midframe_rules(curves.shape[1])
    noise = slope @ slope.T
    mean = np.linalg.solve(noise, np.ones((len(noise), 1)))
    groups = [mean / np.sqrt(mean.T @ noise @ mean)]
    if len(noise) > 1:
        balanced = linalg.null_space(np.ones((1, len(noise))))
        rates = curves @ (slope.T @ balanced)
        power, modes = linalg.eigh(rates.T @ rates / len(rates), balanced.T @ noise @ balanced)
        noise_edge = (1 + np.sqrt(len(power) / len(rates))) ** 2
        count = np.clip(np.count_nonzero(power > 1.5 * noise_edge), 1, _MOST_MODES)
        groups.append(balanced @ modes[:, -count:])
    return [(curves @ (value.T @ weights), curves @ (slope.T @ weights)) for weights in groups]


@dataclass(frozen=True)
class EdgeSums:
    """With y = δ·u − (m_j − m_i), which the wave makes equal to the delay times u."""

    rate_energy: Float[np.ndarray, "voxel 26"]
    """∫u², without its `noise`: left in, that would make every wave seem faster."""
    product: Float[np.ndarray, "voxel 26"]
    """∫u·y."""
    energy: Float[np.ndarray, "voxel 26"]
    """y²."""
    noise: Float[np.ndarray, "voxel 26"]


def edge_sums(
    edges: Edges,
    m: Float[np.ndarray, "voxel mode"],
    u: Float[np.ndarray, "voxel mode"],
    variance: Float[np.ndarray, " voxel"],
) -> EdgeSums:
    rate_energy, product, energy = (np.zeros(edges.weight.shape) for _ in range(3))
    for own_m, own_u in zip(m.T[..., None], u.T[..., None], strict=True):
        other_m, other_u = own_m[edges.neighbour, 0], own_u[edges.neighbour, 0]
        rate = (own_u + other_u) / 2
        rate_energy += (own_u**2 + own_u * other_u + other_u**2) / 3
        product += rate * (other_m - own_m)
        energy += (other_m - own_m - edges.skew * rate) ** 2
    noise = m.shape[1] * (variance[:, None] + variance[edges.neighbour]) / 3
    rate_energy -= noise
    return EdgeSums(rate_energy, edges.skew * rate_energy - product, energy, noise)
