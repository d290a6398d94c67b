"""Every compiled step is translated for a GPU and a TPU, with that device's precision and blocks.

The steps are caught as the fits below call them. A new jitted function of a method fails the test
until one of these fits reaches it.
"""

import re
import sys

import jax
import numpy as np
import pytest

from jmr import numerics, odf, perfusion, pulse, relax
from jmr.numerics.compute import devices
from jmr.numerics.compute.block_sizes import BlockSize
from jmr.pulse.gating import as_run
from jmr.pulse.selfgating.search import rhythms
from jmr.relax.mrf.continuum import continuum_of
from jmr.relax.mrf.refinement import Tissue, atoms_at
from jmr.relax.mrf.tissues import Voxels, amounts_of, warn_of_limits
from jmr.scan import find_motion, undo_motion

JITTED = type(jax.jit(abs))
EXPORTED_AS = {"gpu": "cuda", "tpu": "tpu"}


def relax_fits():
    scan = relax.myelin_phantom(size=16, train=relax.SpinEchoTrain(12, 10.0))

    series = scan.series.copy()
    series[..., -1] *= -1  # real-valued data are denoised once, and magnitudes several times

    def fit(method, train=scan.train, **given):
        sparsity = 0.02 if method == "pooled" else None
        settings = relax.MyelinSettings(method=method, t2_count=12, sparsity=sparsity)
        relax.fit_myelin(series, train, settings, mask=scan.mask, **given)

    fit("lobes", relax.SpinEchoTrain(12, 10.0, refocusing_width=2.0, time_bandwidth=4.0))
    for method in ("pooled", "regnnls", "bayesian", "reweighted-nnls-2"):
        fit(method, b1=np.ones(scan.mask.shape))  # one B1, so that one block holds all voxels
    scan = relax.mrf_phantom(size=4, snr=500, train=relax.lobed_train(40))
    relax.fit_mrf(scan.series, scan.train, relax.MrfSettings(method="match", steps=16))
    # A whole search for tissues would solve hundreds of blocks of an accelerator's size.
    grid_ms = np.geomspace(10, 5000, 16)
    continuum = continuum_of(relax.fingerprint_dictionary(scan.train, grid_ms, grid_ms))
    tissue = Tissue(grid_ms[-1:], grid_ms[:1], np.ones(1), np.ones((1, 40)))
    voxels = Voxels(atoms_at(continuum, tissue), np.zeros(1, int), np.ones((1, 1, 1), bool))
    amounts_of(voxels, continuum, grid_ms[None, [9, 3]])
    warn_of_limits(continuum, grid_ms[None, [9, 3]], np.ones(1))


def kspace_fits():
    scan = relax.kspace_phantom(size=8, coils=2, arms=2, train=relax.lobed_train(20))
    basis = relax.subspace_basis(scan.train, scan.readouts.central_courses(), rank=3)
    relax.reconstruct(scan.readouts, basis)


def odf_fits():
    scan = odf.fibre_phantom(size=12)
    linear = {"basis": "linear", "subdivisions": 2}
    given = {"mask": scan.mask}
    for settings in (
        {"duality_gap": True},
        {"penalty": "l2"},
        {"solver": "newton"},
        linear | {"duality_gap": True},
        linear | {"solver": "newton"},
    ):
        settings = odf.OdfSettings(lmax=4, max_iterations=2, **settings)
        fit = odf.fit_odf(scan.series, scan.b_values, scan.directions, settings, **given)
        given["response"] = np.array([1400.0, -650, 200])  # only the first fit estimates one
    seeds_mm = odf.seed_points_mm(scan.mask, scan.affine, 1, 0)[:4]
    odf.track_fibres(fit.fod, scan.affine, seeds_mm, odf.TrackSettings(max_length_mm=4.0))


def pulse_fits():
    scan = pulse.pipe_phantom()
    for settings in ({}, {"method": "mrai", "max_iterations": 1}, {"method": "regression"}):
        pulse.fit_pulse(scan.series[:16, :8], scan.acquisition, pulse.PulseSettings(**settings))
    scan = pulse.gated_phantom(speeds_m_s=[2.0], frames=60, length_mm=40.0)
    fit = pulse.fit_gated(scan.series, scan.acquisition, scan.recording)
    fit.in_regions(scan.series, scan.labels)
    pulse.remove_pulse(scan.series, scan.acquisition, fit.heartbeat)
    list(rhythms(as_run(scan.series, scan.acquisition, np.ones(scan.labels.shape, bool), None)))


def perfusion_fits():
    scan = perfusion.tracer_phantom(shape=(8, 8, 8), frames=4)
    for method, steps in (("potential", 40), ("piano", 1)):  # the former past its first stages
        settings = perfusion.PerfusionSettings(method=method, max_iterations=steps)
        perfusion.fit_perfusion(scan.series, 1.0, settings)
    curves, mask = np.random.default_rng(0).random((25, 16)), np.ones((5, 5, 1), bool)
    settings = perfusion.BolusSettings(deconvolution="circulant")
    perfusion.bolus_maps(curves, curves[0], 1.0, settings, mask=mask)
    series = np.random.default_rng(0).random((8, 8, 3, 3))
    undo_motion(series, find_motion(series, (3.0, 3.0, 3.0)))


class Lowerings:
    """Stands in for jitted functions, and exports each kind of call before it runs."""

    def __init__(self, platforms):
        self.platforms, self.seen, self.reached, self.with_float64 = platforms, set(), set(), set()

    def watching(self, function, name):
        def call(*arguments, **keywords):
            self.reached.add(function)
            leaves, structure = jax.tree.flatten((arguments, keywords))
            key = (function, str(structure), *(getattr(leaf, "__name__", "") for leaf in leaves))
            # A call within another compiled function is exported as a part of that one.
            if key not in self.seen and not any(isinstance(x, jax.core.Tracer) for x in leaves):
                self.seen.add(key)
                for platform in self.platforms:
                    export = jax.export.export(function, platforms=[EXPORTED_AS[platform]])
                    if re.search(r"[<x]f64>", export(*arguments, **keywords).mlir_module()):
                        self.with_float64.add(name)
            return function(*arguments, **keywords)

        return call


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmr.errors.JmrWarning")
@pytest.mark.parametrize(
    ("package", "fits", "platforms", "solvers"),
    [
        ("relax", relax_fits, ["gpu"], {"lawson_hanson"}),
        ("relax", relax_fits, ["tpu"], {"lawson_hanson"}),
        # These use float32 everywhere, so one run serves both devices.
        ("relax.kspace", kspace_fits, ["gpu", "tpu"], {"_kept_program"}),
        ("odf", odf_fits, ["gpu", "tpu"], {"_unfused_steps"}),
        ("pulse", pulse_fits, ["gpu", "tpu"], {"_kept_program"}),
        ("perfusion", perfusion_fits, ["gpu", "tpu"], {"_kept_program", "fit_pose", "resampled"}),
    ],
    ids=["relax-gpu", "relax-tpu", "kspace", "odf", "pulse", "perfusion"],
)
def test_every_compiled_step_lowers(package, fits, platforms, solvers, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: platforms[0])
    monkeypatch.setattr(BlockSize, "rows", lambda size, count: size.accelerator)  # a large scan's
    lowerings, wanted, jit = Lowerings(platforms), {}, jax.jit
    for module in [module for name, module in sys.modules.items() if name.startswith("jmr.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, JITTED):
                monkeypatch.setattr(module, name, lowerings.watching(value, name))
                is_apart = package == "relax" and "kspace" in value.__module__
                is_own = value.__module__.startswith(f"jmr.{package}.") and not is_apart
                if is_own or name in solvers:
                    wanted[value] = name

    def watched_jit(function, **options):
        """For what jmr compiles in the middle of a fit."""
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("jmr.")
        compiled = jit(function, **options)
        return lowerings.watching(compiled, repr(function)) if is_ours else compiled

    monkeypatch.setattr(jax, "jit", watched_jit)
    fits()
    assert solvers <= set(wanted.values())
    assert not [name for function, name in wanted.items() if function not in lowerings.reached]
    if "tpu" in platforms:
        assert not lowerings.with_float64
    else:
        assert {"lawson_hanson", "_most_parallel"} <= lowerings.with_float64


@pytest.mark.slow
def test_the_gradients_of_solves_and_of_a_bound_lower():
    def score(weight):
        def forward(x):
            return jax.numpy.fft.fft2(jax.numpy.exp(weight * x))

        start = np.zeros((4, 6), np.float32)
        shrunk = weight * (numerics.total_variation() + numerics.locally_low_rank(2))
        fits = [numerics.invert(forward, start + 1j, start, penalty=p) for p in (None, shrunk)]
        bound = numerics.cramer_rao(forward, start)
        amounts = numerics.nnls(bound, fits[0].value.T).weights
        return amounts.sum() + fits[1].value.sum()

    exported = jax.export.export(jax.jit(jax.grad(score)), platforms=["cuda", "tpu"])(1.0)
    assert not re.search(r"[<x]f64>", exported.mlir_module())
