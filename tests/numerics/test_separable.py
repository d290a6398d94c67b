import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jmr import numerics
from jmr.gaps import filled_from_nearest
from jmr.numerics.operators.separable import along_axes, gaussian_matrix

RANDOM = np.random.default_rng(0)


def test_gaussian_matrices_blur_as_scipy_does():
    volumes, widths = RANDOM.normal(size=(2, 15, 9, 7)), (2.0, 1.0, 1.0)
    matrices = [
        gaussian_matrix(n, w, reach=3) for n, w in zip(volumes.shape[1:], widths, strict=True)
    ]
    matrices = [matrix / matrix.sum(axis=1).max() for matrix in matrices]
    expected = ndimage.gaussian_filter(volumes, (0, *widths), mode="constant", truncate=3)
    np.testing.assert_allclose(along_axes(jnp.asarray(volumes), matrices), expected, atol=1e-6)


def test_the_adjoint_of_a_blur_with_a_margin_is_that_of_the_transposes():
    matrices = [gaussian_matrix(length, 1.5, margin=2) for length in (4, 5, 6)]
    assert [matrix[0].argmax() for matrix in matrices] == [2, 2, 2]
    knots, image = (jnp.asarray(RANDOM.normal(size=shape)) for shape in ((8, 9, 10), (4, 5, 6)))
    back = numerics.adjoint(lambda knots: along_axes(knots, matrices), knots)(image)
    expected = np.einsum("xyz,xa,yb,zc->abc", image, *matrices)
    np.testing.assert_allclose(back, expected, atol=1e-5)


def test_a_gap_takes_the_nearest_known_value():
    known = RANDOM.random((6, 5, 4)) < 0.1
    places = np.indices(known.shape)
    distance = np.linalg.norm(filled_from_nearest(places, known) - places, axis=0)
    to_each = np.linalg.norm(places[..., None] - np.argwhere(known).T[:, None, None, None], axis=0)
    np.testing.assert_allclose(distance, to_each.min(axis=-1))
