import numpy as np
import pytest

from jmr import JmrWarning, odf
from jmr.odf.models.response import fit_response
from jmr.odf.models.single_fibres import find_single_fibres
from jmr.odf.scan import checked_scan
from jmr.odf.sphere.harmonics import zonal_harmonics

ALONE = odf.OdfSettings(penalty="l2")
ALONG_X, ALONG_Y = np.eye(3)[:2]


def table(*shells):
    counts = [2, *(count for _, count in shells)]
    b_values = np.repeat([0.0, *(b for b, _ in shells)], counts)
    directions = np.random.default_rng(1).standard_normal((len(b_values), 3))
    return b_values, directions / np.linalg.norm(directions, axis=1, keepdims=True)


def fibre(b_values, cosines, across=0.3e-3):
    return np.exp(-b_values * (across + (1.7e-3 - across) * cosines**2))


def slab(b_values, directions, across=0.3e-3, noise=0.02):
    """A third of it is a bundle along x, and the rest isotropic."""
    series = np.empty((18, 18, 2, len(b_values)))
    series[:] = 1.3 * np.exp(-0.8e-3 * b_values)
    series[:, :6] = fibre(b_values, directions @ ALONG_X, across)
    return np.random.default_rng(0).normal(series, noise)


def profiles(series, b_values, directions, cosines):
    scan = checked_scan(series, b_values, directions, None, None)
    found = find_single_fibres(scan)
    rows = scan.intensity * fit_response(scan, found.voxels, found.axes).rows
    return rows @ zonal_harmonics(cosines, 8).T, np.argwhere(scan.mask)[found.voxels]


def test_a_shell_of_three_directions_gets_its_true_response():
    b_values, directions = table((700, 3), (2000, 30))
    cosines = np.linspace(0, 1, 9)
    found, _ = profiles(slab(b_values, directions), b_values, directions, cosines)
    np.testing.assert_allclose(found, fibre(np.array([[700], [2000]]), cosines), atol=0.06)


@pytest.mark.parametrize("kind", ["noisy", "bright"])
def test_a_dozen_wild_voxels_are_not_chosen(kind):
    b_values, directions = table((650, 30))
    series, cosines = slab(b_values, directions, 1.2e-3, 0.01), np.linspace(0, 1, 9)
    wild = np.abs(np.random.default_rng(2).normal(1, 0.6, (12, 32)))
    series[3:15, 12, 0] = wild if kind == "noisy" else 2 * fibre(b_values, directions @ ALONG_Y)
    found, places = profiles(series, b_values, directions, cosines)
    assert (places[:, 1] < 6).all()
    np.testing.assert_allclose(found[0], fibre(650, cosines, 1.2e-3), atol=0.01)


def test_the_chosen_voxels_have_a_density_of_one():
    b_values, directions = table((1500, 30))
    fit = odf.fit_odf(slab(b_values, directions), b_values, directions, ALONE)
    assert fit.maps["fibre_density"][fit.maps["response_voxels"] > 0].mean() == pytest.approx(
        1, 0.03
    )
    assert not fit.doubtful


def test_a_response_from_crossings_or_of_the_wrong_shape_is_doubted():
    b_values, directions = table((2500, 40))
    crossing = fibre(b_values, directions @ ALONG_X) + fibre(b_values, directions @ [0.4, 0.917, 0])
    series = np.random.default_rng(0).normal(crossing, 0.05, (8, 8, 2, 42))
    with pytest.warns(JmrWarning, match="hold crossings"):
        odf.fit_odf(series, b_values, directions, ALONE)
    with pytest.warns(JmrWarning) as warnings:
        odf.fit_odf(series, b_values, directions, ALONE, response=np.array([2.0, 0.8, 0.2]))
    assert any("not least along" in str(warning.message) for warning in warnings)


def test_a_residual_b_value_counts_as_zero_and_the_tensor_allows_for_it():
    b_values, directions = table((1500, 30))
    b_values[:2] = 120
    series, settings = slab(b_values, directions, noise=1e-3), odf.OdfSettings(model="tensor")
    with pytest.warns(JmrWarning, match="2 volumes with b up to 120"):
        fit = odf.fit_odf(series[:, 6:9], b_values, directions, settings)
    assert fit.shell_b_values.tolist() == [1500]
    assert np.median(fit.maps["ADC"]) == pytest.approx(0.8e-3, rel=0.01)
