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


def test_b1_below_its_range():
    assert "--refocusing" in failures(b1=0.38)["b1_range"]


def test_a_shared_atom_near_the_cutoff():
    assert "cutoff" in failures(t2_ms=(38.0, 150.0), method="spijn")


def test_echoes_in_the_order_of_their_names_as_text_are_doubted():
    clean = [0.15, 0.85] @ spin_echo_signals(TRAIN, np.array([16.0, 75.0]), 0.9)
    series = np.abs(np.random.default_rng(0).normal(clean, 0.002, (16, 16, 1, 32)))
    as_text = np.argsort([f"e{number}" for number in range(1, 33)])
    assert relax.fit_myelin(series[..., as_text], TRAIN).doubtful
