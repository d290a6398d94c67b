"""One small fit of each kind. The tests also run this as a program, on whatever devices it has.

Arguments: a file for the results; then, to join a second process, a port and this one's number.
"""

import sys

import jax
import numpy as np

from jmr import odf, perfusion, pulse, relax
from jmr.cli.runtime import on_device
from jmr.numerics.compute import devices


def myelin():
    scan = relax.myelin_phantom(size=12, train=relax.SpinEchoTrain(12, 12.0))
    settings = relax.MyelinSettings(method="spijn", sparsity=0.02, t2_count=30, model="exponential")
    return relax.fit_myelin(scan.series, scan.train, settings, mask=scan.mask).myelin_fraction


def fibres():
    scan = odf.fibre_phantom(size=20)
    settings = odf.OdfSettings(penalty="hor", horizontal_weight=0.1, lmax=4)
    response = np.array([1400.0, -650, 200])
    return odf.fit_odf(
        scan.series, scan.b_values, scan.directions, settings, mask=scan.mask, response=response
    ).fod


def waves(**settings):
    scan = pulse.pipe_phantom()
    series = scan.series[:20, :12]
    return pulse.fit_pulse(series, scan.acquisition, pulse.PulseSettings(**settings)).velocity_mm_s


def tracer():
    scan = perfusion.tracer_phantom(shape=(15, 12, 1), frames=6)
    settings = perfusion.PerfusionSettings(max_iterations=10)
    return perfusion.fit_perfusion(scan.series, 1.0, settings).velocity_mm_s


FITS = {
    "relax": myelin,
    "odf": fibres,
    "centred": waves,
    "mrai": lambda: waves(method="mrai", max_iterations=5, stop="never", inner_product="diagonal"),
    "perfusion": tracer,
}


def main(output, port=None, rank=None):
    if port is not None:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    placements, spread = [], jax.make_array_from_callback

    def noting_the_cuts(shape, sharding, fill):
        placements.append(not sharding.is_fully_replicated)
        return spread(shape, sharding, fill)

    jax.make_array_from_callback = noting_the_cuts
    with on_device("cpu"):  # for its cache of compiled programs
        results = {"devices": len(devices.usable_devices())}
        for name, fit in FITS.items():
            placements.clear()
            results |= {name: fit(), f"{name} was cut": any(placements)}
    np.savez(output, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
