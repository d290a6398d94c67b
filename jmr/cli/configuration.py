"""Flags over a config file over the defaults."""

import difflib
import typing
from pathlib import Path
from typing import Any

from jmr.commands.declaration import Command, RunOptions
from jmr.commands.stored_settings import implied_options
from jmr.errors import InputError
from jmr.io.storage.configs import read_config
from jmr.settings.base import option_name

_SHARED_FILES = ("output", "sequence", "dictionary", "basis", "trajectory")


def configure(
    command: Command, inputs: list[str], flags: dict[str, Any]
) -> tuple[list, RunOptions]:
    """The checked inputs and options of a run."""
    stored_inputs, stored, implied = [], {}, {}
    if (config := flags.get("config")) is not None:
        version, keys = read_config(config)
        stored_inputs, stored = _as_options(command, keys, config)
        implied = implied_options(command, version, stored | flags)
    given = inputs if command.choices else [Path(word) for word in inputs]
    if given and stored_inputs and not command.choices:
        _refuse_files_of_another_scan(given, stored_inputs, stored, flags)
    values: dict[str, Any] = {"output": command.default_output} | implied | stored | flags
    try:
        options = command.options(**values)
    except InputError as error:
        raise InputError(f"In the config {config}: {error}" if config else str(error)) from None
    _check_inputs(command, given or stored_inputs)
    if options.output is None:
        raise InputError("Name a folder for the result with -o DIR.")
    return given or stored_inputs, options


def _as_options(
    command: Command, config: dict[str, Any], path: Path
) -> tuple[list, dict[str, Any]]:
    """A config's inputs and options. Its paths count from its own folder."""
    if (meant_for := config.pop("command", command.name)) != command.name:
        raise InputError(f"The config {path} is for 'jmr {meant_for}', not 'jmr {command.name}'.")
    inputs = config.pop("inputs", [])
    if not isinstance(inputs, list) or not all(isinstance(word, str) for word in inputs):
        raise InputError(f"In the config {path}: 'inputs' must be a list of names in quotes.")

    def located(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(located, value))
        if isinstance(value, str) and "\0" not in value:
            try:
                return path.parent / Path(value).expanduser()
            except RuntimeError:
                raise InputError(
                    f"The config {path} has the path '{value}', but there is no such user."
                ) from None
        return value

    hints = typing.get_type_hints(command.options)
    names = {option_name(name): name for name in hints if name != "config"}
    options = {}
    for key, value in config.items():
        if (name := names.get(key.replace("_", "-"))) is None:
            close = difflib.get_close_matches(key.lower(), names, 1)
            advice = f"Did you mean '{close[0]}'?" if close else f"See jmr {command.name} --help."
            raise InputError(f"The config {path} has the unknown key '{key}'. {advice}")
        if name in options:
            raise InputError(f"The config {path} gives '{key}' twice. Keep one.")
        value = located(value) if _holds_paths(hints[name]) else value
        options[name] = tuple(value) if isinstance(value, list) else value
    return inputs if command.choices else list(located(inputs)), options


def _holds_paths(hint: Any) -> bool:
    return hint is Path or any(map(_holds_paths, typing.get_args(hint)))


def _refuse_files_of_another_scan(
    given: list, stored_inputs: list, stored: dict[str, Any], flags: dict[str, Any]
) -> None:
    """One subject's mask often fits another's grid, so nothing later would notice."""
    same_scan = [path.resolve() for path in given] == [path.resolve() for path in stored_inputs]
    for name, value in stored.items():
        shared = name in _SHARED_FILES or name.endswith("response")
        if isinstance(value, Path) and name not in flags and not (shared or same_scan):
            raise InputError(
                f"The config {flags['config']} has '{option_name(name)}' for another scan, "
                f"{stored_inputs[0]}. Give --{option_name(name)} for this one, or remove the key."
            )


def _check_inputs(command: Command, inputs: list) -> None:
    if not command.inputs:
        if inputs:
            raise InputError(f"jmr {command.name} takes no input, but was given '{inputs[0]}'.")
    elif not inputs or (len(inputs) > 1 and not command.many_inputs):
        raise InputError(
            f"jmr {command.name} was given {len(inputs)} inputs. It needs: {command.inputs}"
        )
    elif command.choices and inputs[0] not in command.choices:
        raise InputError(f"There is no {command.name} '{inputs[0]}'. {command.inputs}")
