import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jmr import InputError, odf
from jmr.odf.sphere.harmonics import orders

AFFINE = np.diag([2.0, 2, 2, 1])
TAPER = np.exp(-0.03 * orders(8) * (orders(8) + 1))


def fod_of(fibres):
    sizes = np.linalg.norm(fibres, axis=-1, keepdims=True)
    return (sizes * odf.spherical_harmonics(fibres / np.maximum(sizes, 1e-9), 8)).sum(
        axis=3
    ) * TAPER


def test_a_track_follows_a_ring_for_its_greatest_length():
    fod = fod_of(odf.fibre_phantom(layout="circle").fibres)
    centre = np.array([31.0, 31, 2])
    settings = odf.TrackSettings(step_mm=0.5, max_length_mm=140)
    (track,) = odf.track_fibres(fod, AFFINE, (centre + np.array([23, 0, 0]))[None], settings)
    np.testing.assert_allclose(np.linalg.norm(np.diff(track, axis=0), axis=1).sum(), 140, rtol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(track - centre, axis=1), 23, atol=1.5)


def test_tracks_go_straight_through_a_stronger_bundle_and_end_at_the_mask():
    fibres = np.zeros((30, 9, 5, 2, 3))
    fibres[2:28, :, :, 0, 0], fibres[12:18, :, :, 1] = 1, [0.6, 1.6, 0]
    seeds_mm = np.array([[8.0, 8, 4], [50, 9, 4], [0, 8, 4], [-90, 0, 0]])
    tracks = odf.track_fibres(fod_of(fibres), AFFINE, seeds_mm)
    assert len(tracks) == 2
    for track in tracks:
        assert 3 <= track[:, 0].min() <= 4
        assert 54 <= track[:, 0].max() <= 55
        assert np.ptp(track[:, 1]) < 1.5


def test_the_cutoff_and_the_gfa_stop_tracks():
    fibres = np.zeros((30, 3, 3, 1, 3))
    fibres[..., 0] = 1
    faint, blunt = fod_of(fibres), fod_of(fibres)
    faint[20:] *= 0.05
    blunt[20:, ..., 0] *= 30
    for fod, settings in ((faint, odf.TrackSettings()), (blunt, odf.TrackSettings(min_gfa=0.3))):
        (track,) = odf.track_fibres(fod, AFFINE, np.array([[10.0, 2, 2]]), settings)
        assert 38 <= track[:, 0].max() <= 41


def test_seeds_and_tracks_do_not_depend_on_the_storage_or_the_scale():
    phantom = odf.fibre_phantom(size=20, layout="cross")
    turn, affine = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(), np.eye(4)
    affine[:3, :3] = turn * [2, 2, 3]
    fod = fod_of(phantom.fibres @ turn.T)
    other = (affine * [-1, 1, 1, 1])[:, [1, 2, 0, 3]]
    other[:, 3] = affine @ [19, 0, 0, 1]
    first, second = (
        odf.track_fibres(image, grid, odf.seed_points_mm(image.any(axis=-1), grid, seed=4))
        for image, grid in ((fod, affine), (1e-9 * np.moveaxis(fod[::-1], 0, 2), other))
    )
    assert len(first) == len(second) > 300
    same = [
        a.shape == b.shape and np.abs(a - b).max() < 1e-2
        for a, b in zip(first, second, strict=True)
    ]
    assert np.mean(same) > 0.98  # the rest met a tie between two directions


def test_an_image_that_is_no_odf_is_refused():
    with pytest.raises(InputError, match="holds no harmonics"):
        odf.track_fibres(np.ones((4, 4, 4, 9)), AFFINE, np.zeros((1, 3)))
    with pytest.raises(InputError, match="no ODF"):
        odf.track_fibres(np.ones((5, 5, 5, 15)), AFFINE, np.zeros((1, 3)))


def test_a_mouse_gets_the_tracks_that_a_human_does():
    fod, seeds = fod_of(odf.fibre_phantom(layout="circle").fibres), np.array([[27, 15.5, 1]])
    human, mouse = (
        odf.track_fibres(fod, np.diag([size_mm] * 3 + [1]), size_mm * seeds)[0]
        for size_mm in (2, 0.1)
    )
    assert len(mouse) == len(human) == 251
