"""The options of `jmr demo`."""

from pathlib import Path

from jmr.commands.declaration import Command, RunOptions

DEMO = Command(
    name="demo",
    summary="Each fit on its phantom, and one page that shows them. Writes to jmr-demo by default.",
    options=RunOptions,
    default_output=Path("jmr-demo"),
)
