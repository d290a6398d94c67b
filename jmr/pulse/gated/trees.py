"""Segments that touch form a tree, along which one pulse spreads from one of its ends."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jmr.pulse.gated.segments import connected_graph, trace_course
from jmr.pulse.neighbourhoods import neighbour_numbers
from jmr.scan.voxels import bounding_box

_MOST_ROOTS = 16
_SHORTEST_TWIG_VOXELS = 3


@dataclass(frozen=True)
class Tree:
    """For each end that could be the root: each voxel's distance, and which way is onward."""

    distance_mm: Float[np.ndarray, "root voxel"]
    onward: Float[np.ndarray, "root voxel 3"]


def join_segments(labels: Int[np.ndarray, "x y z"]) -> list[list[int]]:
    """The labels of each tree."""
    numbers, index = np.unique(labels[labels > 0], return_inverse=True)
    neighbour = neighbour_numbers(labels > 0)
    voxel, step = np.nonzero(neighbour >= 0)
    touching = (np.ones(len(voxel)), (index[voxel], index[neighbour[voxel, step]]))
    graph = sparse.csr_array(touching, shape=2 * (len(numbers),))
    count, tree = csgraph.connected_components(graph, directed=False)
    return [numbers[tree == own].tolist() for own in range(count)]


def trace_tree(region: Bool[np.ndarray, "x y z"], size_mm: Float[np.ndarray, "3"]) -> Tree:
    """A plain vessel gets a smooth centre line, and one with branches the shortest paths."""
    region = region[bounding_box(region)]
    steps = sparse.csr_array(connected_graph(region, size_mm) > 0)
    near = (steps + steps.T + sparse.eye_array(int(region.sum()), dtype=bool)).astype(float)
    # Paths keep to the middle once each voxel has moved to the mean of its neighbours. Strides of
    # two voxels straighten the staircase of the grid, and longer ones would cut corners.
    centres_mm = near @ (np.argwhere(region) * size_mm) / near.sum(axis=1)[:, None]
    first, second = (near @ near).nonzero()
    strides_mm = centres_mm[second] - centres_mm[first]
    graph = sparse.csr_array((np.linalg.norm(strides_mm, axis=1) + 1e-9, (first, second)))

    roots = _ends(graph, size_mm)
    if len(roots) <= 2:
        course = trace_course(region, size_mm)
        return Tree(course.distance_mm[None], course.tangent[None])
    distance_mm = csgraph.dijkstra(graph, indices=roots)
    onward = np.zeros((*distance_mm.shape, 3))
    for root, distances in enumerate(distance_mm):
        np.add.at(onward[root], first, (distances[second] - distances[first])[:, None] * strides_mm)
    return Tree(distance_mm, onward / (np.linalg.norm(onward, axis=2, keepdims=True) + 1e-30))


def _ends(graph: sparse.csr_array, size_mm: np.ndarray) -> list[int]:
    """Each is the voxel farthest from the paths that join the ends before it."""
    ends = [int(csgraph.dijkstra(graph, indices=0).argmax())]
    distance_mm, came_from = csgraph.dijkstra(graph, indices=ends[0], return_predecessors=True)
    width_mm = np.sqrt(len(distance_mm) * size_mm.prod() / (distance_mm.max() + size_mm.min()))
    shortest_twig_mm = max(_SHORTEST_TWIG_VOXELS * size_mm.mean(), 1.5 * width_mm)
    paths = {ends[0]}
    while distance_mm.max() > shortest_twig_mm and len(ends) < _MOST_ROOTS:
        ends.append(voxel := int(distance_mm.argmax()))
        while voxel not in paths:
            paths.add(voxel)
            voxel = int(came_from[voxel])
        distance_mm = csgraph.dijkstra(graph, indices=sorted(paths), min_only=True)
    return ends
