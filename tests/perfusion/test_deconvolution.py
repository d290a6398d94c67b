import numpy as np
import pytest

from jmr import JmrWarning, perfusion
from jmr.perfusion.bolus.pooling import pooled_curves

FINE_S = np.arange(0, 90, 0.02)
FRAMES_S = 1.5 * np.arange(50)


def artery(times_s, arrival_s=12):
    phase = np.maximum(times_s - arrival_s, 0) / 4
    return phase**3 * np.exp(3 - 3 * phase) + 0.1 * np.clip(phase - 3, 0, 1)


def tissue(times_s, mtt_s=5.0, delay_s=1.0):
    """4 ml/100 ml with an exponential residue."""
    residue = np.exp(-FINE_S / mtt_s)
    curve = np.convolve(artery(FINE_S), 0.04 * residue / residue.sum())[: len(FINE_S)]
    return np.interp(times_s - delay_s, FINE_S, curve)


@pytest.mark.parametrize(("mtt_s", "delay_s"), [(3.5, 0), (6, 2.2), (14, 7)])
@pytest.mark.parametrize("times_s", [FRAMES_S, np.r_[1.5 * np.arange(20), 33:80:4.5]])
def test_the_model_finds_volume_transit_and_delay_within_its_deviations(times_s, mtt_s, delay_s):
    curves = np.random.default_rng(0).normal(
        tissue(times_s, mtt_s, delay_s), 5e-4, (100, len(times_s))
    )
    maps = perfusion.bolus_maps(curves, artery(times_s), times_s)
    assert np.median(maps.cbv_ml_100ml) == pytest.approx(4, rel=0.07)
    assert np.median(maps.mtt_s) == pytest.approx(mtt_s, rel=0.12)
    assert np.median(maps.delay_s) == pytest.approx(delay_s, abs=0.5)
    assert np.mean(np.abs(maps.mtt_s - mtt_s) < 2 * maps.mtt_sd_s) > 0.85
    assert np.median(maps.mtt_sd_s) < 0.3 * mtt_s


@pytest.mark.parametrize("deconvolution", ["model", "circulant"])
@pytest.mark.parametrize("leak_per_min", [-0.06, 0, 0.1])
def test_a_leak_is_measured_and_taken_off(deconvolution, leak_per_min):
    accumulated = np.interp(FRAMES_S - 1.5, FINE_S, 0.02 * np.cumsum(artery(FINE_S)))
    curve = tissue(FRAMES_S) + leak_per_min / 60 * accumulated
    settings = perfusion.BolusSettings(deconvolution=deconvolution)
    maps = perfusion.bolus_maps(curve, artery(FRAMES_S), 1.5, settings)
    assert maps.cbv_ml_100ml == pytest.approx(4, rel=0.08)
    assert maps.leakage_per_min == pytest.approx(leak_per_min, abs=0.005)


@pytest.mark.parametrize("deconvolution", ["model", "circulant", "truncated"])
def test_slices_agree_whenever_they_were_measured(deconvolution):
    offsets_s, settings = (
        np.array([0, 1.4, 0.7]),
        perfusion.BolusSettings(deconvolution=deconvolution),
    )
    curves = tissue(FRAMES_S + offsets_s[:, None], delay_s=3)
    maps = perfusion.bolus_maps(curves, artery(FRAMES_S), 1.5, settings, offsets_s=offsets_s)
    assert np.ptp(maps.tmax_s) < 0.1


def test_a_vein_as_the_input_is_doubted():
    with pytest.warns(JmrWarning, match="probably a vein"):
        assert perfusion.bolus_maps(tissue(FRAMES_S), artery(FRAMES_S, 16), 1.5).doubtful


def test_an_artery_wins_over_a_brighter_vein_a_jerk_and_an_edge_that_moved():
    others = [2 * artery(FRAMES_S, 15), 2.0 * (FRAMES_S == 13.5), 2.0 * (FRAMES_S > 12)]
    curves = np.array([0.4 * artery(FRAMES_S), *others, *900 * [3 * tissue(FRAMES_S)]])
    curves = np.random.default_rng(0).normal(curves, 0.02)
    assert np.flatnonzero(perfusion.find_arteries(curves, 1.5)).tolist() == [0]


@pytest.mark.parametrize("share", [0.6, 1.0])
def test_an_artery_that_shares_its_voxel_is_unmixed(share):
    blood, around = 3 * artery(FRAMES_S), 8 * tissue(FRAMES_S)
    mixed = -np.log(share * np.exp(-blood) + (1 - share) * np.exp(-around))
    aif, found = perfusion.unmixed_input(perfusion.ArterialInput(FRAMES_S, mixed), around[None])
    assert found == pytest.approx(share, abs=0.03)
    np.testing.assert_allclose(aif.concentration, blood, atol=0.3)


def test_pooling_lowers_the_noise_and_keeps_an_edge():
    truth, mask = np.empty((20, 20, 1, 50)), np.ones((20, 20, 1), bool)
    truth[:10], truth[10:] = tissue(FRAMES_S), tissue(FRAMES_S, 12, 6)
    noisy = np.random.default_rng(0).normal(truth, 0.002)[mask].astype(np.float32)
    errors = pooled_curves(noisy, mask, 2).reshape(truth.shape) - truth
    assert max(errors[9].std(), errors[10].std(), errors.std()) < 0.002 / 3
