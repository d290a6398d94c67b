import numpy as np
import pytest

from jmr import InputError, JmrWarning, io, relax
from jmr.relax.signals.fingerprinting import fingerprints

RANDOM = np.random.default_rng(0)
FLIP_DEG, TR_MS = RANDOM.uniform(5, 80, 61), RANDOM.uniform(8, 14, 61)
SMALL = relax.MrfSettings(steps=30, rank=16, method="match")
GRID_MS = np.geomspace(10, 5000, 30)


def tissues_on_the_grid(train, b1=1.0):
    t1_ms, t2_ms = GRID_MS[[20, 22, 26, 18]], GRID_MS[[8, 10, 20, 7]]
    return t1_ms, t2_ms, 7 * fingerprints(train, t1_ms, t2_ms, b1).reshape(2, 2, 1, -1)


@pytest.mark.parametrize("form", ["complex", "negated", "alternating", "followed", "conjugate"])
def test_matching_finds_t1_t2_and_m0_whatever_the_phase_convention(form):
    phase_deg = (
        {"complex": 0, "negated": 0, "alternating": 180}.get(form, 7) * np.arange(61.0) ** 2 % 360
    )
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS, 2.0, phase_deg, 20.0)
    t1_ms, t2_ms, series = tissues_on_the_grid(train)
    series = series * np.exp(-1j * np.deg2rad(phase_deg)) if form == "followed" else series
    series = (
        -series if form == "negated" else series * np.exp(1j * RANDOM.uniform(0, 7, (2, 2, 1, 1)))
    )
    fit = relax.fit_mrf(series.conj() if form == "conjugate" else series, train, SMALL)
    np.testing.assert_allclose([fit.t1_ms.ravel(), fit.t2_ms.ravel()], [t1_ms, t2_ms], rtol=1e-6)
    np.testing.assert_allclose(fit.m0, 7, rtol=1e-3)


@pytest.mark.parametrize("undershoots", [False, True])
def test_magnitudes_get_their_signs_back(undershoots):
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS, inversion_time_ms=20.0)
    t1_ms, _, series = tissues_on_the_grid(train)
    magnitudes = np.abs(np.asarray(series))
    if undershoots:  # as a filter leaves it where the signal is weakest
        magnitudes.flat[magnitudes.argmin()] = -1e-3 * magnitudes.max()
    with pytest.warns(JmrWarning, match="magnitudes"):
        np.testing.assert_allclose(
            relax.fit_mrf(magnitudes, train, SMALL).t1_ms.ravel(), t1_ms, 1e-6
        )


@pytest.mark.parametrize("given", [True, False])
def test_b1_is_matched_or_taken_from_a_map(given):
    train, b1 = (
        relax.FingerprintTrain(FLIP_DEG, TR_MS, inversion_time_ms=20.0),
        np.array([0.8, 0.9, 1, 1.1]),
    )
    _, t2_ms, series = tissues_on_the_grid(train, b1)
    settings = relax.MrfSettings(
        steps=30, rank=16, method="match", b1_range=(0.8, 1.1), b1_step=0.1
    )
    fit = relax.fit_mrf(series, train, settings, b1=b1.reshape(2, 2, 1) if given else None)
    np.testing.assert_allclose([fit.b1.ravel(), fit.t2_ms.ravel()], [b1, t2_ms], rtol=1e-6)


def test_a_forgotten_inversion_is_noticed():
    phantom = relax.mrf_phantom(size=4, train=relax.lobed_train(100))
    with pytest.warns(JmrWarning, match="fits poorly"):
        relax.fit_mrf(phantom.series, relax.FingerprintTrain(phantom.train.flip_deg, 15.0), SMALL)


def test_a_sequence_of_another_length_is_refused():
    with pytest.raises(InputError, match="60 time points, but the sequence has 61"):
        relax.fit_mrf(np.ones((2, 2, 1, 60)), relax.FingerprintTrain(FLIP_DEG, TR_MS))


def test_a_dictionary_survives_compression_and_a_file(tmp_path):
    grid_ms = np.geomspace(10, 5000, 80)
    full = relax.fingerprint_dictionary(relax.FingerprintTrain(FLIP_DEG, TR_MS), grid_ms, grid_ms)
    io.write_dictionary(tmp_path / "d.npz", **vars(full.compressed(25)))
    loaded = relax.Dictionary(**io.read_dictionary(tmp_path / "d.npz"))
    assert loaded.atoms.shape == (1, 3240, 25)
    np.testing.assert_allclose(loaded.signals, full.signals, atol=1e-3)
