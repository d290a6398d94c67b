"""Dataclasses that check their fields against the annotations."""

import math
import numbers
import re
import types
import typing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from jmr.errors import InputError


@dataclass(frozen=True)
class Bounds:
    """The numbers that a field admits."""

    above: float = -math.inf
    at_least: float = -math.inf
    at_most: float = math.inf

    def admit(self, value: float) -> bool:
        return value > self.above and self.at_least <= value <= self.at_most

    def __str__(self) -> str:
        limits = {"above": self.above, "at least": self.at_least, "at most": self.at_most}
        return " and ".join(f"{word} {n:.10g}" for word, n in limits.items() if math.isfinite(n))


POSITIVE = Bounds(above=0)
NON_NEGATIVE = Bounds(at_least=0)


def option_name(field_name: str) -> str:
    """A field's name as a flag and in a config file: `echo_spacing_ms` is `echo-spacing`."""
    return re.sub(r"_(ms|s|mm|deg|bpm)$", "", field_name).replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Refuses, by name, a value of the wrong type or outside its `Bounds`."""

    def __post_init__(self) -> None:
        hints = typing.get_type_hints(type(self), include_extras=True)
        for field in fields(self):
            hint, value = hints[field.name], getattr(self, field.name)
            if not _admits(hint, value):
                shown = list(value) if isinstance(value, tuple) else value
                raise InputError(
                    f"'{option_name(field.name)}' must be {describe(hint)}, not {shown!r}."
                )


_UNIONS = (types.UnionType, typing.Union)
_NUMBERS = {int: numbers.Integral, float: numbers.Real}
_NOUNS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
}


def _admits(hint: Any, value: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        bounds = [part for part in parts if isinstance(part, Bounds)]
        return _admits(parts[0], value) and (value is None or all(b.admit(value) for b in bounds))
    if origin in _UNIONS:
        return any(_admits(part, value) for part in parts)
    if origin is Literal:
        return value in parts
    if origin is tuple:
        if not isinstance(value, tuple | list):
            return False
        parts = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
        return len(parts) == len(value) and all(map(_admits, parts, value))
    if hint in _NUMBERS:
        is_number = isinstance(value, _NUMBERS[hint]) and not isinstance(value, bool)
        return is_number and abs(value) < math.inf
    return isinstance(value, hint)


def describe(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        bounds = [str(part) for part in parts if isinstance(part, Bounds)]
        return " ".join([describe(parts[0]), *bounds])
    if origin in _UNIONS:
        return " or ".join(describe(part) for part in parts if part is not types.NoneType)
    if origin is Literal:
        return "one of " + ", ".join(map(str, parts))
    if origin is tuple:
        length = "" if parts[-1] is Ellipsis else f" of {len(parts)}"
        return f"a list{length}, each {describe(parts[0])}"
    return _NOUNS[hint]
