"""The options of `jmr phantom`."""

from jmr.commands.declaration import Command, RunOptions

NAMES = ("myelin", "mrf", "kspace", "odf", "pulse", "gated", "perfusion", "stroke")

PHANTOM = Command(
    name="phantom",
    summary="A simulated scan for one of the commands, with the truth behind it.",
    options=RunOptions,
    inputs=f"One of {', '.join(NAMES)}.",
    choices=NAMES,
)
