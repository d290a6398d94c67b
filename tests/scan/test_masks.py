import numpy as np

from jmr.scan.foreground import foreground
from jmr.scan.noise import add_rician_noise


def test_foreground_fills_holes_and_drops_specks():
    radius = np.linalg.norm(
        np.indices((40, 40, 1)) - np.array([20, 20, 0])[:, None, None, None], axis=0
    )
    image = 100.0 * ((radius < 14) & (radius > 3))
    image[1, 1] = 5000
    image = add_rician_noise(np.random.default_rng(0), image, 2.0)
    np.testing.assert_array_equal(foreground(image), radius < 14)
    assert foreground(np.ones((4, 4, 4))).all()
