import numpy as np
import pytest

from jmr import InputError, JmrWarning, pulse


@pytest.mark.filterwarnings("ignore::jmr.errors.JmrWarning")
def test_a_recording_chooses_the_gated_method():
    scan = pulse.gated_phantom(speeds_m_s=[2.0], frames=50)
    fit = pulse.fit_pulse(scan.series, scan.acquisition, recording=scan.recording)
    expected = pulse.fit_gated(scan.series, scan.acquisition, scan.recording)
    np.testing.assert_array_equal(fit.amplitude, expected.amplitude)
    settings = pulse.PulseSettings(method="mrai")
    with pytest.raises(InputError, match="belong to the gated method"):
        pulse.fit_pulse(scan.series, scan.acquisition, settings, recording=scan.recording)


def test_without_a_heartbeat_the_caller_hears_of_it_and_of_idle_settings():
    scan, heard = pulse.pipe_phantom(), []
    settings = pulse.PulseSettings(heart_rate_bpm=60)
    with pytest.warns(JmrWarning, match="no effect unless the method is gated"):
        fit = pulse.fit_pulse(
            scan.series[:16, :8],
            scan.acquisition,
            settings,
            on_no_heartbeat=lambda: heard.append(True),
        )
    assert heard == [True] and not isinstance(fit, pulse.GatedFit)
