import os
import socket
import subprocess
import sys
import warnings

import numpy as np
import pytest

from jmr import JmrWarning, relax
from jmr.numerics.compute import batching
from tests import device_fits


def run_fits(folder, devices_each, processes):
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices_each),
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # these fits take longer to compile than to run
        "GLOO_SOCKET_IFNAME": "lo",
    }
    environment = {
        name: value for name, value in environment.items() if not name.lower().endswith("_proxy")
    }
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    script = [sys.executable, device_fits.__file__]
    running = [
        subprocess.Popen(
            [*script, folder / f"{rank}.npz", *[str(port), str(rank)] * (processes > 1)],
            env=environment,
        )
        for rank in range(processes)
    ]
    try:
        assert [process.wait(400) for process in running] == [0] * processes
    finally:
        for process in running:
            process.kill()
    return [np.load(folder / f"{rank}.npz") for rank in range(processes)]


@pytest.fixture(scope="module")
def on_one_device():
    with warnings.catch_warnings(action="ignore", category=JmrWarning):
        return {name: fit() for name, fit in device_fits.FITS.items()}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="gloo's loopback interface is named for Linux")
@pytest.mark.parametrize(("each", "processes"), [(4, 1), (1, 2)])
def test_several_devices_and_two_processes_give_what_one_device_does(
    each, processes, on_one_device, tmp_path
):
    for found in run_fits(tmp_path, each, processes):
        assert found["devices"] == each * processes
        for name, expected in on_one_device.items():
            assert found[f"{name} was cut"], name
            assert np.linalg.norm(found[name] - expected) < 1e-3 * np.linalg.norm(expected), name


@pytest.fixture
def without_float64(monkeypatch):
    monkeypatch.setattr(batching, "has_float64", lambda: False)


@pytest.mark.parametrize(
    ("method", "limit"),
    [
        ("lobes", 0.018),
        pytest.param("pooled", 0.018, marks=pytest.mark.slow),
        pytest.param("regnnls", 0.042, marks=pytest.mark.slow),
    ],
)
def test_myelin_is_as_accurate_without_float64(method, limit, without_float64):
    scan = relax.myelin_phantom(size=64, seed=13)
    fit = relax.fit_myelin(
        scan.series,
        scan.train,
        relax.MyelinSettings(method=method),
        mask=scan.mask,
        voxel_size_mm=scan.voxel_size_mm,
    )
    assert np.sqrt(np.square(fit.myelin_fraction - scan.myelin_fraction)[scan.mask].mean()) < limit


def test_fingerprinting_is_as_accurate_without_float64(without_float64):
    scan = relax.mrf_phantom(size=12, snr=100, train=relax.lobed_train(200))
    fit = relax.fit_mrf(scan.series, scan.train, relax.MrfSettings(steps=40))
    free = fit.components[..., fit.component_t2_ms > 250].sum(axis=-1) / 1000
    assert np.abs(free - scan.fractions[..., 2]).mean() < 0.06
