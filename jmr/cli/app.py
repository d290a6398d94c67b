"""From the command line to a command and its options, and from errors to exit codes."""

import gc
import pkgutil
import re
import sys
import threading
import time
from collections.abc import Sequence
from typing import Annotated, Any, get_args

from cyclopts import App, CycloptsError, Parameter

import jmr
from jmr.cli.process import set_up_process
from jmr.cohort import options as cohort
from jmr.commands.catalogue import COMMANDS
from jmr.commands.declaration import Command, RunOptions
from jmr.errors import FitError, InputError
from jmr.settings.base import option_name

_OUT_OF_MEMORY = "Out of memory. No result was written. Try a tighter --mask."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. The exit code is 0 when done, 2 for bad input and 1 for all else."""
    started = time.perf_counter()
    words = list(sys.argv[1:] if arguments is None else arguments)
    if arguments is None and threading.current_thread() is threading.main_thread():
        set_up_process()
    try:
        return _run(words, started)
    except (CycloptsError, InputError) as error:
        return _fail(str(error), 2)
    except (FitError, OSError) as error:
        return _fail(f"{error} No result was written.", 1)
    except MemoryError:
        return _fail(_OUT_OF_MEMORY, 1)
    except KeyboardInterrupt:
        return _fail("Interrupted. No result was written.", 1)
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "start new thread" not in str(error):
            raise
        return _fail(_OUT_OF_MEMORY, 1)
    finally:
        if arguments is None:
            gc.freeze()


def _run(words: list[str], started: float) -> int:
    """What runs a command is loaded by name, and only now, so that `--help` stays quick."""
    parsed = _parse(words)
    if parsed is None:
        return 0
    if words[0] != "cohort":
        return pkgutil.resolve_name("jmr.cli.start:start")(*parsed, ["jmr", *words], started)
    command_words, cohort_options = parsed
    if not command_words or command_words[0] not in cohort.COMMANDS:
        raise InputError(
            f"Write jmr cohort COMMAND BIDS_DIR, with one of {', '.join(cohort.COMMANDS)}."
        )
    return pkgutil.resolve_name("jmr.cli.cohort:start")(*_parse(command_words), cohort_options)


def _fail(message: str, code: int) -> int:
    print(f"jmr: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return code


def _parse(words: list[str]) -> Any:
    """The command, its inputs and the options that were spelt out; None if help was shown.

    For a cohort: the words of the command to run, and the cohort's own options.
    """
    spelt_out: set[str] = set()

    def note_flags(app: App, commands: tuple[str, ...], arguments: Any) -> None:
        for argument in arguments:
            if argument.tokens and argument.keys:
                spelt_out.add(argument.keys[0])
                _refuse_fractions(argument)

    app = App(
        name="jmr",
        help="Physical maps from MRI scans. For research, not for clinical use.",
        version=jmr.__version__,
        config=note_flags,
        default_parameter=Parameter(negative=(), name_transform=option_name),
        result_action="return_value",
    )
    for rank, command in enumerate(COMMANDS.values()):
        app.command(_declaration(command), name=command.name, sort_key=rank)
    app.command(cohort.declaration, name="cohort", sort_key=len(COMMANDS))
    parsed = app(words, exit_on_error=False, print_error=False)
    if parsed is None or words[0] == "cohort":
        return parsed
    command, inputs, options = parsed
    return command, list(inputs), {name: getattr(options, name) for name in spelt_out}


def _refuse_fractions(argument: Any) -> None:
    """cyclopts would round 2.7 to an integer without a word."""
    if _holds_integers(argument.hint):
        for token in argument.tokens:
            if not re.fullmatch(r"[+-]?\d+", token.value):
                raise InputError(f"{argument.name} must be a whole number, not {token.value!r}.")


def _holds_integers(hint: Any) -> bool:
    return hint is int or any(map(_holds_integers, get_args(hint)))


def _declaration(command: Command) -> Any:
    """A function with the signature and the docstring from which cyclopts builds the command."""

    def parsed(*inputs: str, options: RunOptions | None = None) -> tuple:
        return command, inputs, options

    name = "NAME" if command.choices else "INPUT"
    parsed.__doc__ = command.summary
    parsed.__annotations__ = {
        "inputs": Annotated[str, Parameter(name, help=command.inputs, show=bool(command.inputs))],
        "options": Annotated[command.options | None, Parameter(name="*")],
    }
    return parsed
