"""What a command does before JAX is loaded: check its options, and begin to read its inputs."""

import pkgutil
from typing import Any

from jmr.cli.configuration import configure
from jmr.commands.declaration import Command
from jmr.io.ahead import reading_ahead


def start(
    command: Command,
    words: list[str],
    flags: dict[str, Any],
    command_line: list[str],
    started: float,
) -> int:
    """Run a parsed command line, and return the exit code."""
    inputs, options = configure(command, words, flags)
    with reading_ahead(() if command.choices else inputs):
        run_command = pkgutil.resolve_name("jmr.cli.run:run_command")
        run_command(command, inputs, options, command_line, started)
    return 0
