import numpy as np

from jmr import plot


def test_an_outline_runs_along_the_masks_own_voxels_however_the_volume_is_stored():
    mask = np.zeros((8, 6, 1), bool)
    mask[1:3, 2:5] = True
    layer = plot.Layer(np.ones(mask.shape), "signal", outline=mask)
    (lines,) = plot.map_figure([layer], np.diag([-2.0, 3, 1, 1])).axes[0].collections
    points_mm = np.concatenate(lines.get_segments())
    assert len(lines.get_segments()) == 2 * (2 + 3)
    np.testing.assert_allclose(points_mm.min(axis=0), [2 * 4.5, 3 * 1.5])
    np.testing.assert_allclose(points_mm.max(axis=0), [2 * 6.5, 3 * 4.5])
