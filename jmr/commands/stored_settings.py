"""A run's options as the `settings.toml` that repeats it, in this release and in later ones."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from jmr.commands.declaration import Command, RunOptions
from jmr.io.storage.configs import SETTINGS_FORMAT, format_config
from jmr.io.storage.results import published_path
from jmr.settings.base import option_name

_OF_ONE_RUN = ("output", "config", "force", "quiet", "no_report")
_PERFUSION_IN_FORMAT_1 = {
    "model": "transport",
    "optimiser": "momentum",
    "pooling": "none",
    "leakage": "ignore",
    "partial_volume": "ignore",
    "slice_order": "simultaneous",
    "multiband": 1,
}
"""Options that came later, with the values under which the command does what it did."""
_PERFUSION_IN_FORMAT_3 = {
    "motion": "ignore",
    "artery_tail": "level",
    "pooling_width_mm": 0.0,
    "unreached": "fit",
}
_OF_STROKE_VOLUMES = ("tmax_threshold_s", "core_threshold")


def format_settings(
    command: Command, inputs: list, options: RunOptions, version: int = SETTINGS_FORMAT
) -> str:
    """A config that repeats the run from any working folder."""

    def stored(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [stored(item) for item in value]
        return published_path(value) if isinstance(value, Path) else value

    unsaid = _unsaid_in_format_1(command, options) if version == 1 else []
    values = {"command": command.name, "inputs": stored(inputs)} | {
        option_name(field.name): stored(getattr(options, field.name))
        for field in fields(options)
        if field.name not in _OF_ONE_RUN
        and (field.name, getattr(options, field.name)) not in unsaid
    }
    return format_config(values, version)


def _unsaid_in_format_1(command: Command, options: RunOptions) -> list[tuple[str, Any]]:
    """Checkpoints are named by that format, so a later option that changes no fit is left out."""
    unsaid = {"ignore_mask_origin": False, "keep_all": False} | _PERFUSION_IN_FORMAT_1
    if command.name == "perfusion":
        own = vars(options)
        idle = [*_OF_STROKE_VOLUMES]
        if own["signal"] == "concentration":
            idle += _PERFUSION_IN_FORMAT_3
        unsaid |= _PERFUSION_IN_FORMAT_3 | {name: own[name] for name in idle}
    return list(unsaid.items())


def implied_options(command: Command, version: int, given: dict[str, Any]) -> dict[str, Any]:
    """What a config of this format meant by leaving options out, where that is no longer so.

    `given` holds the options that the config and the flags do name.
    """
    changes = {2: _before_format_2, 3: _before_format_3, 4: _before_format_4}
    implied: dict[str, Any] = {}
    for since, before in changes.items():
        if version < since:
            implied |= before(command.name, given)
    return implied


def _before_format_2(command: str, given: dict[str, Any]) -> dict[str, Any]:
    implied: dict[str, Any] = {}
    if command in ("myelin", "mrf", "odf") and "mask" not in given:
        implied["auto_mask"] = "foreground"
    if command == "myelin":
        implied["method"] = "pooled"
    if command == "pulse":
        implied["method"] = "gated" if "physio" in given else "centred"
        if given.get("method", implied["method"]) == "gated":
            implied["speed_per"] = "segment"
    return implied


def _before_format_3(command: str, given: dict[str, Any]) -> dict[str, Any]:
    if command == "odf" and given.get("model", "csd") in ("csd", "scaled-csd"):
        return {"guide_weight": 0.0}
    if command == "track":
        return {"min_length_mm": 10.0, "max_length_mm": 250.0}
    if command == "perfusion":
        return _PERFUSION_IN_FORMAT_1 | {"deconvolution": "circulant", "max_iterations": 300}
    return {}


def _before_format_4(command: str, given: dict[str, Any]) -> dict[str, Any]:
    if command == "perfusion":
        return _PERFUSION_IN_FORMAT_3
    return {"on_grid": True, "b1_smoothing_mm": 0.0} if command == "mrf" else {}
