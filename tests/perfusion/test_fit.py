import numpy as np

from jmr import perfusion


def test_both_fields_are_recovered_in_physical_units():
    phantom = perfusion.tracer_phantom(seed=11)
    fit = perfusion.fit_perfusion(300 * phantom.series, 4.0, voxel_size_mm=(2.0, 2.0, 2.0))
    inner = 3 * (slice(4, -4),)
    for found, truth in (
        (fit.velocity_mm_s, phantom.velocity_mm_s * 2 / 4),
        (fit.diffusivity_mm2_s, phantom.diffusivity_mm2_s * 2**2 / 4),
    ):
        assert np.linalg.norm((found - truth)[inner]) < 0.15 * np.linalg.norm(truth[inner])
    divergence = sum(np.gradient(fit.velocity_mm_s[..., i], axis=i) for i in range(3))
    assert np.abs(divergence[1:-1, 1:-1, 1:-1]).max() < 1e-5
    assert fit.diffusivity_mm2_s.min() >= 0
