import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks.harness import Bench
from experiments.benchmarks.odf_peers import read_dwi
from jmr import odf
from jmr.odf.sphere.directions import spiral_directions
from jmr.odf.sphere.lobes import lobes

SPHERE = spiral_directions(1500)
BUNDLE, TRACT = np.array([0.8, 0, 0.6]), np.array([0.0, 1, 0])
# In a box that one bundle fills, test tracks run furthest along whichever side is longest.
pytestmark = pytest.mark.filterwarnings("ignore:With the gradients' axes flipped")


def density_along(fod, axis):
    amplitudes = np.maximum(fod @ odf.spherical_harmonics(SPHERE, 8).T, 0)
    return amplitudes[:, np.abs(SPHERE @ axis) > 0.85].sum(axis=1).mean()


def gains(b_value, snr, **settings):
    """Of lesions that halve a bundle in one voxel, and of tracts with half its density."""
    lesions, tracts, healthy = np.zeros((3, 16, 16, 8), bool)
    lesions[1::3, 1::3, 6], tracts[1::4, :, 1], healthy[:, :, 3:5] = True, True, True
    b_values = np.append(0, np.full(30, b_value))
    directions = np.vstack([np.zeros(3), spiral_directions(30)])
    signals = np.exp(-b_values * (0.2e-3 + 1.5e-3 * ([BUNDLE, TRACT] @ directions.T) ** 2))
    clean = 0.6 * np.stack([1 - lesions / 2, tracts / 2], axis=-1) @ signals
    series = np.random.default_rng(7).normal(clean, 1 / snr)
    options = odf.OdfSettings(**settings)
    fod = odf.fit_odf(series, b_values, directions, options, mask=np.ones_like(healthy)).fod
    half = density_along(fod[healthy], BUNDLE) / 2
    return 2 - density_along(fod[lesions], BUNDLE) / half, density_along(fod[tracts], TRACT) / half


@pytest.mark.parametrize(("b_value", "snr"), [(1000, 40), (1000, 15), (3000, 20)])
def test_a_small_lesion_and_a_thin_tract_come_out_whole(b_value, snr):
    assert gains(b_value, snr) == pytest.approx((1, 1), abs=0.12)


def test_the_thesis_penalty_alone_shrinks_a_small_lesion():
    assert gains(3000, 20, penalty="hor")[0] < 0.8


def test_the_lobes_of_two_like_fibres_add_up_to_their_odf():
    orders = np.repeat(np.arange(0, 9, 2), 2 * np.arange(0, 9, 2) + 1)
    fibres = np.exp(-0.05 * orders * (orders + 1)) * odf.spherical_harmonics(
        np.array([BUNDLE, TRACT]), 8
    )
    fod = np.array([[0.7, 0.3]]) @ fibres
    shares, along_peaks = lobes(jnp.asarray(fod), jnp.asarray(odf.find_peaks(fod, 2)))
    np.testing.assert_allclose(shares[0], [0.7, 0.3], atol=0.01)
    np.testing.assert_allclose(along_peaks[0], fibres, atol=0.02)


def test_noise_does_not_raise_ringing_to_a_third_fibre():
    phantom = odf.fibre_phantom(seed=12)
    scan = phantom.series, phantom.b_values, phantom.directions
    fod = odf.fit_odf(*scan, mask=phantom.mask, affine=phantom.affine).fod
    crossings = fod[phantom.fibres.any(axis=-1).sum(axis=-1) == 2]
    # At the odds that the fit takes as even, noise passes for a tract in one voxel of twelve.
    assert odf.find_peaks(crossings, relative_threshold=0.15)[:, 2].any(axis=-1).mean() < 1 / 12


def test_a_tract_added_to_a_measured_brain_keeps_most_of_its_density(scans, tmp_path):
    bench = Bench(tmp_path, quick=True, scans=scans)
    scan = read_dwi(bench, "brain_b2000", "dwi")
    series, mask = scan.series[:, :, 24:32].astype(float), scan.mask[:, :, 24:32]

    def fit(series, **given):
        table = scan.b_values, scan.directions
        return odf.fit_odf(series, *table, mask=mask, affine=scan.affine, **given)

    before, axis = fit(series), scan.affine[:3, 0] / np.linalg.norm(scan.affine[:3, 0])
    lines, weighted = np.zeros_like(mask), scan.b_values > 0
    lines[:, 2::4, 4] = mask[:, 2::4, 4]
    matrix = odf.convolution_matrix(scan.directions[weighted], before.response, 8)
    series[lines[..., None] & weighted] += np.tile(
        0.3 * matrix @ odf.spherical_harmonics(axis, 8), lines.sum()
    )
    after = fit(series, response=before.response)
    added = after.maps["fibre_density"] - before.maps["fibre_density"]
    assert added[lines].mean() == pytest.approx(0.3, rel=0.03)
    along = density_along(after.fod[lines], axis) - density_along(before.fod[lines], axis)
    # Spread evenly, 0.15 of it would lie in this cone. Smoothing densities leaves a half there.
    assert along * 4 * np.pi / len(SPHERE) > 0.7 * 0.3


def test_without_spatial_weights_nothing_is_blurred():
    phantom = odf.fibre_phantom(size=16, snr=10, seed=5)
    scan = phantom.series, phantom.b_values, phantom.directions
    unweighted = odf.OdfSettings(horizontal_weight=0, isotropic_weight=0, guide_weight=0)
    ours, alone = (
        odf.fit_odf(*scan, settings, mask=phantom.mask, affine=phantom.affine).fod
        for settings in (unweighted, odf.OdfSettings(penalty="l2"))
    )
    np.testing.assert_allclose(ours, alone, atol=1e-5)
