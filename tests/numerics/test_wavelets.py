import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

from jmr.numerics import adjoint_mismatch
from jmr.numerics.operators.wavelets import (
    inverse_wavelet_transform,
    sobolev_smoothing,
    wavelet_levels,
    wavelet_transform,
)

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:Level value")]


def test_the_transform_is_that_of_pywavelets_and_is_orthogonal():
    volume = jnp.asarray(np.random.default_rng(0).standard_normal((24, 8, 12)))
    expected = pywt.coeffs_to_array(pywt.wavedecn(np.array(volume), "db3", "periodization", 2))[0]
    forward = jax.jit(lambda values: wavelet_transform(values, 2))
    backward = jax.jit(lambda values: inverse_wavelet_transform(values, 2))
    np.testing.assert_allclose(forward(volume), expected, atol=1e-10)
    np.testing.assert_allclose(backward(forward(volume)), volume, atol=1e-12)
    assert adjoint_mismatch(forward, volume, backward) < 1e-12


@pytest.mark.parametrize("shape", [(41, 13, 7), (23, 1, 30), (5, 4, 3)])
def test_the_embedding_on_any_grid_weights_the_levels_and_is_symmetric(shape):
    volume, levels = np.random.default_rng(0).standard_normal(shape), wavelet_levels(shape)
    smooth, axes = jax.jit(sobolev_smoothing), tuple(np.flatnonzero(np.array(shape) > 1))
    padded = np.pad(volume, [(0, -n % 2**levels * (n > 1)) for n in shape])
    average, *details = pywt.wavedecn(padded, "db3", "periodization", levels, axes)
    for order in (0.0, 0.1, 1.7):
        weighted = [{k: v / 4 ** (j * order) for k, v in d.items()} for j, d in enumerate(details)]
        expected = pywt.waverecn([average, *weighted], "db3", "periodization", axes)
        found = smooth(jnp.asarray(volume), order)
        np.testing.assert_allclose(found, expected[tuple(map(slice, shape))], atol=1e-10)

    def embedding(values):
        return smooth(values, 1.0)

    assert adjoint_mismatch(embedding, jnp.asarray(volume), embedding) < 1e-12
