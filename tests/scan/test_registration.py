import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jmr import InputError, scan

SHAPE, SIZE_MM = (40, 44, 6), np.array([3.0, 3.0, 6.0])
NOISE = 8
POSE = np.array([2.5, -2.5, 1.8, 0.03, -0.03, 0.055])
POSES = np.outer([0, 0, 0, 0, 0.3, 1, 1, 1, 1, -0.5], POSE)
BOLUS = np.array([0, 0, 0, 0, 0.2, 0.7, 1, 0.6, 0.3, 0.1])
PLACES_MM = (np.indices(SHAPE).T - np.subtract(SHAPE, 1) / 2).T * SIZE_MM[:, None, None, None]
INSIDE = np.linalg.norm(PLACES_MM, axis=0) < 42


def head(pose, bolus):
    """A formula at the moved places. The tracer darkens one side more, in its own pattern."""
    turn = Rotation.from_rotvec(pose[3:]).as_matrix()
    places = (PLACES_MM.T - pose[:3]) @ turn
    waves = np.cos(places @ np.random.default_rng(0).normal(0, 0.13, (3, 40)) + np.arange(40))
    inside = 0.5 - 0.5 * np.tanh((np.linalg.norm(places, axis=-1) - 48) / 4)
    tracer = 0.3 + 0.2 * np.tanh(places[..., 0] / 8) + 0.01 * waves[..., 30:].sum(axis=-1)
    return (inside * (1000 + 40 * waves[..., :30].sum(axis=-1)) * np.exp(-bolus * tracer)).T


def series(poses, bolus=BOLUS):
    frames = np.stack(list(map(head, poses, bolus)), axis=-1)
    return np.abs(np.random.default_rng(1).normal(frames, NOISE))


MOVING, STILL = series(POSES), series(0 * POSES)


def errors_mm(motion, poses=POSES):
    return np.linalg.norm((motion.poses - poses) * np.repeat([1, 45], 3), axis=1)


def test_motion_is_found_under_a_bolus_and_undone():
    motion = scan.find_motion(MOVING, SIZE_MM)
    assert motion.aligned.all()
    assert errors_mm(motion).max() < 0.25
    seen = motion.stays_in_scan()
    places = motion.transforms()[:, :3] @ np.insert(np.indices(SHAPE).reshape(3, -1), 3, 1, axis=0)
    within = ((places > -0.5) & (places < np.array(SHAPE)[:, None] - 0.5)).all(axis=(0, 1))
    np.testing.assert_array_equal(seen.ravel(), within)
    undone = scan.undo_motion(MOVING, motion)
    assert undone.min() > 0
    assert (undone - STILL)[INSIDE & seen].std() < 1.5 * NOISE
    # What left the scan is filled in from the start, and not with its neighbour's anatomy.
    assert (undone - STILL)[INSIDE & ~seen].std() < 0.5 * (MOVING - STILL)[INSIDE & ~seen].std()


def test_a_still_head_stays_as_it_is():
    motion = scan.find_motion(STILL, SIZE_MM)
    assert motion.displacements_mm(INSIDE).max() < 0.15
    assert (scan.undo_motion(STILL, motion) - STILL)[INSIDE].std() < NOISE / 2


def test_spoiled_frames_are_named_and_throw_no_other():
    spoiled = MOVING.copy()
    spoiled[..., 0], spoiled[..., 8] = 0, np.random.default_rng(0).uniform(0, 900, SHAPE)
    spoiled[:, :, 2, [1, 6]] *= 0.3
    spoiled[20, 20, 3, 5] = np.nan
    motion = scan.find_motion(spoiled, SIZE_MM)
    assert np.flatnonzero(~motion.aligned).tolist() == [0, 8]
    assert errors_mm(motion)[motion.aligned].max() < 0.8
    undone = scan.undo_motion(spoiled, motion)
    assert np.argwhere(np.isnan(undone)).tolist() == [[20, 20, 3, 5]]


def test_the_edge_of_a_fixed_mask_does_not_hold_the_head():
    masked = series(POSES, 0 * BOLUS) * INSIDE[..., None]
    masked[~INSIDE], masked[..., 2], masked[20, 20, 3, 1] = -3000, 0, 0
    motion = scan.find_motion(masked, SIZE_MM)
    assert np.delete(errors_mm(motion), [1, 2]).max() < 0.4
    undone = scan.undo_motion(masked, motion)
    np.testing.assert_array_equal(undone[~INSIDE], masked[~INSIDE])
    assert undone[20, 20, 3, 1] == 0


def test_noise_alone_does_not_move():
    motion = scan.find_motion(np.random.default_rng(0).normal(35, 5, MOVING.shape), SIZE_MM)
    assert motion.aligned.all()
    assert not motion.poses.any()
    assert scan.find_motion(np.ones(MOVING.shape) + BOLUS, SIZE_MM).aligned.all()
    with pytest.raises(InputError, match="not found in a series of the shape"):
        scan.undo_motion(MOVING[..., 1:], motion)


def test_a_known_move_of_measured_frames(scans):
    image = nib.load(scans / "pulse/epi_interleaved/bold.nii.gz")
    frames, size_mm = image.get_fdata()[..., :6], np.array(image.header.get_zooms()[:3], float)
    own = scan.find_motion(frames, size_mm).poses
    frames[..., 5] = ndimage.shift(frames[..., 5], POSE[:3] / size_mm, mode="nearest")
    added = scan.find_motion(frames, size_mm).poses - own
    np.testing.assert_allclose(added[5, :3], POSE[:3], atol=0.1)
    assert np.abs(added[:, 3:]).max() < np.deg2rad(0.1)
