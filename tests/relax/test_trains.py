"""The fingerprinting model against Bloch's equations, stepped through for many isochromats."""

import dataclasses

import jax
import jax.numpy as jnp
import nibabel
import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.spatial.transform import Rotation

from jmr import InputError, relax
from jmr.numerics.operators.trees import as_vector, inexact
from jmr.relax.signals import orders
from jmr.relax.signals.fingerprinting import fingerprints
from jmr.relax.signals.train import DummyPulses, Preparation

pytestmark = pytest.mark.usefixtures("quick_compilation")
RANDOM = np.random.default_rng(0)
FLIP_DEG, TR_MS = RANDOM.uniform(5, 80, 61), RANDOM.uniform(8, 14, 61)
ANY_PHASE_DEG, ALTERNATING_DEG = RANDOM.uniform(0, 360, 61), 180.0 * (np.arange(61) % 2)
TISSUE, FLUID = (900.0, 60.0, 0.8), (4000.0, 2000.0, 1.1)


def relaxed(state, time_ms, t1_ms, t2_ms):
    decay = np.exp(-time_ms / np.array([t2_ms, t2_ms, t1_ms]))
    return state * decay + [0, 0, 1 - decay[2]]


class Spins:
    """Isochromats as (position in the slice, phase under the spoiler, axis)."""

    def __init__(self, tissue, count=64, positions=(0.0,)):
        self.t1_ms, self.t2_ms, self.b1 = tissue
        self.positions = np.array(positions)[:, None]
        self.spoiler_rad = 2 * np.pi * np.arange(count) / count
        self.state = np.tile([0.0, 0, 1], (len(positions), count, 1))

    def flip(self, flip_deg, phase_deg=0.0):
        axis = np.array([-np.sin(np.deg2rad(phase_deg)), np.cos(np.deg2rad(phase_deg)), 0])
        turn = Rotation.from_rotvec(self.b1 * flip_deg * axis, degrees=True)
        self.state = self.state @ turn.as_matrix().T

    def sinc(self, flip_deg, phase_deg, time_bandwidth, steps=60):
        times = (np.arange(steps) + 0.5) / steps - 0.5
        shape = np.sinc(time_bandwidth * times) * (1 + np.cos(2 * np.pi * times))
        whole_rad = 2 * np.pi * time_bandwidth * self.positions
        self.precess(-whole_rad * (steps + 1) / steps / 2)
        for share in shape / shape.sum():
            self.precess(whole_rad / steps)
            self.flip(share * flip_deg, phase_deg)
        self.precess(-whole_rad * (steps - 1) / steps / 2)

    def precess(self, angle_rad):
        transverse = (self.state @ [1, 1j, 0]) * np.exp(1j * angle_rad)
        self.state = np.stack([transverse.real, transverse.imag, self.state[..., 2]], axis=-1)

    def wait(self, time_ms):
        self.state = relaxed(self.state, time_ms, self.t1_ms, self.t2_ms)

    def crush(self, along_field=1.0):
        self.state = self.state * [0, 0, along_field]

    def echo(self, te_ms=0.0):
        return (self.state @ [1, 1j, 0]).mean() * np.exp(-te_ms / self.t2_ms)

    def play(self, train, pulses=slice(None)):
        signal = []
        table = np.broadcast_arrays(train.flip_deg, train.phase_deg, train.tr_ms, train.te_ms)
        if train.inversion_time_ms is not None:
            self.crush(-train.inversion_efficiency)
            self.wait(train.inversion_time_ms)
        for flip_deg, phase_deg, tr_ms, te_ms in np.transpose(table)[pulses]:
            if train.time_bandwidth is None:
                self.flip(flip_deg, phase_deg)
            else:
                self.sinc(flip_deg, phase_deg, train.time_bandwidth)
            signal.append(self.echo(te_ms))
            self.wait(tr_ms)
            self.precess(0 if train.balanced else self.spoiler_rad)
        return np.array(signal)


def assert_simulates(train, tissue, expected, atol=1e-5):
    np.testing.assert_allclose(fingerprints(train, *map(np.array, tissue)), expected, atol=atol)


@pytest.mark.parametrize("inversion_time_ms", [None, 25.0])
@pytest.mark.parametrize("phase_deg", [0.0, ALTERNATING_DEG, ANY_PHASE_DEG])
@pytest.mark.parametrize("tissue", [TISSUE, FLUID])
def test_the_phase_graph_matches_isochromats(tissue, phase_deg, inversion_time_ms):
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS, 3.0, phase_deg, inversion_time_ms)
    assert_simulates(train, tissue, Spins(tissue).play(train))


def test_one_tissue_matches_isochromats_under_an_imperfect_inversion():
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS, 3.0, ANY_PHASE_DEG, 25.0, 0.9)
    found = jax.jit(relax.fingerprint)(train, *FLUID)
    np.testing.assert_allclose(found, Spins(FLUID).play(train), atol=1e-5)


def test_the_gradient_matches_differences_of_isochromats():
    train = relax.FingerprintTrain(FLIP_DEG, TR_MS)
    found = jax.jit(jax.grad(lambda t2: relax.fingerprint(train, 900.0, t2).real.sum()))(60.0)
    after, before = (Spins((900, t2, 1)).play(train).real.sum() for t2 in (60.01, 59.99))
    np.testing.assert_allclose(found, (after - before) / 0.02, rtol=1e-3)


def test_tissues_that_get_fewer_orders_keep_their_signals_and_their_places(monkeypatch):
    monkeypatch.setattr(orders, "_STEPS_PER_COMPILATION", 0)
    train, t2_ms = relax.FingerprintTrain(FLIP_DEG, TR_MS), np.array([900, 10, 60, 15.0])
    assert list(orders.needed_orders(train, t2_ms)) == [32, 10, 32, 32]
    expected = [Spins((900, own, 1)).play(train) for own in t2_ms]
    assert_simulates(train, (900, t2_ms, 1), expected)


@pytest.mark.parametrize(
    ("phase_deg", "balanced"),
    [(0.0, False), (ANY_PHASE_DEG[:16], False), (ALTERNATING_DEG[:16], True)],
)
def test_the_slice_profile_matches_pulses_stepped_through_in_time(phase_deg, balanced):
    train = relax.FingerprintTrain(
        1.5 * FLIP_DEG[:16], 10.0, 3.0, phase_deg, 20.0, time_bandwidth=4.0, balanced=balanced
    )
    spins = Spins(FLUID, 16, positions=np.linspace(-2.475, 2.475, 100))
    expected = 5 * spins.play(train)
    error = fingerprints(train, *map(np.array, FLUID)) - expected
    assert np.linalg.norm(error) < 0.003 * np.linalg.norm(expected)


def test_diffusion_matches_the_bloch_torrey_equation_by_finite_differences():
    area, diffusivity, count, steps = 150.0, 3e-3, 256, 20
    train = relax.FingerprintTrain(
        FLIP_DEG[:24], 12.0, 0.0, ANY_PHASE_DEG[:24], None, 1.0, None, None, area, diffusivity
    )
    # One turn of the spoiler is a period. Within an interval it is not, so the gradient's phase
    # goes onto the links between neighbours.
    spins, expected = Spins(FLUID, count), []
    spacing_mm = 1000 / (42.577478 * area) / count
    hops = diffusivity * 12e-3 / steps / spacing_mm**2

    def spread(turns):
        ahead = np.roll(np.eye(count)[0], 1) * np.exp(-2j * np.pi * turns / count)
        second_difference = ahead + np.roll(ahead, -2).conj() - 2 * np.eye(count)[0]
        return linalg.expm(hops * linalg.circulant(second_difference))

    across = np.linalg.multi_dot([spread((step + 0.5) / steps) for step in range(steps)])
    along = np.linalg.matrix_power(spread(0).real, steps)
    for pulse in range(24):
        spins.flip(FLIP_DEG[pulse], ANY_PHASE_DEG[pulse])
        expected.append(spins.echo())
        transverse = across @ (spins.state[0] @ [1, 1j, 0])
        spins.state[0] = np.c_[transverse.real, transverse.imag, along @ spins.state[0, :, 2]]
        spins.wait(12.0)
        spins.precess(spins.spoiler_rad)
    assert np.abs(Spins(FLUID).play(train) - expected).max() > 0.03
    assert_simulates(train, FLUID, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("phase_deg", "balanced"), [(0.0, False), (ANY_PHASE_DEG[:7], False), (ANY_PHASE_DEG[:7], True)]
)
def test_a_periodic_train_matches_many_repeats(phase_deg, balanced):
    train = relax.FingerprintTrain(FLIP_DEG[:7], TR_MS[:7], 3.0, phase_deg, balanced=balanced)
    spins = Spins(TISSUE)
    repeats = [spins.play(train) for _ in range(100)]
    assert_simulates(dataclasses.replace(train, periodic=True), TISSUE, repeats[-1])


def test_a_balanced_trains_inversion_lies_between_crushers():
    flip_deg = np.r_[180, FLIP_DEG[:7]]
    train = relax.FingerprintTrain(flip_deg, 9.0, 4.0, ALTERNATING_DEG[:8], balanced=True)
    spins = Spins(TISSUE, 8)
    for _ in range(30):
        spins.precess(spins.spoiler_rad)
        spins.flip(180, 90)
        spins.precess(spins.spoiler_rad)
        spins.state[:] = spins.state.mean(axis=1) * [1, 1, 0.9]
        expected = [spins.echo(4.0)]
        spins.wait(9.0)
        expected.extend(spins.play(train, slice(1, None)))
    train = dataclasses.replace(train, periodic=True, inversion_efficiency=0.9)
    assert_simulates(train, TISSUE, expected)


def test_preparations_and_dummy_pulses_match_isochromats():
    whole = relax.FingerprintTrain(FLIP_DEG[:20], TR_MS[:20], 2.0, ANY_PHASE_DEG[:20])
    spins = Spins(TISSUE)
    expected = list(spins.play(whole, slice(5)))
    spins.crush(-0.9)
    spins.wait(30)
    expected.extend(spins.play(whole, slice(5, 10)))
    spins.crush()
    outcomes, before = [], spins.state
    for crusher_rad in np.arange(16) * np.pi / 8:
        spins.state = before
        for flip_deg, phase_deg, wait_ms in ((90, 0, 20), (180, 90, 20), (90, 180, 5)):
            spins.flip(flip_deg, phase_deg)
            spins.wait(wait_ms)
            spins.precess(crusher_rad)
        outcomes.append(spins.state)
    spins.state = np.mean(outcomes, axis=0)
    spins.crush()
    expected.extend(spins.play(whole, slice(10, 15)))
    for wait_ms in (3, 100):
        spins.crush()
        spins.flip(90)
        spins.wait(wait_ms)
    spins.crush()
    expected.extend(spins.play(whole, slice(15, 20)))

    dummies = [0, 1, 10]
    columns = np.array([FLIP_DEG, TR_MS, ANY_PHASE_DEG])[:, :20]
    flip_deg, tr_ms, phase_deg = np.delete(columns, dummies, axis=1)
    preparations = [
        Preparation(5, 180.0, 30.0, ignores_b1=True, inverts=True),
        Preparation(10, [90.0, 180, 90], [20.0, 20, 5], [0.0, 90, 180], dephased_after=(0, 1)),
        Preparation(15, 90.0, [3.0, 100], crushed_after=(0,)),
    ]
    train = relax.FingerprintTrain(
        *(flip_deg, tr_ms, 2.0, phase_deg),
        inversion_efficiency=0.9,
        preparations=preparations,
        dummy_pulses=DummyPulses(tuple(dummies), *columns[:, dummies]),
    )
    assert_simulates(train, TISSUE, np.delete(expected, dummies))


def test_a_train_with_every_feature_has_derivatives_by_all_that_it_holds(float64):
    train = relax.FingerprintTrain(
        *(FLIP_DEG[:3], 30.0, 2.0, ANY_PHASE_DEG[:3], None, 0.9, 3.0, None, 90.0, 2e-3),
        periodic=True,
        preparations=[Preparation(1, 150.0, 9.0, np.array([20.0, 70]), 40.0, inverts=True)],
        dummy_pulses=DummyPulses((0,), 25.0, 11.0, 40.0),
    )
    point, as_arguments = as_vector(inexact((train, 90.0, 40.0, 0.9)))

    @jax.jit
    def value_and_gradient(point):
        return jax.value_and_grad(lambda at: relax.fingerprint(*as_arguments(at)).real.sum())(point)

    steps = 1e-5 * np.diag(point)
    changes = [
        value_and_gradient(point + own)[0] - value_and_gradient(point - own)[0] for own in steps
    ]
    assert np.abs(changes).min() > 1e-11
    np.testing.assert_allclose(2 * steps @ value_and_gradient(point)[1], changes, rtol=1e-4)


def test_a_measured_tube_reads_its_t1_and_t2_with_diffusion(scans):
    folder = scans / "relax/mrf_tubes"
    flip_deg, tr_ms, phase_deg = np.loadtxt(folder / "sequence_117.tsv", skiprows=1).T
    magnitudes = nibabel.load(folder / "mncl2_117.nii.gz").get_fdata().mean(axis=(0, 1, 2))
    train = relax.FingerprintTrain(
        flip_deg,
        tr_ms,
        0.0,
        phase_deg,
        0.0,
        spoiler_area_mt_ms_per_m=55.82,
        diffusivity_mm2_s=2.35e-3,
    )

    def misfit(times_ms):
        atom = np.abs(fingerprints(train, *map(np.array, times_ms), 0.974)).astype(float)
        return magnitudes - atom * (atom @ magnitudes) / (atom @ atom)

    t1_ms, t2_ms = optimize.least_squares(misfit, [600, 50], diff_step=1e-3, x_scale="jac").x
    assert abs(t1_ms - 899) < 60 and abs(t2_ms - 92) < 20


def test_the_basis_of_a_measured_balanced_scan_holds_its_fingerprint(scans):
    folder = scans / "relax/mrf_brain"
    flip_deg, tr_ms, te_ms, phase_deg = np.loadtxt(folder / "sequence.tsv", skiprows=1).T
    train = relax.FingerprintTrain(flip_deg, tr_ms, te_ms, phase_deg, balanced=True, periodic=True)
    followed = fingerprints(train, np.array(1200), np.array(60)) * np.cos(np.deg2rad(phase_deg))
    assert np.linalg.norm(followed @ np.load(folder / "basis.npy")) > 0.998 * np.linalg.norm(
        followed
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"time_bandwidth": 0.0}, "time-bandwidth product must be above 0"),
        ({"inversion_efficiency": 95.0}, "efficiency must lie between"),
        ({"diffusivity_mm2_s": -1.0}, "diffusivity"),
        ({"balanced": True, "spoiler_area_mt_ms_per_m": 20.0}, "has no spoiler"),
        ({"preparations": [Preparation(61, 90.0, 1.0)]}, "between 0 and 60"),
        ({"preparations": [Preparation(0, 90.0, 1.0)], "inversion_time_ms": 9.0}, "its own"),
        ({"dummy_pulses": DummyPulses((3, 3), 9.0, 9.0)}, "dummy pulses must rise"),
        ({"phase_deg": np.zeros(60)}, "phase_deg has 60 values for 61 pulses"),
    ],
)
def test_a_train_that_contradicts_itself_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        relax.fingerprint(relax.FingerprintTrain(FLIP_DEG, TR_MS, **fields), *TISSUE)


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
