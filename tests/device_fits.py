"""One small fit of each kind, run by the tests as a program of its own, on whatever devices it has.

Arguments: a file for the results; then, to join a second process, a port and this one's number.
"""

import sys

import jax
import numpy as np

if len(sys.argv) > 2:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[3]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

from jmr import odf, perfusion, pulse, relax
from jmr.numerics.compute import devices

placements, spread = [], jax.make_array_from_callback


def noting_the_cuts(shape, sharding, fill):
    placements.append(not sharding.is_fully_replicated)
    return spread(shape, sharding, fill)


jax.make_array_from_callback = noting_the_cuts


def myelin():
    scan = relax.myelin_phantom(size=20)
    return relax.fit_myelin(
        scan.series, scan.train, relax.MyelinSettings(method="spijn", sparsity=0.02), mask=scan.mask
    ).myelin_fraction


def fibres():
    scan, settings = (
        odf.fibre_phantom(size=20),
        odf.OdfSettings(penalty="hor", horizontal_weight=0.1, lmax=4),
    )
    response = np.array([1400.0, -650, 200])
    return odf.fit_odf(
        scan.series, scan.b_values, scan.directions, settings, mask=scan.mask, response=response
    ).fod


def waves(**settings):
    scan = pulse.pipe_phantom()
    return pulse.fit_pulse(
        scan.series[:, :12], scan.acquisition, pulse.PulseSettings(**settings)
    ).velocity_mm_s


def tracer():
    scan = perfusion.tracer_phantom(shape=(15, 12, 1), frames=6)
    return perfusion.fit_perfusion(
        scan.series, 1.0, perfusion.PerfusionSettings(max_iterations=10)
    ).velocity_mm_s


results = {"devices": len(devices.usable_devices())}
for name, fit in {
    "relax": myelin,
    "odf": fibres,
    "centred": waves,
    "mrai": lambda: waves(method="mrai", max_iterations=5, stop="never", inner_product="diagonal"),
    "perfusion": tracer,
}.items():
    placements.clear()
    results |= {name: fit(), f"{name} was cut": any(placements)}
np.savez(sys.argv[1], **results)
