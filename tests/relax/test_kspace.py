from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmr import InputError, JmrWarning, numerics, relax
from jmr.relax.kspace.coils import estimate_coil_maps, with_virtual_coils
from jmr.relax.kspace.normal import ToeplitzNormal, density_weights, gridded, toeplitz_kernels
from jmr.relax.kspace.phantom import spiral_arms
from jmr.relax.signals.fingerprinting import fingerprints

RANDOM = np.random.default_rng(0)
TRAIN = relax.lobed_train(120)


def normal(*shape):
    return (RANDOM.standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)


def fourier_sums(sampling, coefficients, basis, coil_maps):
    """`sample_kspace`, term by term."""
    x, y, z = (np.arange(size) - size // 2 for size in coefficients.shape[:3])
    along = [
        np.exp(-2j * np.pi * sampling.trajectory[..., axis, None] * places)
        for axis, places in enumerate((x, y))
    ]
    along_z = np.exp(-2j * np.pi * np.outer(z, z) / len(z))
    planes = np.einsum("pz,xyzk,xyzc->pxykc", along_z, coefficients, coil_maps)
    terms = (planes, basis[sampling.frame], *along)
    sums = np.einsum("pxykc,prk,prsx,prsy->prsc", *terms, optimize="optimal")
    return sums / np.sqrt(coil_maps[..., 0].size)


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


SHAPE = (7, 10, 3)
SAMPLING = relax.KspaceSampling(
    RANDOM.uniform(-0.5, 0.5, (3, 9, 11, 2)).astype(np.float32), RANDOM.integers(0, 5, (3, 9))
)
BASIS, COIL_MAPS, IMAGES = normal(5, 2), normal(*SHAPE, 2), normal(*SHAPE, 2)


@pytest.mark.usefixtures("quick_compilation")
def test_sampling_is_the_fourier_sum_and_has_its_adjoint():
    forward = jax.jit(lambda x: relax.sample_kspace(SAMPLING, x, BASIS, COIL_MAPS))
    assert relative(forward(IMAGES), fourier_sums(SAMPLING, IMAGES, BASIS, COIL_MAPS)) < 2e-3
    assert numerics.adjoint_mismatch(forward, jnp.asarray(IMAGES)) < 1e-5


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("basis", [BASIS, BASIS.real], ids=["complex", "real"])
def test_the_normal_equations_are_those_of_the_sampling_matrix(basis):
    units = np.eye(IMAGES.size).reshape(-1, *IMAGES.shape)[::7]
    columns = np.array([fourier_sums(SAMPLING, unit, basis, COIL_MAPS).ravel() for unit in units])
    weights = RANDOM.uniform(0.5, 2, (3, 9, 11)).astype(np.float32)
    samples = weights[..., None] * fourier_sums(SAMPLING, IMAGES, basis, COIL_MAPS)
    expected, basis = columns.conj() @ samples.ravel(), jnp.asarray(basis)

    kernels = toeplitz_kernels(SAMPLING, jnp.asarray(weights), basis, SHAPE[:2])
    operator = jax.jit(ToeplitzNormal(kernels, jnp.asarray(COIL_MAPS)).__call__)
    assert relative(operator(jnp.asarray(IMAGES)).ravel()[::7], expected) < 3e-3
    coil_images = gridded(SAMPLING, jnp.asarray(samples), basis, SHAPE[:2])
    combined = np.einsum("crxyz,xyzc->xyzr", coil_images, COIL_MAPS.conj())
    assert relative(combined.ravel()[::7], expected) < 3e-3


def test_density_weights_are_the_areas_that_radial_samples_stand_for():
    radius, angles = np.linspace(-0.5, 0.5, 65), np.pi * np.arange(60) / 60
    trajectory = np.stack([np.outer(np.cos(angles), radius), np.outer(np.sin(angles), radius)], -1)
    weights = density_weights(jnp.asarray(trajectory[None]), jnp.ones((1, 60)), (32, 32))
    areas = 32**2 * np.abs(radius) * np.pi / 60 / 64
    np.testing.assert_allclose(weights[0, :, 38:58].mean(axis=0), areas[38:58], rtol=0.03)


def test_coil_maps_hold_the_sensitivities_and_the_phase_whatever_the_images_sign():
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, 96)], indexing="ij")
    maps = np.exp(1j * (x + y))[..., None] / (
        (x + 1j * y)[..., None] - 2 * np.exp(1j * np.arange(8))
    )
    maps /= np.linalg.norm(maps, axis=-1, keepdims=True)
    images = np.stack([np.sign(x), 1 + 0 * x, *6 * [0.1 * y]])
    found = estimate_coil_maps(jnp.asarray(np.einsum("rxy,xyc->crxy", images, maps)[..., None]))
    overlap = (np.asarray(found[:, :, 0]).conj() * maps).sum(axis=-1).real
    assert np.abs(overlap[5:-5, 5:-5]).min() > 0.998  # at the faces, the window is one-sided


def test_noise_readouts_whiten_the_coils_and_a_dead_one_is_dropped():
    mixing = np.diag([1, 30, 2, 0]) @ normal(4, 4)
    readouts = relax.Readouts(
        samples=mixing @ normal(50, 4, 100),
        trajectory=np.zeros((50, 100, 2)),
        frame=np.arange(50),
        shape=(4, 4, 1),
        noise=mixing @ normal(4, 5000),
    )
    covariance = np.cov(np.hstack(list(with_virtual_coils(readouts).samples)))
    np.testing.assert_allclose(covariance / covariance.diagonal().mean(), np.eye(3), atol=0.08)


@pytest.fixture(scope="module")
def stack():
    """Discs of three sizes, with two partitions of the three in each frame."""
    random = np.random.default_rng(1)
    signals = fingerprints(TRAIN, np.array([800.0, 1400]), np.array([55.0, 95])).T
    x, y, z = np.meshgrid(np.arange(-10, 10), np.arange(-10, 10), np.arange(3), indexing="ij")
    amounts = np.stack([np.exp(-((np.hypot(x + s, y) / (3 + z)) ** 4)) for s in (-3, 3)], axis=-1)
    coil_maps = np.exp(0.05j * np.stack([x + y, -2 * x], axis=-1)) / np.sqrt(2)
    frame = np.tile(np.arange(120), (3, 1))
    sampling = relax.KspaceSampling(spiral_arms(20, 4, 360).reshape(3, 120, -1, 2), frame)
    samples = fourier_sums(sampling, amounts, signals, coil_maps)
    samples += 1e-4 * random.standard_normal((*samples.shape, 2)) @ [1, 1j]
    is_kept = (frame + np.arange(3)[:, None]) % 3 > 0
    readouts = relax.Readouts(
        samples=samples[is_kept].mT,
        trajectory=sampling.trajectory[is_kept].astype(np.float32),
        frame=frame[is_kept],
        partition=np.nonzero(is_kept)[0] - 1,
        shape=(20, 20, 3),
    )
    return readouts, relax.subspace_basis(TRAIN, readouts.central_courses()), amounts @ signals.T


@pytest.mark.slow
def test_a_stack_is_reconstructed_and_one_with_its_frames_reversed_is_doubted(stack):
    readouts, basis, series = stack
    fit = relax.reconstruct(readouts, basis)
    assert not fit.doubtful
    phase = np.exp(1j * np.angle((fit.coefficients * (series @ basis)).sum(-1, keepdims=True)))
    assert relative(fit.coefficients / phase, series @ basis) < 0.05
    with pytest.warns(JmrWarning, match="order of the frames"):
        assert relax.reconstruct(replace(readouts, frame=119 - readouts.frame), basis).doubtful


def test_readouts_that_cannot_be_right_are_refused(stack):
    readouts, basis, _ = stack
    with pytest.raises(InputError, match="120 frames, but the basis has 119"):
        relax.reconstruct(readouts, basis[1:])
    with pytest.raises(InputError, match=r"span ±0\.5"):
        replace(readouts, trajectory=2 * np.pi * readouts.trajectory)
    with pytest.raises(InputError, match="partitions from"):
        replace(readouts, partition=readouts.partition + 1)
