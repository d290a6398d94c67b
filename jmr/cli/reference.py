"""The commands' reference page, from their declarations: python -m jmr.cli.reference"""

import ast
import inspect
import itertools
import typing
from dataclasses import fields

from jmr.cohort import options as cohort
from jmr.commands.catalogue import COMMANDS
from jmr.commands.declaration import RunOptions
from jmr.settings.base import describe, option_name


def reference() -> str:
    pages = [
        "# Commands\n\n`jmr COMMAND INPUT... -o DIR [OPTIONS]`. An option's name is also its key "
        "in a config.",
        "## Options of every command",
        _table(RunOptions, ()),
    ]
    shared = tuple(field.name for field in fields(RunOptions))
    for command in COMMANDS.values():
        summary = command.summary
        inputs = (
            f" Input: {command.inputs[0].lower()}{command.inputs[1:]}" if command.inputs else ""
        )
        pages += [f"## jmr {command.name}", summary + inputs, _table(command.options, shared)]
    summary = (inspect.getdoc(cohort.declaration) or "").partition("\n")[0]
    pages += ["## jmr cohort COMMAND BIDS_DIR", f"{summary} It also takes that command's options."]
    return "\n\n".join(filter(None, [*pages, _table(cohort.CohortOptions, ())])) + "\n"


def _table(options: type, left_out: tuple[str, ...]) -> str:
    hints = typing.get_type_hints(options, include_extras=True)
    texts = _field_docs(options)
    rows = []
    for field in fields(options):
        if field.name not in left_out:
            values = "" if field.default is False else describe(hints[field.name])
            default = field.default if isinstance(field.default, tuple) else [field.default]
            shown = " ".join(
                f"{v:g}" if isinstance(v, float) else str(v)
                for v in default
                if v is not None and v is not False
            )
            rows.append(
                f"| `--{option_name(field.name)}` | {values} | {shown} | {texts[field.name]} |"
            )
    return "\n".join(["| Option | Takes | Default | Meaning |", "|---|---|---|---|", *rows]) * bool(
        rows
    )


def _field_docs(options: type) -> dict[str, str]:
    """The string under each field, which Python itself does not keep."""
    texts = {}
    for owner in reversed(options.__mro__[:-1]):
        (definition,) = ast.parse(inspect.getsource(owner)).body
        for line, below in itertools.pairwise(ast.iter_child_nodes(definition)):
            match line, below:
                case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    texts[name] = " ".join(text.split()).replace("|", "\\|")
    return texts


if __name__ == "__main__":
    print(reference(), end="")
