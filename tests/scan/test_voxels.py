import numpy as np
import pytest

from jmr.scan.voxels import listed


@pytest.mark.parametrize("order", ["C", "F"])
def test_voxels_are_listed_alike_however_they_lie_in_memory(order):
    random = np.random.default_rng(0)
    series = np.array(random.integers(0, 999, (4, 5, 6, 3)), order=order)[::-1]
    mask = random.random((4, 5, 6)) < 0.5
    assert listed(series, mask).dtype == np.float32
    np.testing.assert_array_equal(listed(series, mask), series[mask])
