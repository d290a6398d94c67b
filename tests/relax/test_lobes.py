from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, stats

from experiments.spijn.realistic import Profile, brain_slice, swapped_for_myelin
from jmr import InputError, JmrWarning, io, relax
from jmr.numerics.operators.local_sums import Window
from jmr.relax.myelin.lobes import prior
from jmr.relax.myelin.lobes.neighbourhood import kept_share
from jmr.relax.myelin.lobes.posterior import posterior
from jmr.relax.signals.spin_echo import spin_echo_signals

TRAIN = relax.SpinEchoTrain(32, 10.0)


def fitted(phantom, series=None, train=None, mask=None, **settings):
    return relax.fit_myelin(
        phantom.measured(200, 0) if series is None else series,
        train or phantom.train,
        relax.MyelinSettings(**settings),
        mask=phantom.mask if mask is None else mask,
        voxel_size_mm=(3.0, 3.0, 5.0),
    )


@pytest.fixture(scope="module")
def phantom():
    return brain_slice(500, TRAIN, size=56)


def test_it_beats_regnnls_and_its_intervals_cover(phantom):
    fit, peer = fitted(phantom), fitted(phantom, method="regnnls")
    truth = phantom.fraction[phantom.mask]
    found, theirs = (own.myelin_fraction[phantom.mask] for own in (fit, peer))
    assert np.linalg.norm(found - truth) < 0.6 * np.linalg.norm(theirs - truth)
    assert np.polyfit(truth, found, 1)[0] == pytest.approx(1, abs=0.15)
    assert np.mean(abs(found - truth) < 1.96 * fit.myelin_fraction_deviation[phantom.mask]) > 0.9
    assert fit.myelin_fraction[phantom.regions["CSF"] & phantom.mask].mean() < 0.01
    assert np.median(fit.residual[phantom.mask] / peer.residual[phantom.mask]) < 1.15


def test_a_voxel_does_not_depend_on_distant_ones(phantom):
    half = phantom.mask & (np.indices(phantom.mask.shape)[0] < 40)
    whole, part = (fitted(phantom, mask=mask).myelin_fraction for mask in (phantom.mask, half))
    assert np.abs(whole - part)[:22][half[:22]].mean() < 0.001


def test_a_measured_slice_repeats_under_added_noise_and_stays_quiet(scans):
    image = io.read_image(scans / "relax/brain_mese56/mese.nii.gz")
    mask = io.read_mask(scans / "relax/brain_mese56/mask.nii.gz", image.grid)
    noisy = np.random.default_rng(0).normal(image.data, np.median(image.data[mask, 0]) / 1200)
    first, second = (
        relax.fit_myelin(series, relax.SpinEchoTrain(56, 7.0), mask=mask).myelin_fraction
        for series in (image.data, noisy)
    )
    assert np.abs(ndimage.uniform_filter(first - second, (7, 7, 1))[first > 0.1]).max() < 0.003


def gains(series, train, mask, region, **options):
    """What is seen of a loss of 3 points and of a rise of 6, at three values of myelin's T2."""
    before = relax.fit_myelin(series, train, mask=mask, **options)
    for points, t2_ms in ((-3, 12.0), (6, 16.0), (6, 22.0)):
        changed = series + points * swapped_for_myelin(before, train, t2_ms)
        after = relax.fit_myelin(changed, train, mask=mask, **options)
        yield 100 * (after.myelin_fraction - before.myelin_fraction)[region].mean() / points


def test_a_change_comes_out_whole_unless_the_prior_holds_the_myelin_water():
    phantom = brain_slice(503, TRAIN, "high adult", size=40)
    scan = (phantom.measured(200, 0), TRAIN, phantom.mask, phantom.white)
    assert list(gains(*scan)) == pytest.approx([1, 1, 1], abs=0.1)
    assert min(gains(*scan, prior=relax.MyelinPrior(myelin_freedom=0))) < 0.85


def test_a_change_in_a_measured_slice_comes_out_whole_and_its_sinus_is_an_outlier(scans):
    image = io.read_image(scans / "relax/brain_mese56/mese.nii.gz")
    mask = io.read_mask(scans / "relax/brain_mese56/mask.nii.gz", image.grid)
    train = relax.SpinEchoTrain(56, 7.0)
    fit = relax.fit_myelin(image.data, train, mask=mask)
    white = ndimage.binary_erosion(fit.myelin_fraction > 0.08, iterations=2, axes=(0, 1))
    assert list(gains(image.data, train, mask, white)) == pytest.approx([1, 1, 1], abs=0.1)
    sinus = np.s_[172:177, 55:61]
    assert fit.outliers[sinus][mask[sinus]].mean() > 0.9 > 0.05 > fit.outliers[white].mean()


@pytest.mark.parametrize(("subject", "most"), [("infant", 1), ("cord", 2)])
def test_other_living_tissue_is_unbiased_and_trusted(subject, most):
    phantom = brain_slice(501, TRAIN, subject, size=40)
    fit = fitted(phantom)
    assert abs(100 * (fit.myelin_fraction - phantom.fraction)[phantom.white].mean()) < most
    assert not fit.doubtful


def test_fixed_tissue_is_doubted():
    with pytest.warns(JmrWarning, match="--method regnnls"):
        assert fitted(brain_slice(501, TRAIN, "fixed", size=40)).doubtful


@pytest.mark.parametrize("method", ["lobes", "regnnls"])
def test_voxels_with_flow_are_the_outliers(phantom, method):
    series, vessel = phantom.measured(200, 0), np.zeros_like(phantom.mask)
    vessel[20:22, 30:32] = True
    series[vessel] *= 1 + 0.1 * np.cos(0.9 * np.arange(32))
    outliers = fitted(phantom, series, method=method).outliers
    assert outliers[vessel].all()
    assert outliers[phantom.mask & ~vessel].mean() < 0.01


def test_windows_are_honoured_and_the_spectrum_agrees_with_the_maps(phantom):
    usual = fitted(phantom)
    fit = fitted(phantom, myelin_window_ms=(15.0, 30.0), ie_window_ms=(40.0, 700.0), t2_count=40)
    spectra = fit.spectra.toarray()
    inside = (fit.t2_ms >= 15) & (fit.t2_ms <= 30)
    assert spectra.min() >= 0
    np.testing.assert_allclose(
        spectra @ inside / spectra.sum(axis=1), fit.myelin_fraction[fit.mask], atol=1e-5
    )
    assert fit.myelin_fraction.sum() < 0.9 * usual.myelin_fraction.sum()
    assert fitted(phantom, ie_window_ms=(40.0, 700.0)).ie_fraction.sum() > usual.ie_fraction.sum()


@pytest.mark.filterwarnings("ignore::jmr.errors.JmrWarning")
@pytest.mark.parametrize("echoes", [8, 32])
def test_one_exact_voxel_and_a_background_of_noise_give_finite_maps(echoes):
    train, times_ms = relax.SpinEchoTrain(echoes, 10.0), 10.0 * np.arange(1, echoes + 1)
    exact = 0.12 * np.exp(-times_ms / 16) + 0.88 * np.exp(-times_ms / 75)
    one = relax.fit_myelin(exact.reshape(1, 1, 1, -1), train)
    assert one.myelin_fraction.item() == pytest.approx(0.12, abs=0.03)
    noise = relax.fit_myelin(np.random.default_rng(0).normal(size=(9, 9, 2, echoes)), train)
    for values in (noise.myelin_fraction, noise.myelin_fraction_deviation, noise.ie_t2_ms):
        assert np.isfinite(values).all()
    assert noise.doubtful


def test_options_of_spijn_still_select_pooled():
    assert relax.MyelinSettings().method == "lobes"
    assert relax.MyelinSettings(sparsity=0.02).method == "pooled"
    assert relax.MyelinSettings(segments=2).method == "pooled"
    with pytest.raises(InputError, match="use the method pooled"):
        relax.MyelinSettings(method="lobes", sparsity=0.02)


def test_a_slice_profile_is_modelled_and_its_sharpness_found():
    phantom = brain_slice(502, TRAIN, size=32, profile=Profile(1.2, 4.0))
    fit = fitted(phantom, train=replace(TRAIN, refocusing_width=1.2))
    assert fit.time_bandwidth == pytest.approx(4, abs=0.5)
    assert abs((fit.myelin_fraction - phantom.fraction)[phantom.white].mean()) < 0.02


@pytest.mark.parametrize("angles_deg", [180.0, np.linspace(170, 120, 8)])
def test_selective_pulses_match_spins_that_are_turned_one_by_one(angles_deg):
    train = relax.SpinEchoTrain(8, 10.0, 12.0, angles_deg, 1.2, 4.0)
    t2_ms, b1 = np.array([15.0, 80.0]), np.array([0.7, 1.15])
    expected = Profile(1.2, 4.0).signals(train, t2_ms, b1)
    np.testing.assert_allclose(spin_echo_signals(train, t2_ms[:, None], b1), expected, atol=1e-3)


def test_a_wide_refocusing_slab_gives_the_even_models_decay():
    sharp = replace(TRAIN, refocusing_width=20.0, time_bandwidth=12.0)
    found, even = (jax.jit(relax.echo_amplitudes)(train, 70.0, 0.8) for train in (sharp, TRAIN))
    np.testing.assert_allclose(found / found[0], even / even[0], atol=1e-3)
    assert found[0] / even[0] == pytest.approx(1, abs=0.05)


def test_the_posterior_is_that_of_gaussian_conditioning():
    random = np.random.default_rng(0)
    draws = [random.normal(size=(400, 4)) @ random.normal(size=(4, 4)) + shift for shift in (0, 2)]
    joint, point, noise = 0.01 * np.vstack(draws), np.array([0.01, 0.005, 0.012]), 1e-4
    empty = np.zeros((800, 1))
    sample = prior.Draws(empty, empty, empty, np.array([0, 400]))
    classes = prior.gaussian_classes(sample, joint[:, :3], joint[:, 3:])
    found = jax.jit(posterior)(classes, jnp.asarray(point[:, None]), jnp.full(1, noise))
    weights, means, variances = [], [], []
    for own in np.split(joint, 2):
        mean, covariance = own.mean(axis=0), np.cov(own.T)
        seen = covariance[:3, :3] + noise * np.eye(3)
        gain = np.linalg.solve(seen, covariance[:3, 3])
        weights.append(stats.multivariate_normal(mean[:3], seen).pdf(point))
        means.append(mean[3] + gain @ (point - mean[:3]))
        variances.append(covariance[3, 3] - gain @ covariance[:3, 3])
    mean = np.average(means, weights=weights)
    variance = np.average(variances + np.square(means - mean), weights=weights)
    assert (found.mean.item(), found.first_variance.item()) == pytest.approx((mean, variance), 1e-3)


def test_directions_that_vary_like_noise_are_dropped_and_the_others_kept():
    axes = stats.ortho_group.rvs(3, random_state=0)
    covariance = (axes * [1.0, 4.3, 500.0]) @ axes.T
    upper = jnp.asarray(covariance[np.triu_indices(3)][:, None])
    kept = jax.jit(kept_share, static_argnums=1)(upper, 3)[..., 0]
    np.testing.assert_allclose(axes.T @ kept @ axes, np.diag([0, 0.5, 1]), atol=0.03)


def test_a_windows_sums_are_scipys_and_their_own_adjoint():
    random, widths = np.random.default_rng(0), np.array([2.0, 1.0, 1.0])
    mask = random.random((21, 12, 5)) < 0.7
    first, second = random.normal(size=(2, 1, mask.sum()))
    window, volume = Window.within(mask, widths), np.zeros(mask.shape)
    volume[mask] = first[0]
    expected = ndimage.gaussian_filter(volume, widths, mode="constant", truncate=3)[mask]
    np.testing.assert_allclose(
        window.sums(first)[0] / (2 * (2 * np.pi) ** 1.5), expected, atol=2e-3
    )
    assert np.vdot(window.sums(first), second) == pytest.approx(
        np.vdot(first, window.sums(second)), 1e-4
    )
