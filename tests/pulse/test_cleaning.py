import numpy as np
import pytest

from jmr import InputError, pulse
from jmr.pulse.regressors import frame_regressors, slice_regressors

pytestmark = pytest.mark.usefixtures("quick_compilation")
FRAMES_S, SLICES_S = 2.0 * np.arange(150), np.array([0.0, 1.0, 0.5, 1.5])
ACQUISITION = pulse.EpiAcquisition(np.ones(3), 2.0, SLICES_S)
TIMES_S = np.add.outer(SLICES_S, FRAMES_S)


def heart(rate_bpm=71.0, wander=0.05, known=None):
    lengths_s = 60 / rate_bpm * (1 + wander * np.random.default_rng(0).standard_normal(700))
    phase = 2 * np.pi * np.interp(TIMES_S, np.cumsum(lengths_s) - 3, np.arange(700))
    known = np.ones(phase.shape, bool) if known is None else known
    return pulse.Heartbeat(times_s=TIMES_S, phase_rad=phase, rate_bpm=rate_bpm, known=known)


def tissue():
    """With 1 % of noise."""
    return 1000 + 10 * np.random.default_rng(1).standard_normal((8, 8, 4, 150), np.float32)


def pulsation(heartbeat):
    angle = heartbeat.phase_rad + np.linspace(0, 6, 64).reshape(8, 8, 1, 1)
    return (60 * np.cos(angle) + 25 * np.sin(2 * angle) + 10 * np.cos(3 * angle)).astype(np.float32)


def cleaned(series, heartbeat):
    return pulse.remove_pulse(series, ACQUISITION, heartbeat).series


@pytest.mark.parametrize("rate_bpm", [71, 63, 70, 75])  # aliases: fast, slow, alike, at Nyquist
def test_the_pulse_goes_and_the_mean_stays(rate_bpm):
    series = tissue() + pulsation(heartbeat := heart(rate_bpm))
    run = pulse.remove_pulse(series, ACQUISITION, heartbeat)
    assert (run.series - tissue()).var(axis=-1).mean() < 0.03 * pulsation(heartbeat).var()
    np.testing.assert_allclose(run.series.mean(axis=-1), series.mean(axis=-1), atol=0.01)
    assert np.median(run.removed_share) > 0.75


@pytest.mark.parametrize("wander", [0, 0.01, 0.05])
@pytest.mark.parametrize("period_s", [10, 20, 60])
def test_activation_is_kept_at_the_period_of_the_alias(period_s, wander):
    heartbeat = heart(60 + 60 / period_s, wander)
    series = tissue() + pulsation(heartbeat)
    for activity in (10 * np.sin(2 * np.pi * TIMES_S / period_s), 10 * np.cos(TIMES_S / 4)):
        left = cleaned(series + activity, heartbeat) - cleaned(series, heartbeat)
        assert np.mean(left * activity) / np.mean(activity**2) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("rate_bpm", "wander"), [(71, 0.05), (63, 0.01), (63, 0), (60, 0)])
def test_a_voxel_without_a_pulse_changes_less_than_by_least_squares(rate_bpm, wander):
    change = cleaned(tissue(), heart(rate_bpm, wander)) - tissue()
    assert np.mean(change**2) < 0.5 * 6 / 150 * 10**2


def test_a_pulse_that_looks_slow_is_known_to_be_hidden():
    shares = [
        pulse.remove_pulse(tissue(), ACQUISITION, heart(rate_bpm, 0.002)).visible_share
        for rate_bpm in (63, 71)
    ]
    assert shares[0] < 0.05 < 0.95 < shares[1]


def test_unknown_frames_have_no_weight_and_stay_as_they_are():
    known = np.ones(TIMES_S.shape, bool)
    known[:, [0, 1, 149]] = known[1, 40:70] = known[3] = False
    heartbeat = heart(known=known)
    series = tissue() + pulsation(heartbeat)
    spoiled = np.where(known, series, 1e6 * np.float32(FRAMES_S % 3))
    spoiled[0, 0, 0, 0] = spoiled[1, 1, 0, 9] = np.nan
    result = cleaned(spoiled, heartbeat)
    np.testing.assert_array_equal(result[:, :, ~known], spoiled[:, :, ~known])
    np.testing.assert_array_equal(result[1, 1, 0], spoiled[1, 1, 0])
    assert np.isnan(result).sum() == 2
    assert np.std((result - tissue())[0][:, known]) < 6


def test_the_slice_axis_and_the_unit_do_not_matter():
    series = tissue() + pulsation(heartbeat := heart())
    along_x = pulse.EpiAcquisition(np.ones(3), 2.0, SLICES_S, slice_axis=0)
    turned = pulse.remove_pulse(np.moveaxis(series, 2, 0) * 1e25, along_x, heartbeat).series
    np.testing.assert_allclose(np.moveaxis(turned, 0, 2) / 1e25, cleaned(series, heartbeat), 1e-5)
    with pytest.raises(InputError, match="other slices or frames"):
        pulse.remove_pulse(series, along_x, heartbeat)


def test_a_slice_is_cleaned_with_the_phase_that_others_give_it():
    true = heart()
    found = pulse.Heartbeat(
        **vars(true) | {"phase_rad": 0 * TIMES_S, "held_out_rad": true.phase_rad}
    )
    assert np.std(cleaned(tissue() + pulsation(true), found) - tissue()) < 6


def test_the_regressors_explain_the_pulse_of_each_slice():
    heartbeat = heart()
    own, shared = slice_regressors(heartbeat), frame_regressors(heartbeat)
    for index, curves in enumerate(np.moveaxis(pulsation(heartbeat)[0], 1, 0)):
        for regressors, most in ((own[index], 1e-6), (shared, 0.12)):
            misfit = np.linalg.lstsq(np.c_[regressors, np.ones(150)], curves.T)[1]
            assert misfit.sum() < most * np.sum(curves**2)
