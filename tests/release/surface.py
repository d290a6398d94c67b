"""The public surface of whichever jmr is installed: its names, their arguments, and its flags."""

import dataclasses
import enum
import importlib
import inspect
import re
from pathlib import Path

import jmr


def arguments_of(function):
    """Each argument as [name, kind, whether it has a default], in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in parameters]


def members_of(thing):
    if issubclass(thing, enum.Enum):
        return sorted(f"{member.name}={member.value}" for member in thing)
    if issubclass(thing, BaseException):
        return [base.__name__ for base in thing.__mro__]
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return sorted({*fields, *(name for name in dir(thing) if not name.startswith("_"))})


def public_names():
    packages = [name for name in jmr.__all__ if inspect.ismodule(getattr(jmr, name))]
    modules = [jmr, *(importlib.import_module(f"jmr.{name}") for name in (*packages, "cli"))]
    found = {}
    for module in modules:
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = {
                "arguments": arguments_of(thing) if callable(thing) else [],
                "members": members_of(thing) if inspect.isclass(thing) else [],
            }
    return found


def flags(reference: Path):
    """From a page of the reference: each command's flags, with the words that each may take."""
    found = {}
    for section in reference.read_text(encoding="utf-8").split("\n## ")[1:]:
        heading = section.partition("\n")[0]
        command = heading.split()[1] if heading.startswith("jmr ") else "every command"
        rows = re.findall(r"(?m)^\| `(--[\w-]+)` \| (.*?) \|", section)
        found[command] = {
            flag: takes.removeprefix("one of ").split(", ") if takes.startswith("one of") else []
            for flag, takes in rows
        }
    return found
