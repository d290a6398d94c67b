"""The two bases for functions on the sphere, as the matrices that a fit needs of them."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float
from scipy import sparse

from jmr.odf.sphere.directions import hemisphere, quadrature
from jmr.odf.sphere.harmonics import orders, spherical_harmonics

_CHECKED_SUBDIVISIONS = 7
_GAUSS_POINTS = 4
_SHARE_WEIGHT = 4.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Basis:
    """Even functions φ on the sphere, and their integrals over it."""

    gram: Float[np.ndarray, "function function"]
    """∫ φ φ"""
    stiffness: Float[np.ndarray, "function function"]
    """∫ Grad φ · Grad φ"""
    moments: Float[np.ndarray, "3 3 function function"]
    """∫ uᵢ uⱼ φ φ"""
    to_harmonics: Float[np.ndarray, "function harmonic"]
    """∫ φ Y"""
    directions: Float[np.ndarray, "direction 3"]
    """Where the ODF is held to be non-negative."""
    samples: Float[np.ndarray, "function direction"]
    """φ at `directions`, times the root of the area that each stands for."""
    nodal: bool = False
    """Whether the coefficients are the values at `directions`."""

    def __len__(self) -> int:
        return len(self.gram)


@functools.cache
def harmonic_basis(lmax: int, *, sparse_samples: bool = False) -> Basis:
    """`sparse_samples` are about three for each function, which suffices for a soft constraint."""
    subdivisions = max(lmax // 2 + 1, 4) if sparse_samples else _CHECKED_SUBDIVISIONS
    order, checked = orders(lmax), hemisphere(subdivisions)
    points, weights = quadrature(2 * lmax + 2)
    values = spherical_harmonics(points, lmax)
    return Basis(
        gram=np.eye(len(order)),
        stiffness=np.diag(order * (order + 1.0)),
        moments=_moments(points, weights, values),
        to_harmonics=np.eye(len(order)),
        directions=checked,
        samples=spherical_harmonics(checked, lmax).T * np.sqrt(4 * np.pi / len(checked)),
    )


@functools.cache
def linear_basis(subdivisions: int, lmax: int) -> Basis:
    """Hat functions on a subdivided icosahedron, each joined with the one opposite."""
    nodes = hemisphere(subdivisions)
    vertices = np.vstack([nodes, -nodes])
    triangles = scipy.spatial.ConvexHull(vertices).simplices
    corners = vertices[triangles]
    barycentric, flat_weights = _triangle_quadrature()

    flat = barycentric @ corners
    radius = np.linalg.norm(flat, axis=-1, keepdims=True)
    points = (flat / radius).reshape(-1, 3)
    weights = (np.abs(np.linalg.det(corners))[:, None] * flat_weights / radius[..., 0] ** 3).ravel()
    # A hat is (a·u)/(n·u), where a is dual to its corner and n is the sum of the three duals.
    duals = np.linalg.inv(corners).mT[:, None]
    slopes = (duals - barycentric[..., None] * duals.sum(axis=2, keepdims=True)) * radius[..., None]

    def by_node(per_corner: np.ndarray) -> sparse.csr_array:
        shape = (*radius.shape[:2], 3)
        rows, columns = np.arange(len(points)).repeat(3), triangles[:, None] % len(nodes)
        entries, columns = (np.broadcast_to(a, shape).ravel() for a in (per_corner, columns))
        return sparse.csr_array((entries, (rows, columns)))

    values = by_node(barycentric)
    return Basis(
        gram=_integral(weights, values),
        stiffness=np.sum([_integral(weights, by_node(slopes[..., i])) for i in range(3)], axis=0),
        moments=_moments(points, weights, values),
        to_harmonics=values.T @ (weights[:, None] * spherical_harmonics(points, lmax)),
        directions=nodes,
        samples=np.diag(np.sqrt(values.T @ weights)),
        nodal=True,
    )


def with_isotropic_tissues(basis: Basis, count: int) -> Basis:
    """One more non-negative coefficient per tissue, out of reach of every derivative.

    The data weigh the tissues' shares far more than the ODF's shape, and so does the constraint.
    That the fibres' share is not negative follows from the rest, but saying so speeds solvers up.
    """
    if not count:
        return basis
    fibre_share = _SHARE_WEIGHT * basis.to_harmonics[:, :1]
    return Basis(
        gram=_beside(basis.gram, np.eye(count)),
        stiffness=np.pad(basis.stiffness, (0, count)),
        moments=np.pad(basis.moments, [(0, 0), (0, 0), (0, count), (0, count)]),
        to_harmonics=_beside(basis.to_harmonics, np.eye(count)),
        directions=np.pad(basis.directions, [(0, count + 1), (0, 0)]),
        samples=_beside(np.hstack([basis.samples, fibre_share]), _SHARE_WEIGHT * np.eye(count)),
        nodal=basis.nodal,
    )


def _beside(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    joined = np.pad(first, [(0, length) for length in second.shape])
    joined[len(first) :, first.shape[1] :] = second
    return joined


def _triangle_quadrature() -> tuple[Float[np.ndarray, "point 3"], Float[np.ndarray, " point"]]:
    """Barycentric points and weights: a Gauss rule on the square, with one side collapsed."""
    roots, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    s, t = (part.ravel() for part in np.meshgrid((roots + 1) / 2, (roots + 1) / 2))
    points = np.stack([s, (1 - s) * t, (1 - s) * (1 - t)], axis=1)
    return points, np.outer(weights, weights).ravel() * (1 - s) / 4


def _integral(weights: np.ndarray, values: np.ndarray | sparse.csr_array) -> np.ndarray:
    products = values.T @ (values * weights[:, None])
    return products if isinstance(products, np.ndarray) else products.toarray()


def _moments(
    points: np.ndarray, weights: np.ndarray, values: np.ndarray | sparse.csr_array
) -> np.ndarray:
    return np.array([[_integral(weights * a * b, values) for a in points.T] for b in points.T])
