"""Sets of directions."""

import functools
import itertools

import numpy as np
from jaxtyping import Float


@functools.cache
def hemisphere(subdivisions: int) -> Float[np.ndarray, "direction 3"]:
    """One of each opposite pair of vertices of an icosahedron with edges cut in n: 5n² + 1."""
    golden = (1 + np.sqrt(5)) / 2
    signs = itertools.product((-1, 1), repeat=2)
    corners = np.array([np.roll([0, a, b * golden], k) for a, b in signs for k in range(3)])
    adjacent = np.isclose(np.linalg.norm(corners[:, None] - corners, axis=-1), 2)
    faces = [
        face
        for face in itertools.combinations(range(12), 3)
        if all(adjacent[edge] for edge in itertools.combinations(face, 2))
    ]
    steps = range(subdivisions + 1)
    mixes = [(i, j, subdivisions - i - j) for i in steps for j in steps if i + j <= subdivisions]
    points = (np.array(mixes) @ corners[np.array(faces)]).reshape(-1, 3)
    points = np.unique(points.round(9) + 0.0, axis=0)
    points = points[points @ [1e-4, 1e-2, 1] > 0]
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def spiral_directions(count: int) -> Float[np.ndarray, "direction 3"]:
    """Any number of directions, spread almost evenly over the upper hemisphere."""
    index = np.arange(count) + 0.5
    return _directions(index / count, np.pi * (1 + np.sqrt(5)) * index)


def quadrature(degree: int) -> tuple[Float[np.ndarray, "point 3"], Float[np.ndarray, " point"]]:
    """Points and weights that integrate polynomials up to `degree` over the sphere exactly."""
    heights, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    azimuths = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    points = _directions(np.repeat(heights, len(azimuths)), np.tile(azimuths, len(heights)))
    return points, np.repeat(weights, len(azimuths)) * 2 * np.pi / len(azimuths)


def _directions(height: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height], axis=-1)
