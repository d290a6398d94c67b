"""Pulseq files: what is read must give the signal that Bloch's equations give for the blocks."""

import functools
import re
import sys

import numpy as np
import pypulseq as pp
import pytest
from scipy.spatial.transform import Rotation

from jmr import InputError, JmrWarning, relax
from jmr.io.pulseq.reader import read_pulseq
from jmr.io.pulseq.text import read_pulseq_field_of_view_mm
from jmr.relax.signals.fingerprinting import fingerprints

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::jmr.JmrWarning"),
]
TISSUE = (600.0, 70.0, 0.85)
FLIPS_DEG = (20, 45, 70, 35, 60, 10)
THICKNESS_M, SPOILER = 0.005, 3200
SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=200, slew_unit="T/m/s")


def bloch_signal(path, tissue, span_m, spins=1536, step_s=2e-5):
    """The mean over isochromats along z at the first sample of each readout."""
    (sequence := pp.Sequence()).read(str(path))
    t1_ms, t2_ms, b1 = tissue
    along = (np.arange(spins) + 0.5) / spins - 0.5
    in_plane = (np.outer(np.arange(spins), [0.7548777, 0.5698403]) % 1 - 0.5) * 0.002
    places = np.c_[in_plane, span_m * along]
    integrals = [own and own.antiderivative() for own in sequence.get_gradients()]
    events, start_s = [], 0.0  # each is a time, and a flip with its phase or None for a readout
    for block in map(sequence.get_block, sequence.block_events):
        if (rf := block.rf) is not None:
            fine_s = np.arange(0.5e-6, rf.shape_dur, 1e-6).reshape(-1, round(step_s / 1e-6))
            phases = np.exp(1j * (rf.phase_offset + 2 * np.pi * rf.freq_offset * fine_s))
            flips = 2e-6 * np.pi * b1 * (np.interp(fine_s, rf.t, rf.signal) * phases).sum(axis=1)
            events += zip(start_s + rf.delay + fine_s.mean(axis=1), flips, strict=True)
        if block.adc is not None and events:
            events.append((start_s + block.adc.delay + block.adc.dwell / 2, None))
        start_s += block.block_duration
    times_s = np.array([0, *(time_s for time_s, _ in events)])
    areas = np.diff([own(times_s) if own else 0 * times_s for own in integrals]).T

    # Each event relaxes and then turns (Mx, My, Mz, 1). Without a gradient, all spins share that.
    flips = np.array([flip or 0j for _, flip in events])
    turns = Rotation.from_rotvec(np.c_[-flips.imag, flips.real, 0 * flips.real]).as_matrix()
    decays = np.exp(-1000 * np.diff(times_s)[:, None] / np.array([[t2_ms, t2_ms, t1_ms]]))
    changes = np.tile(np.eye(4), (len(events), 1, 1))
    changes[:, :3, :3] = turns * decays[:, None]
    changes[:, :3, 3] = turns[:, :, 2] * (1 - decays[:, 2:])
    precession = functools.cache(lambda *area: np.exp(2j * np.pi * (places @ area)))
    state, pending, signal = np.tile([0.0, 0, 1, 1], (spins, 1)), np.eye(4), []
    for (_, flip), change, area in zip(events, changes, areas.round(3).tolist(), strict=True):
        if any(area):
            state, pending = state @ pending.T, np.eye(4)
            state.view(complex)[:, 0] *= precession(*area)
        pending = change @ pending
        if flip is None:
            signal.append(pending @ state.mean(axis=0) @ [1, 1j, 0, 0])
    return np.array(signal)


def error_against_bloch(path, fields, span_m, tissue=TISSUE, **resolution):
    """Of the signal's norm, after the one positive scale that the slice's thickness leaves open."""
    found = fingerprints(relax.FingerprintTrain(**fields), *map(np.array, tissue))
    expected = bloch_signal(path, tissue, span_m, **resolution)
    return np.linalg.norm(found / np.linalg.norm(found) - expected / np.linalg.norm(expected))


def hard(flip_deg, phase_deg=0.0, duration=4e-4, **more):
    phase_rad = np.deg2rad(phase_deg)
    return pp.make_block_pulse(
        np.deg2rad(flip_deg), duration=duration, phase_offset=phase_rad, system=SYSTEM, **more
    )


def sinc(flip_deg, phase_deg=0.0, thickness_m=THICKNESS_M, apodization=0.5, **more):
    return pp.make_sinc_pulse(
        np.deg2rad(flip_deg),
        duration=1e-3,
        slice_thickness=thickness_m,
        apodization=apodization,
        phase_offset=np.deg2rad(phase_deg),
        return_gz=True,
        system=SYSTEM,
        **more,
    )


def lobe(area, axis="z"):
    return pp.make_trapezoid(axis, area=area, duration=3e-3, system=SYSTEM)


def wait(time_ms):
    return pp.make_delay(time_ms / 1000)


def readout(phase_deg=0.0):
    return pp.make_adc(10, dwell=2e-5, phase_offset=np.deg2rad(phase_deg))


def shot(flip_deg, phase_deg=0.0, spoiler=SPOILER, reads=True, encoding=0, **selection):
    """The blocks of one pulse, its readout and its spoiler. Any `selection` makes it a sinc."""
    adc = readout(phase_deg) if reads else wait(0.2)
    if not selection:
        return [hard(flip_deg, phase_deg), adc, lobe(spoiler) if spoiler else wait(3)]
    rf, slice_gradient, rewinder = sinc(flip_deg, phase_deg, **selection)
    ahead = lobe(-slice_gradient.area - rewinder.area)
    return [
        ahead,
        (rf, slice_gradient),
        lobe(rewinder.area + encoding),
        adc,
        lobe(spoiler - encoding + 1e-3),
    ]


def shots(phases_deg=(0,) * 6, **how):
    return [block for own in zip(FLIPS_DEG, phases_deg, strict=True) for block in shot(*own, **how)]


def written(folder, blocks, **how):
    sequence = pp.Sequence(SYSTEM)
    sequence.set_definition("FOV", [0.2, 0.24, THICKNESS_M])
    for block in blocks:
        with np.errstate(invalid="ignore"):  # pypulseq divides by the amplitude of a 0° pulse
            sequence.add_block(*(block if isinstance(block, tuple) else (block,)))
    sequence.write(str(folder / "train.seq"), check_timing=False, **how)
    return folder / "train.seq"


def prepared(*preparation, **how):
    """Between two blocks of the train, after a pause."""
    return [*shots(**how), wait(400), *preparation, *shots(**how)]


SLICE = {"time_bw_product": 4}
CRUSHER, ALTERNATING = lobe(4400), (0, 180) * 3
INVERSION = [hard(180), CRUSHER, wait(20)]
T2_PREPARATION = [hard(90), wait(15), hard(180, 90), wait(15), hard(90, 180), lobe(SPOILER)]
CRUSHED_T2_PREPARATION = [
    hard(90),
    lobe(1000),
    wait(9),
    hard(180, 90),
    wait(9),
    lobe(1000),
    hard(90, 180),
    CRUSHER,
]
FAT_SATURATION = pp.make_gauss_pulse(
    1.9, duration=8e-3, bandwidth=300, freq_offset=-440, system=SYSTEM
)
READABLE = {
    "noise, an inversion and a T2 preparation": lambda: [
        readout(),
        *INVERSION,
        *prepared(*T2_PREPARATION),
    ],
    "crushers around the refocusing pulse": lambda: prepared(*CRUSHED_T2_PREPARATION),
    "a slice after pulses that its own spoiler crushes": lambda: [
        hard(180),
        lobe(SPOILER),
        wait(10),
        *prepared(sinc(90, 90)[:2], lobe(2 * SPOILER + sinc(90)[2].area), freq_offset=0),
    ],
    "saturation": lambda: prepared(hard(90), CRUSHER, hard(90), lobe(2200), wait(80)),
    "RF spoiling after dummy pulses": lambda: [
        *shots((0, 117, 351, 342, 90, 315), reads=False),
        *shots((297, 36, 252, 225, 315, 162)),
    ],
    "fat saturation before every pulse": lambda: [
        block
        for flip in FLIPS_DEG
        for block in (FAT_SATURATION, lobe(2200), *shot(flip, spoiler=1000))
    ],
    "balanced, with half pulses": lambda: [
        *INVERSION,
        *shot(10, 180, 0, reads=False),
        *shots(ALTERNATING, spoiler=0),
        hard(5),
        lobe(2200),
        *T2_PREPARATION,
        *shots(ALTERNATING, spoiler=0),
    ],
    "a slice with a selective inversion": lambda: [
        sinc(180)[:2],
        CRUSHER,
        wait(20),
        *shots(**SLICE),
    ],
    "a slice with side lobes": lambda: shots((0, 117, 351, 342, 90, 315), apodization=0),
    "a spoiler of two turns across the slice": lambda: shots(spoiler=400, **SLICE) * 2,
    "a slice off centre": lambda: shots(ALTERNATING, freq_offset=2000),
    "an asymmetric pulse": lambda: shots(center_pos=0.7),
    "a balanced slice": lambda: shots(ALTERNATING, spoiler=0, **SLICE),
}


@pytest.mark.parametrize("name", READABLE)
def test_what_is_read_gives_the_signal_of_the_blocks(name, tmp_path):
    path = written(tmp_path, READABLE[name](), v141_compat=True)
    fields = read_pulseq(path)
    assert (fields["pulse_shape"] is None) != bool(re.search("slice|asymmetric", name))
    assert error_against_bloch(path, fields, span_m=0.04) < 0.005


@pytest.mark.parametrize("format_14", [False, True])
def test_the_fields_are_those_that_were_written(format_14, tmp_path):
    blocks = [readout(), *INVERSION, *shot(15, reads=False), *shots(ALTERNATING), *shot(0)]
    fields = read_pulseq(path := written(tmp_path, blocks, v141_compat=format_14))
    np.testing.assert_allclose(fields["flip_deg"], [*FLIPS_DEG, 0], rtol=1e-5)
    np.testing.assert_array_equal(fields["phase_deg"], [*ALTERNATING, 0])
    np.testing.assert_allclose(fields["tr_ms"][:-1], 3.6)
    np.testing.assert_allclose(fields["te_ms"], 0.21)
    np.testing.assert_allclose(fields["spoiler_area_mt_ms_per_m"], 75.157, rtol=1e-4)
    (inversion,) = fields["preparations"]
    assert inversion["inverts"] and inversion["before_pulse"] == 0
    assert fields["dummy_pulses"]["places"] == (0,) and not fields["balanced"]
    assert read_pulseq_field_of_view_mm(path) == (200, 240, 5)


def test_a_cartesian_echo_is_in_the_middle_and_a_period_is_the_whole_file(tmp_path):
    gradient = pp.make_trapezoid("x", flat_area=400, flat_time=2e-3, rise_time=1e-4, system=SYSTEM)
    adc, blocks = pp.make_adc(25, duration=2e-3, delay=1e-4), []
    for line in (-100, 10, 100):
        back = lobe(-gradient.area / 2, "x")
        blocks += [hard(30), (back, lobe(line, "y")), (gradient, adc), (back, lobe(-line, "y"))]
    fields = read_pulseq(written(tmp_path, [*blocks, wait(50)]))
    np.testing.assert_allclose([fields["te_ms"], fields["tr_ms"]], [[4.3] * 3, [8.6, 8.6, 58.6]])
    assert fields["balanced"]


def test_a_slab_has_no_profile(tmp_path):
    blocks = [block for area in (-200, 10, 200) for block in shots(encoding=area, thickness_m=0.05)]
    fields = read_pulseq(written(tmp_path, blocks))
    assert fields["pulse_shape"] is None and len(fields["flip_deg"]) == 18


def test_a_spin_lock_is_simulated_with_a_warning(tmp_path):
    lock = [hard(90), hard(1440, 90, duration=0.02), hard(90, 180), CRUSHER]
    with pytest.warns(JmrWarning, match="T1ρ equals T2"):
        fields = read_pulseq(path := written(tmp_path, prepared(*lock)))
    assert error_against_bloch(path, fields, span_m=0.04) < 0.005


@pytest.mark.parametrize(
    ("message", "blocks"),
    [
        ("no crusher after it", [hard(180), wait(20), *shots()]),
        ("echoes pass through", [*shots(), *INVERSION, *shots()]),
        ("echoes pass through", [*shots(), FAT_SATURATION, lobe(SPOILER), *shots()]),
        ("echoes pass through", prepared(*[hard(90), CRUSHER] * 2)),
        ("after the last readout", [*shots(), *INVERSION]),
    ],
)
def test_what_is_left_out_of_the_simulation_is_named(message, blocks, tmp_path):
    with pytest.warns(JmrWarning, match=message):
        read_pulseq(written(tmp_path, blocks))


def multiband_shot():
    rf, slice_gradient, rewinder = sinc(30)
    rf.signal = rf.signal * (1 + 2 * np.cos(2 * np.pi * 16000 * (rf.t - rf.center)))
    return [(rf, slice_gradient), rewinder, readout(), lobe(SPOILER)]


def spin_echoes(flip_deg):
    gradient = pp.make_trapezoid("x", area=800, duration=1e-3, system=SYSTEM)
    echo = [hard(flip_deg, 90), (gradient, pp.make_adc(40, duration=1e-3))]
    return [hard(90), lobe(400, "x"), *echo * 4]


REFUSED = [
    ("several slices", lambda: [*shot(9, **SLICE), *shot(9, freq_offset=8000)] * 3),
    ("multiband", lambda: multiband_shot() * 3),
    ("several readouts", lambda: [hard(9), readout(), readout(), CRUSHER] * 3),
    ("no readout", lambda: shots(reads=False)),
    ("spin echoes", lambda: spin_echoes(180)),
    ("spin echoes", lambda: spin_echoes(110)),
    ("PSIF", lambda: [hard(30), CRUSHER, readout()] * 3),
    ("composite", lambda: [hard(15), wait(1.1), *shot(15)] * 3),
    (
        "magnetisation transfer",
        lambda: [hard(500, duration=4e-3, freq_offset=1500), CRUSHER, *shot(9)] * 3,
    ),
    ("unequal spoilers", lambda: [*shots(), *shot(9, spoiler=1600), *shots()]),
    (
        "unequal spoilers",
        lambda: [own for area in (1, 2, 3, 4) for own in shot(9, spoiler=800 * area)],
    ),
    ("neither balanced nor", lambda: shots(spoiler=30)),
    ("different shapes", lambda: [*shots(**SLICE), *shots(thickness_m=0.007)]),
    ("off resonance", lambda: [hard(30, freq_offset=900), readout(), CRUSHER] * 3),
    ("not rewound", lambda: [sinc(30)[:2], readout(), lobe(SPOILER)] * 3),
    ("saturation band", lambda: prepared(sinc(90)[:2], CRUSHER)),
    (
        "diffusion weighting",
        lambda: prepared(hard(90), *[CRUSHER] * 2, *[lobe(-4400)] * 2, hard(90, 180), CRUSHER),
    ),
    ("between most of", lambda: [hard(60), lobe(1000), *shot(9)] * 4),
    ("equal crushers", lambda: [*shots(spoiler=0), CRUSHER, hard(180), CRUSHER, *shots(spoiler=0)]),
    ("trigger", lambda: prepared(pp.make_trigger("physio1", duration=1e-3))),
    ("receiver", lambda: [*shots(), hard(9), readout(90), lobe(SPOILER)]),
]


@pytest.mark.parametrize(("message", "blocks"), REFUSED)
def test_what_the_model_cannot_express_is_refused_by_name(message, blocks, tmp_path):
    with pytest.raises(InputError, match=f"has .*{message}.*, which jmr cannot simulate"):
        read_pulseq(written(tmp_path, blocks()))


@pytest.mark.parametrize(
    ("extension", "message"),
    [
        ("ROTATIONS 1\n1 0.8 0 0 0.6", None),
        ("ROTATIONS 1\n1 0.8 0.6 0 0", "unequal spoilers"),
        ("RF_SHIMS 1\n1 2 1 0 1 0", "the extension RF_SHIMS"),
    ],
)
def test_an_extension_is_refused_only_if_it_matters(extension, message, tmp_path):
    path = written(tmp_path, shots(), create_signature=False)
    text, count = re.subn(r"(?m)^( *6( +\d+){6}) +0$", r"\1 1", path.read_text())  # a spoiler
    assert count == 1
    path.write_text(f"{text}\n[EXTENSIONS]\n1 1 1 0\n\nextension {extension}\n")
    if message is None:
        assert len(read_pulseq(path)["flip_deg"]) == 6
    else:
        with pytest.raises(InputError, match=message):
            read_pulseq(path)


def test_a_file_that_is_cut_anywhere_is_refused(tmp_path):
    path = written(tmp_path, [*shot(30, **SLICE), *shot(40, **SLICE)], create_signature=False)
    text = path.read_text().rstrip()
    line_ends = [found.end() for found in re.finditer("\n", text)]
    for end in [0, *line_ends[:70:3], *line_ends[70::200], *line_ends[-4:], len(text) - 1]:
        path.write_text(text[:end])
        with pytest.raises(InputError, match=r"truncated or damaged|not a Pulseq file|is empty"):
            read_pulseq(path)


def test_a_signature_shows_a_changed_number_but_allows_other_line_ends(tmp_path):
    path = written(tmp_path, shots())
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert len(read_pulseq(path)["flip_deg"]) == 6
    path.write_bytes(path.read_bytes().replace(b"138.889", b"238.889"))
    with pytest.raises(InputError, match="does not match its signature"):
        read_pulseq(path)


def test_a_missing_package_names_its_extra(tmp_path, monkeypatch):
    path = written(tmp_path, shots())
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    with pytest.raises(InputError, match=r"\.\[kspace\]"):
        read_pulseq(path)


def test_a_published_file_agrees_with_its_table(scans):
    fields = read_pulseq(scans / "relax/mrf_trains/yun1000.seq")
    flip_deg, tr_ms = np.loadtxt(
        scans / "relax/mrf_trains/yun1000.csv", delimiter=",", skiprows=1
    ).T
    np.testing.assert_allclose(fields["flip_deg"], flip_deg, atol=0.01)
    np.testing.assert_allclose(fields["tr_ms"][:-1], tr_ms[:-1], atol=0.02)  # two raster steps


def test_a_published_cardiac_file_gives_the_signal_of_its_blocks(scans):
    with pytest.warns(JmrWarning, match="spin locks"):
        fields = read_pulseq(path := scans / "relax/mrf_trains/cardiac.seq")
    assert error_against_bloch(path, fields, span_m=0.06, spins=3000) < 0.005
