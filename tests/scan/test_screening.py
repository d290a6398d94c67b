"""The scans here come from plain formulas, and none from the models that the screening uses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, optimize

from jmr import InputError, odf, scan
from jmr.numerics.operators.smoothing import random_field
from jmr.odf.expectation import diffusion_expectation
from jmr.odf.table_order import order_checks
from jmr.scan.noise import add_rician_noise
from jmr.scan.screening.findings import Wording, listed, mends, misfit_check
from jmr.scan.screening.prediction import Predictor, _never_rising

SHAPE = (24, 24, 12)
RADIUS = np.linalg.norm((np.indices(SHAPE).T - np.subtract(SHAPE, 1) / 2) / [9, 8, 7], axis=-1).T
MASK = RADIUS < 1
HEAD = 1000 * ndimage.gaussian_filter(1.0 * MASK, 0.7)
WORDS = Wording("volume", "volumes", np.arange(100), "Realign.", "Mend.")


def diffusion(seed=0, directions=30, unweighted=1, noise=20):
    """The series, the same without noise, and its table."""
    random = np.random.default_rng(seed)
    gradients = random.normal(size=(directions, 3))
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    b_values = np.r_[np.zeros(unweighted), np.full(directions, 1500.0)]
    gradients = np.vstack([np.zeros((unweighted, 3)), gradients])
    fibres = random_field(random, (*SHAPE, 3), np.array([2, 2, 2, 0]))
    fibres /= np.linalg.norm(fibres, axis=-1, keepdims=True)
    truth = HEAD[..., None] * np.exp(-b_values * (0.5e-3 + 0.7e-3 * (fibres @ gradients.T) ** 2))
    return add_rician_noise(random, truth, noise), truth, (b_values, gradients)


def screened(series, table):
    return scan.screen(series, MASK, diffusion_expectation(*table), voxel_size_mm=(2, 2, 2))


def verdict(found):
    words = Wording(**vars(WORDS) | {"numbers": np.arange(len(found.left_out))})
    return misfit_check(found, words, found.unmended is None)


def test_a_prediction_is_the_gaussian_mean_given_the_others():
    random = np.random.default_rng(0)
    root = random.normal(size=(6, 6))
    covariance, course = root @ root.T + np.eye(6), random.normal(size=(1, 6))
    predictor, bad = Predictor(np.linalg.inv(covariance)), np.isin(np.arange(6), (1, 4))

    def expected(unknown):
        known = covariance[np.ix_(~unknown, ~unknown)]
        return covariance[np.ix_(unknown, ~unknown)] @ np.linalg.solve(known, course[0, ~unknown])

    np.testing.assert_allclose(predictor.filled(course, bad)[0, bad], expected(bad))
    alone = [expected(np.arange(6) == at)[0] for at in range(6)]
    np.testing.assert_allclose((course - predictor.misses(course))[0], alone)


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_scan_is_left_alone(seed):
    series, _, table = diffusion(seed)
    found = screened(series, table)
    assert found.is_clean and verdict(found).passed and found.mended(series) is series
    assert np.nanmax(found.volume_misfit) < 1.3 and np.isnan(found.volume_misfit[0])


@pytest.mark.parametrize("gain", [0, 0.8, 30])
def test_one_volume_with_another_gain_is_left_out(gain):
    series, _, table = diffusion()
    series[..., 7] *= gain
    found = screened(series, table)
    assert np.flatnonzero(found.left_out).tolist() == [7] and not found.bad_slices.any()
    assert found.reasons[0].size == pytest.approx(gain, rel=0.05, abs=0.01)
    assert verdict(found).passed and "leaves out volume 7" in verdict(found).message


def test_the_unweighted_volume_is_not_blamed_with_its_neighbour():
    series, _, table = diffusion()
    series[..., 1] = 0
    found = screened(series, table)
    assert np.flatnonzero(found.left_out).tolist() == [1] and found.unmended is None


def test_several_dim_volumes_do_not_hide_each_other():
    series, _, table = diffusion(directions=40)
    series[..., [3, 12, 20, 33]] *= 0.6
    assert np.flatnonzero(screened(series, table).left_out).tolist() == [3, 12, 20, 33]


def test_of_two_equal_volumes_the_copy_is_left_out():
    series, _, table = diffusion()
    series[..., 4] = series[..., 19]
    found = screened(series, table)
    assert np.flatnonzero(found.left_out).tolist() == [4] and "repeats" in verdict(found).message


@pytest.mark.parametrize("axis", [2, 0])
def test_dropped_and_striped_slices_get_their_true_values_back(axis):
    series, truth, table = diffusion()
    planes, middle = np.moveaxis(series, axis, 0), SHAPE[axis] // 2
    planes[middle, ..., [5, 9]] *= 0.3
    planes[middle - 2, ..., 20] += 900 * np.sin(2.0 * np.arange(planes.shape[2]))
    found = screened(series, table)
    assert found.slice_axis == axis and not found.left_out.any()
    assert np.argwhere(found.bad_slices).tolist() == [[middle - 2, 20], [middle, 5], [middle, 9]]
    assert found.misfit[middle, 5] > 5
    errors = np.moveaxis((found.mended(series) - truth) * MASK[..., None], axis, 0)
    assert errors[middle, ..., 5].std() < 1.2 * errors[middle, ..., 6].std()


def test_a_step_in_gain_is_measured_and_not_mended():
    series, _, table = diffusion()
    series[..., 18:] *= 1.2
    found = screened(series, table)
    assert found.unmended.size == pytest.approx(1.2, abs=0.02) and not found.left_out.any()
    assert (
        not verdict(found).passed and "gain differs in volumes 18 to 30" in verdict(found).message
    )


def test_a_move_is_measured_and_its_remedy_named():
    series, _, table = diffusion()
    series[..., 18:] = ndimage.shift(series[..., 18:], (0.9, -0.9, 0, 0), order=1)
    found = screened(series, table)
    assert found.unmended.kind == "motion"
    assert found.unmended.size == pytest.approx(0.9 * np.sqrt(2), rel=0.25)
    assert verdict(found).message.endswith("Realign.")


def test_eddy_currents_are_no_motion_but_shaking_is():
    series, _, table = diffusion()

    def shifted_by(voxels):
        volumes = [
            ndimage.shift(series[..., at], (0, v, 0), order=1) for at, v in enumerate(voxels)
        ]
        return screened(np.stack(volumes, axis=-1), table).unmended

    eddy_voxels = 1.5 * table[1][:, 1]
    assert shifted_by(eddy_voxels) is None
    assert shifted_by(np.random.default_rng(0).permutation(eddy_voxels)).kind == "shaking"


def test_a_scan_that_has_lost_too_much_is_doubted():
    series, _, table = diffusion(directions=20)
    series[..., 2:20:3] = 0
    assert not verdict(screened(series, table)).passed


@pytest.mark.parametrize(
    ("unweighted", "spoiled", "gain", "is_mended"),
    [
        (1, np.s_[..., 0], 0, False),
        (1, np.s_[:, :, 6, 0], 0.2, False),
        (2, np.s_[..., 1], 0.6, False),
        (5, np.s_[..., 1], 0.6, True),
    ],
)
def test_unweighted_volumes_count_too(unweighted, spoiled, gain, is_mended):
    series, _, table = diffusion(unweighted=unweighted)
    series[spoiled] *= gain
    found = screened(series, table)
    fault = found.reasons[0] if is_mended else found.unmended
    assert np.flatnonzero(fault.volumes).tolist() == [spoiled[-1]]


@pytest.mark.parametrize(
    ("rows", "noise", "words"),
    [
        (np.arange(31), 20, "No other order"),
        (np.r_[0, 30, 1:30], 60, "weighted rows shifted up by 1 row"),
        (np.r_[29, 30, 0:29], 20, "it is shifted up by 2 rows"),
        (np.r_[0, 30:0:-1], 20, "weighted rows reversed"),
        (np.r_[0:3, 5, 4, 3, 6:31], 90, "volumes 3 and 5 exchanged"),
        (np.r_[0:3, 14, 4:14, 3, 15:31], 50, "fits another row"),
        (np.r_[0, 1 + np.random.default_rng(0).permutation(30)], 60, "explains little"),
    ],
)
def test_a_table_in_another_order_is_named(rows, noise, words):
    series, _, (b_values, directions) = diffusion(noise=noise)
    table = b_values[rows], directions[rows]
    (check,) = order_checks(
        screened(series, table), diffusion_expectation(*table), *table, np.arange(31)
    )
    assert words in check.message and check.passed == (words == "No other order")


@pytest.mark.parametrize("directions", [15, 20])
def test_a_ring_of_fibres_neither_shakes_nor_suits_another_table(directions):
    ring = odf.fibre_phantom(layout="circle", directions=directions, b_value=2000.0)
    table = ring.b_values, ring.directions
    expectation = diffusion_expectation(*table)
    found = scan.screen(ring.series, ring.mask, expectation)
    (check,) = order_checks(found, expectation, *table, np.arange(directions + 1))
    assert found.is_clean and check.passed


def in_time(series):
    family = scan.Family.in_time(series.shape[3])
    expectation = scan.Expectation(
        families=[family], tolerance=0.03, is_still=False, has_bolus=True
    )
    return scan.screen(series, MASK, expectation)


@pytest.mark.parametrize("frame_time_s", [1, 3])
def test_a_bolus_is_no_fault_but_a_frame_that_is_lost_in_it_is(frame_time_s):
    random, since_s = np.random.default_rng(0), np.arange(-20, 60, frame_time_s).clip(0)
    bolus = (since_s / 4.5) ** 3 * np.exp(3 - since_s / 1.5)
    blood = 0.35 + 0.1 * random_field(random, SHAPE, 1)
    series = add_rician_noise(random, HEAD[..., None] * np.exp(-blood[..., None] * bolus), 15)
    assert in_time(series).is_clean
    dropped = series.copy()
    dropped[:, :, 6, bolus.argmax()] *= 0.2
    assert in_time(dropped).bad_slices[6, bolus.argmax()]
    series[..., lost := bolus.argmax() + 2] = 0
    assert np.flatnonzero(in_time(series).left_out).tolist() == [lost]


def test_complex_frames_are_predicted_with_their_phase():
    random = np.random.default_rng(0)
    phase = np.exp(1j * random.uniform(0, 7, SHAPE))
    truth = (HEAD * phase)[..., None] * np.linspace(1, 0.5, 40)
    series = truth + random.normal(0, 5, (*truth.shape, 2)) @ [1, 1j]
    series[..., 11] *= 0.5
    mended = in_time(series).mended(series)
    assert np.abs(mended - truth)[MASK, 11].mean() < 8


def test_odd_scans_are_screened_without_complaint():
    for series in np.ones((*SHAPE, 2)), np.ones((*SHAPE, 9)), np.zeros((*SHAPE, 9)):
        assert in_time(series).unmended is None
    assert in_time(np.full((*SHAPE, 9), np.nan)).is_clean
    with pytest.raises(InputError, match="expectation 31 volumes"):
        screened(np.ones((*SHAPE, 5)), diffusion()[2])


def test_numbers_are_listed_as_a_reader_would():
    assert listed(np.array([2])) == "2"
    assert listed(np.array([2, 3, 5, 6, 7, 9])) == "2, 3, 5 to 7 and 9"
    assert listed(np.arange(0, 40, 2)).endswith("12, 14 and others")


def test_pooled_variances_are_those_of_isotonic_regression():
    values = np.random.default_rng(0).exponential(np.linspace(3, 1, 60))
    expected = optimize.isotonic_regression(values, increasing=False).x
    np.testing.assert_allclose(_never_rising(values), expected, rtol=1e-12)


@pytest.mark.parametrize(("settling_frames", "unsteady"), [(0.7, 4), (2.06, 10)])
def test_a_raw_run_loses_its_unsettled_start_and_its_closing_noise(settling_frames, unsteady):
    """The excess of 50 % falls below 0.5 % after 4.6 time constants."""
    random = np.random.default_rng(0)
    level = (1 + 0.5 * np.exp(-np.arange(100) / settling_frames)) * (np.arange(100) < 97)
    series = add_rician_noise(random, HEAD[..., None] * level, 20)
    expectation = scan.Expectation(
        families=[scan.Family.in_time(100)], tolerance=0.02, is_still=False, is_raw_run=True
    )
    found = scan.screen(series, MASK, expectation)
    assert np.flatnonzero(found.left_out).tolist() == [*range(unsteady), 97, 98, 99]
    assert "ends with noise alone, in volumes 97 to 99" in mends(found, WORDS)
    assert f"no steady state yet in volumes 0 to {unsteady - 1}" in mends(found, WORDS)
    assert scan.screen(
        series[..., 20:90], MASK, replace(expectation, families=[scan.Family.in_time(70)])
    ).is_clean
