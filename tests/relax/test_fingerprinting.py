import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jmr import InputError, JmrWarning, io, relax
from jmr.relax.signals.fingerprinting import fingerprints

RANDOM = np.random.default_rng(0)
FLIP_DEG, TR_MS = RANDOM.uniform(5, 80, 61), RANDOM.uniform(8, 14, 61)
SMALL = relax.MrfSettings(steps=30, rank=16, method="match")
GRID_MS = np.geomspace(10, 5000, 30)


def relaxed(state, time_ms, t1_ms, t2_ms):
    decay = np.exp(-time_ms / np.array([t2_ms, t2_ms, t1_ms]))
    return state * decay + [0, 0, 1 - decay[2]]


def isochromat_signal(train, t1_ms, t2_ms, b1, spins=128):
    spoiler = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(spins) / spins, [0, 0, 1]))
    state, signal = np.tile([0.0, 0, 1], (spins, 1)), []
    if train.inversion_time_ms is not None:
        state = relaxed(-state, train.inversion_time_ms, t1_ms, t2_ms)
    pulses = np.broadcast_arrays(train.flip_deg, train.phase_deg, train.tr_ms, train.te_ms)
    for flip_deg, phase_deg, tr_ms, te_ms in np.transpose(pulses):
        axis = np.array([-np.sin(np.deg2rad(phase_deg)), np.cos(np.deg2rad(phase_deg)), 0])
        state = Rotation.from_rotvec(b1 * flip_deg * axis, degrees=True).apply(state)
        signal.append(relaxed(state, te_ms, t1_ms, t2_ms).mean(axis=0) @ [1, 1j, 0])
        state = spoiler.apply(relaxed(state, tr_ms, t1_ms, t2_ms))
    return np.array(signal)


@pytest.mark.parametrize("inversion_time_ms", [None, 25.0])
@pytest.mark.parametrize("phase_deg", [0.0, 180.0 * np.arange(61), RANDOM.uniform(0, 360, 61)])
@pytest.mark.parametrize("tissue", [(900.0, 60.0, 0.8), (4000.0, 2000.0, 1.1)])
def test_the_phase_graph_matches_isochromats(tissue, phase_deg, inversion_time_ms):
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS, 3.0, phase_deg % 360, inversion_time_ms)
    expected = isochromat_signal(train, *tissue)
    np.testing.assert_allclose(relax.fingerprint(train, *tissue), expected, atol=1e-5)
    np.testing.assert_allclose(fingerprints(train, *map(np.array, tissue)), expected, atol=1e-5)


def test_the_gradient_matches_differences_of_isochromats():
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS)
    found = jax.jit(jax.grad(lambda t2: relax.fingerprint(train, 900.0, t2).real.sum()))(60.0)
    after, before = (isochromat_signal(train, 900, t2, 1).real.sum() for t2 in (60.01, 59.99))
    np.testing.assert_allclose(found, (after - before) / 0.02, rtol=1e-3)


def test_balanced_ssfp_matches_blochs_equations():
    state, signal = Rotation.from_euler("y", -25, degrees=True).apply([0, 0, -1.0]), []
    for pulse in range(2000):
        state = Rotation.from_euler("y", 50 * (-1) ** pulse, degrees=True).apply(
            relaxed(state, 0.5, 800, 90)
        )
        state = relaxed(state, 0.5, 800, 90)
        signal.append(state[0] * (-1) ** pulse)
    found = relax.ir_bssfp_signal(jnp.arange(1.0, 2001), 50.0, 800.0, 90.0)
    np.testing.assert_allclose(found, signal, atol=2e-3)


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


def test_magnitudes_get_their_signs_back():
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS, inversion_time_ms=20.0)
    t1_ms, _, series = tissues_on_the_grid(train)
    with pytest.warns(JmrWarning, match="magnitudes"):
        np.testing.assert_allclose(
            relax.fit_mrf(abs(series), train, SMALL).t1_ms.ravel(), t1_ms, 1e-6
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
