import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import savemat

from jmr import io
from jmr.errors import InputError, JmrWarning
from jmr.io.files import recording_inputs
from jmr.io.kspace.cfl import read_cfl, write_cfl

SIZE_MM = (160.0, 160.0, 12.0)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bart():
    if shutil.which("bart") is None:
        pytest.skip("BART is not installed")
    return lambda words: subprocess.run(["bart", *words.split()], check=True, capture_output=True)


def spokes(arms=4, frames=3):
    """For a matrix of 16, as [3, sample, arm, 1, 1, frame]."""
    angle = np.pi * np.arange(arms * frames).reshape(arms, 1, 1, frames) / (arms * frames)
    radius = (np.arange(16) - 7.5).reshape(-1, 1, 1, 1, 1)
    return np.array([radius * np.cos(angle), radius * np.sin(angle), 0 * radius * angle])


def counting(*shape):
    return np.arange(1, np.prod(shape) + 1.0).reshape(shape)


def read(samples, trajectory, **flags):
    write_cfl("k", samples)
    write_cfl("t", trajectory)
    return io.read_kspace("k.cfl", **{"trajectory": "t", "field_of_view_mm": SIZE_MM, **flags})


def fourier_sum(scan, image):
    offsets = np.indices(image.shape).reshape(3, -1).T - np.array(image.shape) // 2
    cycles = scan.trajectory @ offsets[:, :2].T
    cycles += scan.partition[:, None, None] * offsets[:, 2] / image.shape[2]
    return np.exp(-2j * np.pi * cycles) @ image.ravel()


def test_barts_own_radial_scan_follows_the_convention(bart):
    image = np.zeros((32, 32, 1))
    image[20, 9], image[13, 18] = 1, 2
    write_cfl("image", image)
    bart("repmat 10 3 image frames")
    bart("traj -r -x 32 -y 5 -t 3 t")
    bart("nufft -P t frames k")
    with recording_inputs() as opened, pytest.warns(JmrWarning, match="1 mm"):
        scan = io.read_kspace("k.hdr", trajectory="t.cfl")
    assert {path.name for path in opened} == {"k.cfl", "k.hdr", "t.cfl", "t.hdr"}
    assert scan.grid.shape == image.shape and scan.frame.tolist() == [0] * 5 + [1] * 5 + [2] * 5
    # BART's transform is unitary, and interpolates.
    np.testing.assert_allclose(32 * scan.samples[:, 0], fourier_sum(scan, image), atol=0.05)


def test_barts_exact_transform_of_a_stack_follows_the_convention(bart):
    image = np.random.default_rng(0).normal(size=(16, 8, 4))
    trajectory = spokes(8, 1)
    trajectory[1] /= 2
    trajectory[2] += (np.arange(8) % 4 - 2).reshape(-1, 1, 1, 1)
    write_cfl("image", image)
    write_cfl("t", trajectory)
    bart("nufft -s t image k")
    scan = io.read_kspace("k.cfl", trajectory="t", field_of_view_mm=SIZE_MM)
    assert scan.is_stack and scan.encoded_shape == image.shape
    assert scan.grid.voxel_size_mm.tolist() == [10, 20, 3]
    np.testing.assert_allclose(scan.samples[:, 0], fourier_sum(scan, image), atol=1e-3)


def test_slices_share_a_trajectory_and_readouts_of_zeros_were_not_acquired():
    samples = counting(1, 16, 4, 2, 1, 3, *[1] * 7, 2)
    samples[:, :, 1:] = 0
    scan = read(samples, spokes(), matrix=(16, 16))
    assert (scan.frame.tolist(), scan.slice.tolist()) == ([0, 1, 2] * 2, [0, 0, 0, 1, 1, 1])
    np.testing.assert_array_equal(scan.samples[4], samples.squeeze()[:, 0, :, 1, 1].T)
    np.testing.assert_allclose(scan.trajectory[4], spokes()[:2, :, 0, 0, 0, 1].T / 16, atol=1e-7)
    assert scan.grid.shape == (16, 16, 2) and not scan.is_stack


def test_a_matrix_interpolates_or_settles_the_unit():
    samples = counting(1, 16, 4, 2, 1, 3)
    expected = read(samples, spokes()).trajectory
    np.testing.assert_allclose(read(samples, spokes(), matrix=(32, 32)).trajectory, expected / 2)
    for factor, unit in ((1 / 16, "±0.5"), (np.pi / 8, "±π"), (1000 / 160, "1/m")):
        with pytest.warns(JmrWarning, match=unit):
            scan = read(samples, factor * spokes(), matrix=(16, 16))
        np.testing.assert_allclose(scan.trajectory, expected, atol=1e-6)
    with pytest.warns(JmrWarning, match="may not be in"):
        read(samples, spokes() * 1000 / 160)


KSPACE = counting(1, 16, 4, 2, 1, 3)
UP = np.reshape([0, 0, 1], (3, 1, 1, 1, 1, 1))


@pytest.mark.parametrize(
    ("samples", "trajectory", "cause"),
    [
        (KSPACE, spokes(frames=2), "2 frames, but k.cfl has 16 samples, 4 arms and 3 frames"),
        (KSPACE, spokes()[:, 1:], "15 samples"),
        (KSPACE, spokes() / 16, "Give --matrix"),
        (KSPACE, spokes()[[0, 1, 0]], "truly 3-D"),
        (KSPACE, spokes() + UP * [-0.5, 0, 0.5], "whole numbers"),
        (KSPACE, spokes() + UP * [0, 1, 2], "around 0"),
        (KSPACE, KSPACE, "is no trajectory"),
        (KSPACE * [1, 0, 1], spokes(), "no readout for frame 1"),
        (KSPACE * [1, np.nan, 1], spokes(), "NaN"),
        (KSPACE[..., None, :], spokes(), "cannot use number 6"),
        (spokes(), spokes(), "Give readouts"),
    ],
)
def test_faults_are_named(samples, trajectory, cause):
    with pytest.raises(InputError, match=cause):
        read(samples, trajectory)


def test_files_that_are_missing_or_cut_short(tmp_path):
    write_cfl("k", KSPACE)
    with pytest.raises(InputError, match="Give --trajectory"):
        io.read_kspace("k.cfl")
    assert io.is_kspace("k.hdr") and io.is_kspace("a.H5") and not io.is_kspace("image.hdr")
    (tmp_path / "k.cfl").write_bytes(bytes(80))
    with pytest.raises(InputError, match="80 bytes"):
        read_cfl("k")
    (tmp_path / "k.hdr").write_text("1 16 four")
    with pytest.raises(InputError, match="no BART header"):
        read_cfl("k")


def test_a_basis_in_every_format():
    real = np.float32(np.random.default_rng(0).normal(size=(7, 3)))
    turned = real * np.complex64([1, 1j, -1])
    np.save("wide.npy", turned.T)
    np.savez("named.npz", basis=real, atoms=np.eye(7))
    savemat("lone.mat", {"U": turned, "rank": 3})
    np.savetxt("text.csv", real, delimiter=",")
    write_cfl("bart", real.reshape(1, 1, 1, 1, 1, 7, 3))
    for name in ("named.npz", "text.csv", "bart.cfl", "bart"):
        np.testing.assert_array_equal(io.read_basis(name), real.astype(float), strict=True)
    for name in ("wide.npy", "lone.mat"):
        np.testing.assert_array_equal(io.read_basis(name), turned)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"u": np.ones((5, 2))}, "only 1 are independent"),
        ({"u": np.full((5, 2), np.nan)}, "NaN"),
        ({"u": np.ones((5, 2, 2))}, "frame × rank"),
        ({"u": np.eye(3), "v": np.eye(3)}, "name it 'basis'"),
    ],
)
def test_an_unusable_basis_is_refused(arrays, cause):
    np.savez("basis.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        io.read_basis("basis.npz")
