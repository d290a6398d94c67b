import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, ndimage
from scipy.spatial.transform import Rotation

from jmr.numerics import adjoint_mismatch
from jmr.numerics.operators.separable import along_axes
from jmr.numerics.operators.splines import affine_resampled, spline_at, spline_matrix

RANDOM = np.random.default_rng(0)
VOLUME = ndimage.gaussian_filter(RANDOM.normal(size=(24, 22, 20)), 2).astype("f4")
TRANSFORM = np.c_[Rotation.from_rotvec([0.06, -0.04, 0.09]).as_matrix(), [1, -1.5, 0.3]].astype(
    "f4"
)
PLACES = RANDOM.uniform(0, np.subtract(VOLUME.shape, 1), (9, 3)).T.astype("f4")
moved = jax.jit(lambda volume: affine_resampled(volume, TRANSFORM))


@jax.jit
def sampled(volume):
    matrices = [spline_matrix(length).astype("f4") for length in volume.shape]
    return spline_at(along_axes(volume, matrices), jnp.asarray(PLACES))


def test_the_spline_is_scipys_natural_one():
    def at(place):
        values = VOLUME
        for own in place:
            values = interpolate.CubicSpline(np.arange(len(values)), values, bc_type="natural")(own)
        return values

    np.testing.assert_allclose(sampled(VOLUME), [at(place) for place in PLACES.T], atol=1e-6)


def test_three_passes_move_a_volume_as_one_does():
    inner, expected = 3 * (slice(5, -5),), ndimage.affine_transform(VOLUME, TRANSFORM)
    np.testing.assert_allclose(moved(VOLUME)[inner], expected[inner], atol=0.01 * VOLUME.std())


def test_the_adjoints():
    assert max(adjoint_mismatch(own, jnp.asarray(VOLUME)) for own in (moved, sampled)) < 1e-4
