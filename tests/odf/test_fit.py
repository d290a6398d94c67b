import dataclasses
import functools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jmr import InputError, JmrWarning, odf
from jmr.odf.deconvolution.weight_choice import grid_minimum

PHANTOM = odf.fibre_phantom(seed=11)
SMALL = odf.fibre_phantom(size=16, snr=10, seed=5)


def fitted(phantom=PHANTOM, given=None, **settings):
    return odf.fit_odf(
        phantom.series,
        phantom.b_values,
        phantom.directions,
        odf.OdfSettings(**settings),
        mask=phantom.mask,
        affine=phantom.affine,
        **given or {},
    )


def mean_error_deg(fit, phantom=PHANTOM):
    return odf.angular_errors_deg(fit.peaks, phantom.fibres).mean()


@functools.cache
def default_fit():
    return fitted()


def test_the_spatial_penalties_recover_the_fibres_far_better_than_none():
    alone = mean_error_deg(fitted(penalty="l2"))
    assert mean_error_deg(default_fit()) < 3
    assert mean_error_deg(default_fit()) < 0.45 * alone
    assert mean_error_deg(fitted(penalty="hor+grad")) < 0.6 * alone


def test_the_guide_suppresses_peaks_that_no_neighbour_shares():
    def peaks(fit):
        return np.count_nonzero(odf.find_peaks(fit.fod, relative_threshold=0.15).any(axis=-1))

    common = {"horizontal_weight": 0.01, "isotropic_weight": 0.01}
    true = np.count_nonzero(PHANTOM.fibres.any(axis=-1))
    assert abs(peaks(fitted(**common)) - true) < 0.6 * (
        peaks(fitted(guide_weight=0.0, **common)) - true
    )


def test_more_noise_gets_more_smoothing():
    quiet = fitted(odf.fibre_phantom(seed=11, snr=60))
    assert quiet.weights["horizontal"] < 0.3 * default_fit().weights["horizontal"]


def test_the_grid_search_finds_the_minimum_of_a_bowl_between_its_points():
    found = grid_minimum(lambda at: float((at[0] - 2.3) ** 2 + 2 * (at[1] + 1.6) ** 2), 2)
    np.testing.assert_allclose(found, [2.3, -1.6])


def test_the_order_and_sense_of_the_axes_and_the_intensity_do_not_matter():
    # More voxels than the weight choice samples, on an oblique grid with unequal sides.
    phantom = odf.fibre_phantom(size=33, background_mm2_s=1e-3, seed=3)
    turn = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()
    affine = np.eye(4)
    affine[:3, :3] = turn * [2, 2, 3]
    phantom = dataclasses.replace(phantom, affine=affine, directions=phantom.directions @ turn.T)

    def restored(volume):
        return np.moveaxis(volume[::-1], 0, 2)

    stored = dataclasses.replace(
        phantom,
        series=1e-12 * restored(phantom.series),
        mask=restored(phantom.mask),
        fibres=restored(phantom.fibres),
        affine=(affine * [-1, 1, 1, 1])[:, [1, 2, 0, 3]],
    )
    expected = restored(fitted(phantom, lmax=4).fod)
    np.testing.assert_allclose(fitted(stored, lmax=4).fod, expected, atol=1e-4 * expected.max())


def test_the_two_bases_agree():
    common = {"penalty": "hor+grad", "horizontal_weight": 0.3, "angular_weight": 1e-3}
    harmonic, linear = (
        fitted(SMALL, **common),
        fitted(SMALL, basis="linear", subdivisions=5, **common),
    )
    assert linear.maps["amplitudes"].min() == 0
    assert np.corrcoef(harmonic.fod.ravel(), linear.fod.ravel())[0, 1] > 0.97
    assert mean_error_deg(linear, SMALL) < 1.3 * mean_error_deg(harmonic, SMALL)


def test_a_single_slice_is_smoothed_within_itself():
    thin = {name: getattr(SMALL, name)[:, :, :1] for name in ("series", "mask", "fibres")}
    phantom = dataclasses.replace(SMALL, **thin)
    coherent, alone = (mean_error_deg(fitted(phantom, penalty=p), phantom) for p in (None, "l2"))
    assert coherent < 0.6 * alone


def test_the_edge_preserving_penalty_keeps_a_bundle_from_leaking_past_its_end():
    diffusivity = 0.3e-3 + 1.4e-3 * SMALL.directions[:, 0] ** 2
    bundle = np.exp(-SMALL.b_values * diffusivity)
    signal = np.where(np.arange(16)[:, None] < 8, bundle, np.exp(-SMALL.b_values * 1e-3))
    noise = 0.05 * np.random.default_rng(0).standard_normal(SMALL.series.shape)
    ending = dataclasses.replace(
        SMALL, series=signal[:, None, None] + noise, mask=np.indices(SMALL.mask.shape)[1] < 8
    )

    def leak_and_noise(**settings):
        fod = fitted(ending, penalty="hor", **settings).fod[:, :8]
        along = fod @ odf.spherical_harmonics(np.eye(3)[0], 8)
        return along[8:10].mean() - along[13:].mean(), along[1:4].std(axis=(1, 2)).mean()

    leak, noise = leak_and_noise(horizontal_weight=1.0)
    kept_leak, kept_noise = leak_and_noise(horizontal_weight=3.0, edge_scale=0.1)
    assert kept_leak < 0.5 * leak
    assert kept_noise < 1.1 * noise


def test_a_zero_in_the_weight_map_frees_voxels_from_their_neighbours():
    factor = np.zeros(SMALL.mask.shape)
    factor[8:] = 1
    common = {"tolerance": 5e-5, "lmax": 4}
    given = {"weight_maps": {"spatial": factor}}
    mixed = fitted(SMALL, given, penalty="hor", horizontal_weight=1.0, **common).fod
    difference = np.abs(mixed - fitted(SMALL, penalty="l2", **common).fod)
    assert difference[:7].max() < 0.02 * difference[8:].max()


@pytest.mark.parametrize(
    ("turn", "remedy"),
    [(np.diag([-1, 1, 1]), r"\(−x, y, z\)|\(x, −y, z\)"), (np.eye(3)[[1, 0, 2]], r"\(.?y, .?x")],
)
def test_a_flipped_or_swapped_gradient_axis_is_warned_of(turn, remedy):
    ring = odf.fibre_phantom(layout="circle", snr=10)
    with pytest.warns(JmrWarning, match=remedy):
        fitted(dataclasses.replace(ring, directions=ring.directions @ turn), model="tensor")


@pytest.mark.parametrize(
    ("changes", "given", "settings", "cause"),
    [
        ({"b_values": SMALL.b_values * 0}, {}, {}, "No volume is diffusion-weighted"),
        ({"directions": SMALL.directions * 2}, {}, {}, "not unit vectors"),
        ({"directions": SMALL.directions[np.arange(31) % 4 + 1]}, {}, {}, "fewer than 6"),
        ({"series": SMALL.series * 0 + 1}, {}, {}, "does not depend on direction"),
        ({}, {"response": np.ones((3, 4))}, {}, r"3 rows.*1500"),
        ({}, {"response": np.array([[9.0, 0], [5, -2]])}, {"model": "msmt"}, "share one scale"),
        ({}, {"response": np.ones((1, 4))}, {"model": "csa"}, "takes no response"),
        ({}, {"tissue_responses": {"csf": np.ones(2)}}, {}, "--model msmt"),
        ({}, {"weight_maps": {"spatial": -np.ones((16, 16, 3))}}, {}, "leaves the range"),
        ({}, {"weight_maps": {"angular": np.ones((16, 16, 3))}}, {}, "no angular weight"),
        ({}, {}, {"model": "qball", "penalty": "hor"}, "has no 'penalty'"),
        ({}, {}, {"model": "csa-inverse", "basis": "linear"}, "harmonic basis"),
        ({}, {}, {"solver": "admm"}, "--penalty l2"),
    ],
)
def test_refusals(changes, given, settings, cause):
    with pytest.raises(InputError, match=cause):
        fitted(dataclasses.replace(SMALL, **changes), given, **settings)


def test_a_table_of_another_length_or_without_b_zero_is_refused():
    with pytest.raises(InputError, match=r"31 volumes.*\(30,\)"):
        odf.fit_odf(SMALL.series, SMALL.b_values[1:], SMALL.directions[1:])
    weighted = (SMALL.series[..., 1:], SMALL.b_values[1:], SMALL.directions[1:])
    with pytest.raises(InputError, match="needs an unweighted volume"):
        odf.fit_odf(*weighted, odf.OdfSettings(model="tensor"), mask=SMALL.mask)
