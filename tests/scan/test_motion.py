import numpy as np
import pytest
from scipy import ndimage

from jmr.scan.motion import largest_displacement_mm, motion_check

SIZE_MM = np.array([3.0, 3.0, 4.0])


def series(move):
    """A head that makes the `move` halfway through, under noise and a drift of its brightness."""
    random, shape = np.random.default_rng(0), (70, 66, 24)
    inside = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) / shape - 0.5, axis=-1) < 0.4
    head = ndimage.gaussian_filter(
        inside * (1000 + 1500 * ndimage.gaussian_filter(random.normal(size=shape), 1.5)), 0.7
    )
    frames = np.stack(5 * [head] + 5 * [move(head)], axis=-1)
    return frames * np.linspace(1, 1.05, 10) + random.normal(0, 20, frames.shape)


@pytest.mark.parametrize("shift", [(0, 0, 0), (0.3, 0, 0), (0, 0.6, 0.6)])
def test_a_shift_is_measured(shift):
    moved = series(lambda head: ndimage.shift(head, shift))
    found_mm = largest_displacement_mm(moved, SIZE_MM)
    assert found_mm == pytest.approx(np.linalg.norm(SIZE_MM * shift), rel=0.2, abs=0.1)


def test_a_turn_fails_the_check_and_an_image_without_contrast_does_not():
    turned = series(lambda head: ndimage.rotate(head, 4, reshape=False))
    assert not motion_check(turned, SIZE_MM).passed
    flat = np.random.default_rng(0).normal(1000, 10, (16, 16, 30, 100))
    flat[7:9, 7:9] += 60 * np.cos(np.arange(100))
    assert motion_check(flat, SIZE_MM).value < 0.3
