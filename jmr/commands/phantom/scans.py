"""The simulated scans by name. Each is a function of the seed."""

from jmr.commands.mrf.phantom import kspace_scan, mrf_scan
from jmr.commands.myelin.phantom import myelin_scan
from jmr.commands.odf.phantom import odf_scan
from jmr.commands.perfusion.phantom import perfusion_scan, stroke_scan
from jmr.commands.pulse.phantom import gated_scan, pulse_scan

PHANTOMS = {
    "myelin": myelin_scan,
    "mrf": mrf_scan,
    "kspace": kspace_scan,
    "odf": odf_scan,
    "pulse": pulse_scan,
    "gated": gated_scan,
    "perfusion": perfusion_scan,
    "stroke": stroke_scan,
}
