import numpy as np
import pytest

from jmr import relax
from jmr.relax.signals.spin_echo import spin_echo_signals

pytestmark = pytest.mark.filterwarnings("ignore::jmr.errors.JmrWarning")
TRAIN = relax.SpinEchoTrain(32, 10.0)


def failures(t2_ms=(16.0, 75.0), b1=0.9, spoilt=None, **settings):
    clean = [0.15, 0.85] @ spin_echo_signals(TRAIN, np.array(t2_ms), b1)
    series = np.abs(np.random.default_rng(0).normal(clean, 0.002, (16, 16, 1, 32)))
    if spoilt is not None:
        series[..., spoilt - 1] += 0.05
    fit = relax.fit_myelin(series, TRAIN, relax.MyelinSettings(**settings))
    return {check.name: check.message for check in fit.checks if not check.passed}


@pytest.mark.parametrize("method", ["lobes", "spijn"])
def test_a_sound_series_fails_none(method):
    assert not failures(method=method)


@pytest.mark.parametrize("echo", [3, 17, 32])
def test_an_echo_that_stands_out_is_named_and_can_be_dropped(echo):
    assert f"--drop-echoes {echo}." in failures(spoilt=echo, drop_echoes=(5,))["echoes"]
    assert not failures(spoilt=echo, drop_echoes=(echo,))


TISSUES = {  # shares of water, by T2 in ms
    "white": {15: 0.12, 70: 0.88},
    "grey": {15: 0.03, 85: 0.97},
    "lesion": {110: 0.6, 300: 0.4},
    "infant": {190: 1},
    "CSF": {2000: 1},
    "liver": {48: 1},
    "muscle": {8: 0.08, 32: 0.84, 130: 0.08},
    "cartilage": {39: 1},
    "fat": {45: 0.35, 160: 0.65},
    "kidney": {70: 0.85, 200: 0.15},
    "vial": {12: 1},
}


@pytest.mark.parametrize(
    ("stripes", "is_brain"),
    [
        ("white grey lesion CSF", True),
        ("white grey CSF CSF CSF CSF CSF CSF", True),
        ("infant infant infant CSF", True),
        ("liver", False),
        ("cartilage", False),
        ("liver liver muscle fat fat fat kidney kidney", False),
        ("muscle cartilage cartilage fat fat fat fat fat", False),
        ("vial grey CSF CSF CSF CSF CSF CSF", False),
    ],
)
def test_the_prior_holds_for_brains_and_for_no_other_organ(stripes, is_brain):
    trains = [
        list(water.values()) @ spin_echo_signals(TRAIN, np.array(list(water), float), 0.9)
        for water in map(TISSUES.get, stripes.split())
    ]
    clean = np.repeat(trains, 16 // len(trains), axis=0)[:, None, None]
    series = np.abs(np.random.default_rng(0).normal(clean, 0.003, (16, 16, 1, 32)))
    (check,) = (check for check in relax.fit_myelin(series, TRAIN).checks if check.name == "prior")
    assert check.passed == is_brain, check.message


def test_b1_below_its_range():
    assert "--refocusing" in failures(b1=0.38)["b1_range"]


def test_a_shared_atom_near_the_cutoff():
    assert "cutoff" in failures(t2_ms=(38.0, 150.0), method="spijn")


def test_echoes_in_the_order_of_their_names_as_text_are_doubted():
    clean = [0.15, 0.85] @ spin_echo_signals(TRAIN, np.array([16.0, 75.0]), 0.9)
    series = np.abs(np.random.default_rng(0).normal(clean, 0.002, (16, 16, 1, 32)))
    as_text = np.argsort([f"e{number}" for number in range(1, 33)])
    assert relax.fit_myelin(series[..., as_text], TRAIN).doubtful
