import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jmr import odf, perfusion, pulse, relax
from jmr.numerics.compute import batching

FITS = ("relax", "odf", "centred", "mrai", "perfusion")


def run_fits(folder, devices, processes=1):
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    environment = {
        name: value for name, value in environment.items() if not name.lower().endswith("_proxy")
    }
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    script = [sys.executable, Path(__file__).with_name("device_fits.py")]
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


@pytest.mark.skipif(sys.platform != "linux", reason="gloo's loopback interface is named for Linux")
def test_several_devices_and_two_processes_give_what_one_device_does(tmp_path_factory):
    (expected,) = run_fits(tmp_path_factory.mktemp("one"), 1)
    four, two = (
        run_fits(tmp_path_factory.mktemp("four"), 4),
        run_fits(tmp_path_factory.mktemp("two"), 1, 2),
    )
    assert [found["devices"] for found in (*four, *two)] == [4, 2, 2]
    for found in (*four, *two):
        for name in FITS:
            assert found[f"{name} was cut"]
            assert np.linalg.norm(found[name] - expected[name]) < 1e-3 * np.linalg.norm(
                expected[name]
            ), name


def relax_fits():
    scan = relax.myelin_phantom(size=16, train=relax.SpinEchoTrain(12, 10.0))
    for method in ("lobes", "pooled", "regnnls", "bayesian", "reweighted-nnls-2"):
        relax.fit_myelin(
            scan.series,
            scan.train,
            relax.MyelinSettings(method=method, t2_count=12),
            mask=scan.mask,
        )
    scan = relax.mrf_phantom(size=4, snr=500, train=relax.lobed_train(40))
    relax.fit_mrf(scan.series, scan.train, relax.MrfSettings(method="match", steps=16))


def odf_fits():
    scan = odf.fibre_phantom(size=12)
    linear = {"basis": "linear", "subdivisions": 2}
    for settings in (
        {},
        {"penalty": "l2"},
        {"solver": "newton"},
        linear,
        linear | {"solver": "newton"},
    ):
        settings = odf.OdfSettings(lmax=4, max_iterations=2, **settings)
        fit = odf.fit_odf(scan.series, scan.b_values, scan.directions, settings, mask=scan.mask)
    odf.track_fibres(fit.fod, scan.affine, odf.seed_points_mm(scan.mask, scan.affine, 1, 0)[:4])


def pulse_fits():
    scan = pulse.pipe_phantom()
    for settings in ({}, {"method": "mrai", "max_iterations": 1}, {"method": "regression"}):
        pulse.fit_pulse(scan.series[:16, :8], scan.acquisition, pulse.PulseSettings(**settings))
    scan = pulse.gated_phantom(speeds_m_s=[2.0], frames=100)
    pulse.fit_gated(scan.series, scan.acquisition, scan.recording)


def perfusion_fits():
    scan = perfusion.tracer_phantom(shape=(8, 8, 8), frames=4)
    for method in ("potential", "piano"):
        perfusion.fit_perfusion(
            scan.series, 1.0, perfusion.PerfusionSettings(method=method, max_iterations=1)
        )
    curves, mask = np.random.default_rng(0).random((25, 16)), np.ones((5, 5, 1), bool)
    settings = perfusion.BolusSettings(deconvolution="circulant")
    perfusion.bolus_maps(curves, curves[0], 1.0, settings, mask=mask)


JITTED = type(jax.jit(abs))


@pytest.mark.filterwarnings("ignore::jmr.errors.JmrWarning")
@pytest.mark.parametrize(
    ("fits", "steps"),
    [
        (
            relax_fits,
            {
                "lawson_hanson",
                "_estimate_block",
                "_fit",
                "_ridge_passes",
                "_maximise_likelihood",
                "_many_phase_graphs",
            },
        ),
        (odf_fits, {"_unfused_steps", "_diffused", "_shares"}),
        (
            pulse_fits,
            {
                "descent_step",
                "pooling_steps",
                "project_slice",
                "block_regression",
                "moments_about",
                "leading_courses",
                "matched_filter",
                "demodulate",
            },
        ),
        (
            perfusion_fits,
            {
                "objective_and_gradient",
                "piano_step",
                "_residue_peak",
                "posterior_block",
                "pool_plane",
            },
        ),
    ],
)
def test_every_compiled_step_lowers_for_cuda_and_without_float64_for_tpu(fits, steps, monkeypatch):
    """Each jitted function is caught as the fits call it, on a device without float64."""
    monkeypatch.setattr(batching, "has_float64", lambda: False)
    lowered, seen = set(), set()

    def lowering(name, function):
        def call(*arguments, **keywords):
            leaves, structure = jax.tree.flatten((arguments, keywords))
            key = (function, str(structure), *(getattr(leaf, "__name__", "") for leaf in leaves))
            if key not in seen and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                seen.add(key)
                for platform in ("cuda", "tpu"):
                    exported = jax.export.export(function, platforms=[platform])(
                        *arguments, **keywords
                    )
                    assert not re.search(r"[<x]f64>", exported.mlir_module()), name
                lowered.add(name)
            return function(*arguments, **keywords)

        return call

    for module in [module for name, module in sys.modules.items() if name.startswith("jmr.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, JITTED):
                monkeypatch.setattr(module, name, lowering(name, value))
    fits()
    assert steps <= lowered


@pytest.mark.parametrize(
    ("method", "limit"), [("lobes", 0.018), ("pooled", 0.018), ("regnnls", 0.042)]
)
def test_myelin_is_as_accurate_without_float64(method, limit, monkeypatch):
    monkeypatch.setattr(batching, "has_float64", lambda: False)
    scan = relax.myelin_phantom(size=64, seed=13)
    fit = relax.fit_myelin(
        scan.series,
        scan.train,
        relax.MyelinSettings(method=method),
        mask=scan.mask,
        voxel_size_mm=scan.voxel_size_mm,
    )
    assert np.sqrt(np.square(fit.myelin_fraction - scan.myelin_fraction)[scan.mask].mean()) < limit


def test_fingerprinting_is_as_accurate_without_float64(monkeypatch):
    monkeypatch.setattr(batching, "has_float64", lambda: False)
    scan = relax.mrf_phantom(size=12, snr=100, train=relax.lobed_train(200))
    fit = relax.fit_mrf(scan.series, scan.train, relax.MrfSettings(steps=40))
    free = fit.components[..., fit.component_t2_ms > 250].sum(axis=-1) / 1000
    assert np.abs(free - scan.fractions[..., 2]).mean() < 0.06
