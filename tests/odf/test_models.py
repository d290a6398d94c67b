import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst import dti, shm

from jmr import InputError, odf
from jmr.odf.sphere.directions import spiral_directions
from jmr.odf.sphere.harmonics import zonal_harmonics

PHANTOM = odf.fibre_phantom(size=16, directions=60, snr=100, seed=2)
TABLE = gradient_table(PHANTOM.b_values, bvecs=PHANTOM.directions)
SPHERE = Sphere(xyz=spiral_directions(70))


def fitted(series=PHANTOM.series, response=None, **settings):
    acquisition = (PHANTOM.b_values, PHANTOM.directions, odf.OdfSettings(**settings))
    return odf.fit_odf(series, *acquisition, mask=PHANTOM.mask, response=response)


def amplitudes(fit, lmax):
    return fit.fod[PHANTOM.mask] @ odf.spherical_harmonics(SPHERE.vertices, lmax).T


def test_the_tensor_is_dipys():
    ours = fitted(model="tensor")
    series = PHANTOM.series[PHANTOM.mask]
    theirs = dti.TensorModel(TABLE, fit_method="OLS").fit(series)
    np.testing.assert_allclose(ours.maps["FA"][PHANTOM.mask], theirs.fa, atol=2e-3)
    np.testing.assert_allclose(ours.maps["ADC"][PHANTOM.mask], theirs.md, rtol=2e-3)
    np.testing.assert_allclose(ours.maps["colour_FA"][PHANTOM.mask], theirs.color_fa, atol=3e-3)
    components = theirs.quadratic_form[:, (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)]
    np.testing.assert_allclose(ours.maps["tensor"][PHANTOM.mask], components, atol=3e-6)
    np.testing.assert_allclose(amplitudes(ours, 8), theirs.odf(SPHERE), atol=0.04)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("model", "peer"), [("qball", shm.QballModel), ("csa", shm.CsaOdfModel)])
def test_the_explicit_qballs_are_dipys(model, peer):
    ours = amplitudes(fitted(model=model, lmax=6, angular_weight=0.0), 6)
    theirs = peer(TABLE, 6, smooth=0).fit(PHANTOM.series[PHANTOM.mask])
    mass = np.sqrt(4 * np.pi) * theirs.shm_coeff[:, :1]
    np.testing.assert_allclose(ours, theirs.odf(SPHERE) / mass, atol=1e-4)


def test_more_noise_gets_the_qball_more_smoothing():
    noisy = odf.fibre_phantom(size=16, directions=60, snr=10, seed=2).series
    assert (
        fitted(noisy, model="csa").weights["angular"] > 5 * fitted(model="csa").weights["angular"]
    )


def test_the_unpenalised_inverse_problem_gives_the_solid_angle_formula():
    bare = {"penalty": "l2", "l2_weight": 1e-6, "negativity_weight": 0.0}
    inverse = fitted(model="csa-inverse", lmax=6, **bare)
    formula = fitted(model="csa", lmax=6, angular_weight=0.0)
    np.testing.assert_allclose(inverse.fod, formula.fod, atol=1e-3)


@pytest.mark.parametrize("form", ["harmonic", "gaussian"])
def test_the_estimated_response_is_the_phantoms_kernel(form):
    cosines = np.linspace(0, 1, 11)
    response = fitted(penalty="l2", response_form=form).response[0]
    expected = 1000 * np.exp(-1500 * (0.3e-3 + 1.4e-3 * cosines**2))
    np.testing.assert_allclose(zonal_harmonics(cosines, 8) @ response, expected, atol=12)


def test_only_the_scaled_model_ignores_the_spin_density():
    density = np.linspace(0.5, 1.5, 16)[:, None, None, None]
    for model, factor in (("csd", density), ("scaled-csd", 1)):
        plain = fitted(model=model, penalty="l2")
        shaded = fitted(density * PHANTOM.series, plain.response, model=model, penalty="l2")
        np.testing.assert_allclose(shaded.fod, factor * plain.fod, atol=3e-3)
    with pytest.raises(InputError, match="relative to the unweighted"):
        fitted(response=np.array([1350.0, -690, 200]), model="scaled-csd")


def three_tissue_scan():
    """Stripes of white matter, grey matter, CSF and their mixture, on two shells."""
    b_values = np.repeat([0.0, 1000, 2500], [4, 30, 30])
    # The same 30 directions on both shells would leave 15 of the 45 harmonics unmeasured, which
    # tilts a peak by half a degree even without noise.
    spiral = spiral_directions(60)
    directions = np.vstack([np.zeros((4, 3)), spiral[::2], spiral[1::2]])
    diffusivities = [0.3e-3 + 1.4e-3 * directions[:, 1] ** 2, 0.8e-3, 3e-3]
    tissues = np.array(
        [s * np.exp(-b_values * d) for s, d in zip((1, 1.3, 3), diffusivities, strict=True)]
    )
    stripes = np.repeat([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0.3, 0.2]], [5, 5, 3, 2], axis=0)
    fractions = np.broadcast_to(stripes[:, None, None], (15, 12, 2, 3))
    noise = 0.005 * np.random.default_rng(0).standard_normal((15, 12, 2, 64))
    return fractions @ tissues + noise, b_values, directions, fractions


def test_three_tissues_are_told_apart_with_estimated_responses():
    *scan, fractions = three_tissue_scan()
    fit = odf.fit_odf(*scan, odf.OdfSettings(model="msmt", horizontal_weight=0.1, penalty="hor"))
    found = np.sqrt(4 * np.pi) * np.stack([fit.fod[..., 0], fit.maps["gm"], fit.maps["csf"]], -1)
    np.testing.assert_allclose(found.mean(axis=(1, 2)), fractions[:, 0, 0], atol=0.2)
    assert np.abs(fit.peaks[:5, ..., 0, 0] / fit.peaks[:5, ..., 0, 1]).max() < np.tan(np.deg2rad(1))


def test_two_shells_are_deconvolved_together_but_not_by_a_qball():
    series, *table, _ = three_tissue_scan()
    fit = odf.fit_odf(series[:5], *table, odf.OdfSettings(penalty="l2", response_form="gaussian"))
    assert fit.response.shape == (2, 5)
    np.testing.assert_allclose(fit.fod[..., 0], 1 / np.sqrt(4 * np.pi), rtol=0.05)
    with pytest.raises(InputError, match=r"one shell.*1000, 2500"):
        odf.fit_odf(series, *table, odf.OdfSettings(model="csa"))
