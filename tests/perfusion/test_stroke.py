import numpy as np
import pytest
from scipy import ndimage

from jmr import InputError, JmrWarning, perfusion
from tests.perfusion.test_deconvolution import FRAMES_S, artery, tissue

SHAPE, SIZE_MM = (64, 56, 4), np.array([1.6, 1.6, 5.0])
X, Y, _ = np.indices(SHAPE)
MASK, RADIUS = np.ones(SHAPE, bool), np.hypot(X - 21, Y - 25)
LESION, CORE = RADIUS < 18, RADIUS < 10
FLUID, RIM = (X > 38) & (X < 46) & (abs(Y - 25) < 12), Y > 53
HEALTHY = ~(LESION | FLUID | RIM)


def fitted(noise, core_share, **settings):
    """Healthy tissue peaks at 12. The fluid touches the lesion, and the rim looks like tissue."""
    curves = np.zeros((*SHAPE, len(FRAMES_S)))
    curves[HEALTHY], curves[LESION] = tissue(FRAMES_S, 4), tissue(FRAMES_S, 10, 6)
    curves[CORE] = core_share * 10 / 4 * tissue(FRAMES_S, 10, 9)
    gain = 12 / curves.max()
    shared = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=curves.shape), (0.7, 0.7, 0, 0)
    )
    maps = perfusion.bolus_maps(
        (gain * curves + noise * shared / shared.std())[MASK],
        gain * artery(FRAMES_S),
        1.5,
        perfusion.BolusSettings(**settings),
        mask=MASK,
        voxel_size_mm=SIZE_MM,
        baseline=np.where(FLUID, 8.0, 35.0)[MASK],
    )
    return maps, perfusion.stroke_regions(maps)


@pytest.mark.parametrize("deconvolution", ["model", "circulant"])
def test_a_core_without_tracer_is_late_and_fluid_and_the_rim_are_not(deconvolution):
    maps, regions = fitted(0.3, 0, deconvolution=deconvolution)
    late, core = regions.hypoperfused.reshape(SHAPE), regions.core.reshape(SHAPE)
    assert late[LESION].mean() > 0.9
    assert not late[FLUID | RIM].any()
    assert maps.timed.reshape(SHAPE)[FLUID | RIM].mean() < 0.1
    assert core[CORE].mean() > 0.9
    assert not core[~CORE].any()
    assert np.median(regions.relative_cbv[HEALTHY.ravel()]) == pytest.approx(1, abs=0.02)


def test_a_ct_at_its_usual_noise_needs_wide_pooling():
    maps, regions = fitted(9, 0.1)
    late, penumbra = regions.hypoperfused.reshape(SHAPE), LESION & ~CORE
    assert late[penumbra].mean() > 0.75
    assert late.sum() == pytest.approx(LESION.sum(), rel=0.15)
    assert np.median(regions.relative_cbf[CORE.ravel()]) == pytest.approx(0.1, abs=0.12)
    assert (np.abs(maps.mtt_s - 10) < 2 * maps.mtt_sd_s)[LESION.ravel()].mean() > 0.8
    _, narrowly = fitted(9, 0.1, pooling_width_mm=0.0)
    assert narrowly.hypoperfused[LESION.ravel()].mean() < late[LESION].mean() - 0.1


def test_tissue_that_is_all_late_is_no_norm():
    maps = perfusion.bolus_maps(tissue(FRAMES_S, 10, 7)[None], artery(FRAMES_S), 1.5)
    with pytest.warns(JmrWarning, match="too little to serve as the norm"):
        assert not perfusion.stroke_regions(maps).core.any()
    lenient = perfusion.BolusSettings(tmax_threshold_s=12.0)
    assert not perfusion.stroke_regions(maps, lenient).hypoperfused.any()


def test_a_measured_artery_is_found_without_noise(scans):
    signal = np.loadtxt(scans / "perfusion/dsc_aif_invivo/aif_signal.csv", skiprows=1)
    measured = -np.log(signal / signal[4:15].mean()) * (np.arange(50) > 15)
    grey = 0.01 * np.convolve(measured, np.exp(-FRAMES_S / 5))[:50]
    assert perfusion.find_arteries(np.array([measured, *400 * [grey]]), 1.5).nonzero() == ([0],)


@pytest.mark.parametrize(
    ("aif", "cause"),
    [
        (-artery(FRAMES_S), "holds no bolus"),
        (np.nan * FRAMES_S, "NaN"),
        (FRAMES_S[1:], r"\(49,\), for 50 times"),
    ],
)
def test_a_useless_input_is_refused_for_its_own_fault(aif, cause):
    with pytest.raises(InputError, match=cause):
        perfusion.bolus_maps(tissue(FRAMES_S), aif, 1.5)
