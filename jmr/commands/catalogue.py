"""Every command, in the order of the help."""

from jmr.commands.demo.options import DEMO
from jmr.commands.mrf.options import MRF
from jmr.commands.myelin.options import MYELIN
from jmr.commands.odf.options import ODF
from jmr.commands.perfusion.options import PERFUSION
from jmr.commands.phantom.options import PHANTOM
from jmr.commands.pulse.options import PULSE
from jmr.commands.track.options import TRACK

COMMANDS = {
    command.name: command for command in (MYELIN, MRF, ODF, TRACK, PULSE, PERFUSION, PHANTOM, DEMO)
}
