import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jmr.numerics import adjoint_mismatch
from jmr.pulse.neighbourhoods import BLOCK, continue_image
from jmr.pulse.pooling import pool_within, pooling_steps


def test_pooling_is_a_repeated_mean_within_the_region():
    random = np.random.default_rng(0)
    region = random.random((7, 6, 5)) < 0.4
    expected = region * random.random(region.shape)
    found = pool_within(expected[region][:, None], region, 3)
    count = np.maximum(ndimage.convolve(region * 1.0, BLOCK, mode="constant"), 1)
    for _ in range(3):
        expected = region * ndimage.convolve(expected, BLOCK, mode="constant") / count
    np.testing.assert_allclose(found[:, 0], expected[region], rtol=1e-5)


def test_poolings_adjoint():
    region = jnp.asarray(np.random.default_rng(0).random((7, 6, 5)) < 0.4, jnp.float32)
    pool = pooling_steps.__wrapped__
    assert adjoint_mismatch(lambda f: pool(f, region, 2), jnp.zeros((2, 7, 6, 5))) < 1e-5


def test_an_image_is_continued_through_a_wide_hole_despite_outliers():
    x, y, z = np.indices((24, 24, 24)) - 11.5
    image, hole = 5 + x - 0.1 * y * z + 0.05 * x**2, np.hypot(y, z) < 3.2
    spoilt = np.where(hole, 99, image) + 50 * (np.random.default_rng(0).random(hole.shape) < 0.02)
    value, scatter = continue_image(spoilt, ~hole, hole & (abs(x) < 5))
    np.testing.assert_allclose(value[hole & (abs(x) < 5)], image[hole & (abs(x) < 5)], atol=0.3)
    assert np.isinf(scatter[~hole]).all()
