"""Vessels cut at their branches, and the distance along each piece."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev
from scipy import sparse, spatial
from scipy.sparse import csgraph

from jmr.pulse.neighbourhoods import NEIGHBOURS, neighbour_numbers
from jmr.scan.voxels import bounding_box

_RING_VOXELS = 2.5
_RINGS_OF_A_BRANCH = 4
_VOXELS_PER_BEND = 10


@dataclass(frozen=True)
class Course:
    """Where each voxel of a segment lies along its centre line, and which way that runs there."""

    distance_mm: Float[np.ndarray, " voxel"]
    tangent: Float[np.ndarray, "voxel 3"]


def split_at_branches(vessels: Bool[np.ndarray, "x y z"]) -> Int[np.ndarray, "x y z"]:
    """Labels from 1. A front that spreads from one end falls apart where the vessel divides."""
    labels = np.zeros(vessels.shape, np.int64)
    if not vessels.any():
        return labels
    graph = _graph(vessels, np.ones(3))
    distance, came_from = _distance_from_an_end(graph)
    level, edges = distance // _RING_VOXELS, graph.tocoo()
    level_edges = (level[edges.row] == level[edges.col], (edges.row, edges.col))
    level_graph = sparse.csr_array(level_edges, shape=graph.shape)
    level_graph.eliminate_zeros()
    count, ring = csgraph.connected_components(level_graph, directed=False)
    entry = _least_in_each(ring, distance)
    parent = np.where(came_from[entry] < 0, -1, ring[np.maximum(came_from[entry], 0)])

    # The extra last place stands for the parent of the first rings.
    outwards, rings_beyond = np.argsort(distance[entry]), np.ones(count + 1, int)
    for index in outwards[::-1]:
        rings_beyond[parent[index]] = max(rings_beyond[parent[index]], rings_beyond[index] + 1)
    is_branch = (rings_beyond[:-1] >= _RINGS_OF_A_BRANCH) & (parent >= 0)
    branches = np.bincount(parent[is_branch], minlength=count)
    starts = (parent < 0) | (is_branch & (branches[parent] > 1))
    segment = np.cumsum(starts)
    for index in outwards[~starts[outwards]]:
        segment[index] = segment[parent[index]]
    labels[vessels] = segment[ring]
    return labels


def trace_course(segment: Bool[np.ndarray, "x y z"], size_mm: Float[np.ndarray, "3"]) -> Course:
    """Fit a smooth curve through the voxels. A path from voxel to voxel would be too long."""
    segment = segment[bounding_box(segment)]
    points_mm, graph = np.argwhere(segment) * size_mm, connected_graph(segment, size_mm)
    distance_mm, tangent = _distance_from_an_end(graph)[0], np.zeros_like(points_mm)
    for _ in range(3 * (len(points_mm) > 1)):
        length_mm = np.ptp(distance_mm)
        degree = int(min(1 + length_mm / (_VOXELS_PER_BEND * size_mm.mean()), 20))
        place = 2 * (distance_mm - distance_mm.min()) / length_mm - 1
        curve_mm = _plainest_curve(place, points_mm, degree)
        steps_mm = np.gradient(curve_mm, axis=0)
        lengths_mm = np.linalg.norm(steps_mm, axis=1)
        nearest = spatial.KDTree(curve_mm).query(points_mm)[1]
        tangent = steps_mm[nearest] / lengths_mm[nearest, None]
        beyond_mm = np.sum((points_mm - curve_mm[nearest]) * tangent, axis=1)
        distance_mm = np.cumsum(lengths_mm)[nearest] + beyond_mm
    return Course(distance_mm - distance_mm.min(), tangent)


def connected_graph(region: Bool[np.ndarray, "x y z"], size_mm: np.ndarray) -> sparse.csr_array:
    """The steps between neighbouring voxels, and bridges across any gaps, with their lengths."""
    graph = _graph(region, size_mm)
    if csgraph.connected_components(graph, directed=False)[0] == 1:
        return graph
    return sparse.csr_array(graph.maximum(_bridges(np.argwhere(region) * size_mm)))


def _plainest_curve(place: np.ndarray, points: np.ndarray, most_degree: int) -> np.ndarray:
    """Samples of the polynomial of least degree that fits about as well as any."""
    bases = [chebyshev.chebvander(place, degree) for degree in range(1, most_degree + 1)]
    terms = [np.linalg.lstsq(basis, points)[0] for basis in bases]
    misfits = np.array([np.mean((b @ t - points) ** 2) for b, t in zip(bases, terms, strict=True)])
    chosen = terms[np.argmax(misfits <= 1.1 * misfits[-1] + 1e-9)]
    return chebyshev.chebvander(np.linspace(-1, 1, 400), len(chosen) - 1) @ chosen


def _graph(region: np.ndarray, size: np.ndarray) -> sparse.csr_array:
    neighbour = neighbour_numbers(region)
    voxel, step = np.nonzero(neighbour >= 0)
    lengths = np.linalg.norm(NEIGHBOURS * size, axis=1)[step]
    return sparse.csr_array((lengths, (voxel, neighbour[voxel, step])), shape=2 * (len(neighbour),))


def _bridges(points: np.ndarray) -> sparse.csr_array:
    """The shortest links that join all points, for a label with gaps in it."""
    tree, reach = spatial.KDTree(points), 1.0
    while True:
        near = sparse.csr_array(tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix"))
        if csgraph.connected_components(near, directed=False)[0] == 1:
            return sparse.csr_array(csgraph.minimum_spanning_tree(near))
        reach *= 1.5


def _distance_from_an_end(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """In every connected part; also each voxel's predecessor on its path."""
    part = csgraph.connected_components(graph, directed=False)[1]
    distance = came_from = np.zeros(len(part))
    for _ in range(2):  # the voxel farthest from any other is at an end
        distance, came_from, _ = csgraph.dijkstra(
            graph, False, _least_in_each(part, -distance), return_predecessors=True, min_only=True
        )
    return distance, came_from


def _least_in_each(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.lexsort((values, group))
    return order[np.unique(group[order], return_index=True)[1]]
