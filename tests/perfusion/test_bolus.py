import csv

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jmr import InputError, JmrWarning, perfusion
from jmr.numerics import adjoint_mismatch
from jmr.perfusion.transport.resampling import lanczos_matrix

STROKE = perfusion.stroke_phantom(snr=300, seed=11)


def test_a_raw_scan_gives_its_brain_timing_and_blood_volume():
    tracer = perfusion.prepare_tracer(STROKE.series, "dsc")
    assert np.mean(tracer.mask != STROKE.mask) < 0.01
    assert (tracer.dummy_frames, tracer.arrival in (9, 10, 11)) == (2, True)
    assert tracer.start == tracer.concentration.sum(axis=(0, 1, 2)).argmax()
    curves = tracer.concentration[tracer.mask]
    maps = perfusion.bolus_maps(curves, perfusion.arterial_input(curves), 1.0)
    np.testing.assert_allclose(
        np.median(maps.cbv_ml_100ml / STROKE.cbv_ml_100ml[tracer.mask]), 1, rtol=0.05
    )
    assert np.corrcoef(maps.tmax_s, STROKE.delay_s[tracer.mask])[0, 1] > 0.85


def test_ct_overrides_and_dark_voxels():
    bolus = np.exp(-((np.arange(30) - 15) ** 2) / 8.0)
    series = np.broadcast_to(35 + 20 * bolus, (8, 8, 3, 30)).copy()
    np.testing.assert_allclose(
        perfusion.prepare_tracer(series, "ct").concentration[4, 4, 1], 20 * bolus, atol=0.05
    )
    series = 100 - series
    series[4, 4, 1, 15] = 0
    settings = perfusion.BolusSettings(dummy_frames=1, baseline=3, arrival=8, start=12)
    with pytest.warns(JmrWarning, match="^1 voxels"):
        tracer = perfusion.prepare_tracer(series, "dsc", settings)
    assert (tracer.dummy_frames, tracer.baseline_frames, tracer.arrival, tracer.start) == (
        1,
        3,
        8,
        12,
    )
    assert not tracer.mask[4, 4, 1]
    np.testing.assert_allclose(tracer.concentration[3, 3, 1, 15], np.log(65 / 45), rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_noise_or_drift_alone_is_no_bolus(seed):
    series = (
        100
        - seed * np.linspace(0, 0.1, 40)
        + np.random.default_rng(seed).normal(0, 3, (8, 8, 3, 40))
    )
    with pytest.raises(InputError, match="no bolus"):
        perfusion.prepare_tracer(series, "dsc")


def test_a_total_that_never_falls_keeps_all_frames():
    rising = np.broadcast_to(np.clip(np.arange(20.0) - 5, 0, None), (4, 4, 4, 20))
    tracer = perfusion.prepare_tracer(rising, "concentration")
    assert (tracer.start, tracer.arrival) == (0, None)


def test_the_measured_arterial_curves_first_frame_is_a_dummy(scans):
    curve = np.loadtxt(
        scans / "perfusion/dsc_aif_invivo/aif_signal.csv", skiprows=1, delimiter=",", ndmin=2
    )[:, -1]
    tracer = perfusion.prepare_tracer(np.tile(curve, (8, 8, 3, 1)), "dsc")
    assert tracer.dummy_frames >= 1
    assert 1 <= tracer.start - tracer.arrival <= 8


@pytest.mark.parametrize("deconvolution", ["model", "circulant", "truncated"])
def test_osipis_tolerances(scans, deconvolution):
    with (scans / "perfusion/dsc_osipi/dsc_data.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 14
    for row in rows:
        curves = (np.array(row[name].split(), float) for name in ("C_tis", "C_aif"))
        maps = perfusion.bolus_maps(
            *curves, float(row["tr"]), perfusion.BolusSettings(deconvolution=deconvolution)
        )
        np.testing.assert_allclose(maps.cbf_ml_100ml_min, float(row["cbf"]), rtol=0.1, atol=15)
        np.testing.assert_allclose(maps.cbv_ml_100ml, float(row["cbv"]), rtol=0.1, atol=1)


def test_only_the_circulant_form_ignores_a_voxel_that_fills_early():
    time_s = np.arange(60.0)
    aif = np.maximum(time_s - 10, 0) ** 3 * np.exp(-time_s / 1.5)
    tissue = 0.01 * np.convolve(aif, np.exp(-time_s / 4))[:60]
    for deconvolution, ignores in (("circulant", True), ("truncated", False)):
        settings = perfusion.BolusSettings(deconvolution=deconvolution, leakage="ignore")
        flows = perfusion.bolus_maps(
            np.stack([tissue, np.roll(tissue, -3)]), aif, 1.0, settings
        ).cbf_ml_100ml_min
        assert np.isclose(*flows, rtol=0.02) == ignores


def test_the_midline_and_the_lesions_statistics():
    midline = perfusion.find_midline(STROKE.series[..., 4] * STROKE.mask, STROKE.affine)
    assert midline.normal @ STROKE.midline_normal > np.cos(np.deg2rad(1.5))
    assert abs(midline.offset_mm) < 1
    values = STROKE.cbv_ml_100ml.round(1)
    found = perfusion.lesion_contrast(
        values, STROKE.lesion, STROKE.mask, midline, STROKE.affine
    ).numbers()
    own = values[STROKE.lesion]
    other = values[perfusion.contralateral(STROKE.lesion, STROKE.mask, midline, STROKE.affine)]
    rest = values[STROKE.mask & ~STROKE.lesion]
    np.testing.assert_allclose(
        found["absolute_t"], abs(scipy.stats.ttest_ind(own, other).statistic)
    )
    np.testing.assert_allclose(found["mean_ratio"], own.mean() / other.mean())
    wins = scipy.stats.mannwhitneyu(rest, own).statistic
    np.testing.assert_allclose(found["auc_value"], wins / (len(rest) * len(own)))
    assert found["auc_ratio"] > 0.8


def test_lanczos_keeps_the_samples_and_follows_a_slow_wave():
    positions = np.arange(77) / 4
    matrix = lanczos_matrix(positions, 20)
    np.testing.assert_allclose(matrix[::4], np.eye(20), atol=1e-12)
    np.testing.assert_allclose(
        matrix @ np.sin(np.arange(20) * 3 * np.pi / 19),
        np.sin(positions * 3 * np.pi / 19),
        atol=0.01,
    )
    assert (
        adjoint_mismatch(lambda x: jnp.asarray(matrix) @ x, jnp.zeros(20), lambda y: matrix.T @ y)
        < 1e-5
    )
