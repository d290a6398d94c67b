"""The `jmr` command. Nothing here may load JAX or matplotlib before a command runs."""

from jmr.cli.app import main

__all__ = ["main"]
