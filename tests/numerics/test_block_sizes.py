import numpy as np
import pytest
from scipy import optimize

from jmr import numerics
from jmr.numerics.compute import block_sizes, devices
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.row_blocks import block_rows


@pytest.mark.parametrize(
    ("platform", "count", "shapes"),
    [
        ("cpu", 10, [16]),
        ("cpu", 40, [16] * 3),
        ("gpu", 10, [16]),
        ("gpu", 40, [64]),
        ("tpu", 300, [128] * 3),
    ],
)
def test_blocks_follow_the_device(platform, count, shapes, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: platform)
    seen, rows = [], np.arange(count)

    def double(block):
        seen.append(len(block))
        return 2 * block

    found = map_blocks(double, rows, block=block_sizes.BlockSize(16, 128))
    np.testing.assert_array_equal(found, 2 * rows)
    assert seen == shapes
    assert (block_rows(8192) is None) == (platform != "cpu")


def test_nnls_in_an_accelerators_blocks_agrees_with_scipy(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    random = np.random.default_rng(0)
    matrix, targets = random.normal(size=(12, 6)), random.normal(size=(2500, 12))
    done = []
    fit = numerics.nnls(matrix, targets, on_block=done.append)
    expected = [optimize.nnls(matrix, target)[0] for target in targets]
    np.testing.assert_allclose(fit.weights.toarray(), expected, atol=1e-9)
    assert done == [2500]
