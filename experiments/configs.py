"""Experiments as TOML files."""

import importlib
import inspect
import itertools
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.claims import Claim
from experiments.criteria import Criterion
from experiments.findings import Findings
from jmr import InputError
from jmr.io.storage.configs import read_config

ROOT = Path(__file__).parent
PAPERS = {"spijn": "relax", "hardi": "odf", "mrai": "pulse", "piano": "perfusion"}
FOLDERS = PAPERS | {"library": "numerics"}
"""The folders of configs, each with the package that it tries."""
_KEYS = {
    **dict.fromkeys(("title", "about", "recipe", "stand_in"), str),
    **dict.fromkeys(("parameters", "quick", "sweep", "data"), dict),
    **dict.fromkeys(("seed", "seeds"), int),
    "claims": list,
}


@dataclass(frozen=True)
class Experiment:
    """A recipe, and the arguments of each call to it."""

    name: str
    title: str
    about: str
    recipe: Callable[..., Findings]
    calls: list[dict[str, Any]]
    swept: list[str]
    missing_data: dict[str, str]
    """The paths it needs but was not given, each with a sentence on how to give it."""
    claims: list[Claim]
    quick: bool
    changes: str
    """The assignments that replace its parameters."""
    seeds: int = 1
    stand_in: str = ""
    """The scan that takes the place of the paper's in all its figures."""

    def calls_of(self, repeat: int) -> list[dict[str, Any]]:
        """With a later seed. A recipe that takes `draw` is told that its figures are not kept."""
        takes_draw = "draw" in inspect.signature(self.recipe).parameters
        unseen = {"draw": False} if repeat and takes_draw else {}
        return [call | {"seed": call["seed"] + repeat} | unseen for call in self.calls]


def find_configs(targets: Sequence[str]) -> list[Path]:
    if not targets:
        raise InputError(f"Name a config file, a folder ({', '.join(FOLDERS)}) or all.")
    paths = []
    for target in targets:
        papers = [paper for paper, method in FOLDERS.items() if target in (paper, method, "all")]
        found = [path for paper in papers for path in sorted((ROOT / paper).glob("*.toml"))]
        paths += found or [Path(target)]
    return list(dict.fromkeys(paths))


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """NAME=VALUE pairs, where a value is TOML or else plain text."""
    values = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set is {assignment!r}. Write NAME=VALUE.")
        try:
            values[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[name] = text
    return values


def load_experiment(
    path: Path, quick: bool, assigned: dict[str, Any], data: Path | None = None
) -> Experiment:
    """Of `assigned`, the experiment takes what its recipe has a parameter for.

    The scans that are not assigned are looked for in the folder `data`.
    """
    _, config = read_config(path)
    for key, value in config.items():
        if key not in _KEYS:
            raise InputError(f"{path} has the unknown key '{key}'. Use {', '.join(_KEYS)}.")
        if type(value) is not _KEYS[key]:
            raise InputError(f"In {path}, '{key}' must be of type {_KEYS[key].__name__}.")
    recipe = _find_recipe(path, config.get("recipe", ""))
    signature = inspect.signature(recipe)
    assigned = {name: value for name, value in assigned.items() if name in signature.parameters}
    needed = config.get("data", {})
    changes = ", ".join(f"{name}={value}" for name, value in assigned.items() if name != "seed")
    scans, missing_data = _find_scans(path, needed, assigned, data)
    assigned |= scans
    small = config.get("quick", {}) if quick else {}
    fixed = {"seed": config.get("seed", 0)} | config.get("parameters", {}) | small | assigned
    sweep = {name: small.get(name, values) for name, values in config.get("sweep", {}).items()}
    sweep = {name: values for name, values in sweep.items() if name not in assigned}
    if not all(isinstance(values, list) and values for values in sweep.values()):
        raise InputError(f"In {path}, each swept parameter needs a list of values.")
    seeds = config.get("seeds", 1)
    if seeds < 1 or (seeds > 1 and "seed" in sweep):
        raise InputError(f"In {path}, 'seeds' must be 1 or more, and replaces a sweep of the seed.")
    choices = itertools.product(*sweep.values())
    calls = [fixed | dict(zip(sweep, choice, strict=True)) for choice in choices]
    try:
        signature.bind(**needed | calls[0])
    except TypeError as error:
        raise InputError(f"The recipe of {path} does not take its parameters: {error}.") from None
    return Experiment(
        name=f"{config['recipe'].partition('.')[0]}/{path.stem}",
        title=config.get("title", path.stem),
        about=" ".join(config.get("about", "").split()),
        recipe=recipe,
        calls=calls,
        swept=list(sweep),
        missing_data=missing_data,
        claims=[_claim(path, fields) for fields in config.get("claims", [])],
        quick=bool(small),
        changes=changes,
        seeds=1 if small else seeds,
        stand_in=config.get("stand_in", ""),
    )


def _find_scans(
    path: Path, needed: dict[str, Any], assigned: dict[str, Any], data: Path | None
) -> tuple[dict[str, Path], dict[str, str]]:
    """The paths that are given or lie in the folder `data`, and advice for the others."""
    found, missing = {}, {}
    for name, entry in needed.items():
        entry = entry if isinstance(entry, dict) else {"source": entry}
        source, within = entry.get("source"), entry.get("path", "")
        if entry.keys() - {"source", "path"} or {type(source), type(within)} != {str}:
            raise InputError(f"In {path}, data.{name} takes a 'source' and a 'path', both text.")
        if name in assigned:
            found[name] = Path(str(assigned[name]))
        elif within and data is not None and (data / within).exists():
            found[name] = data / within
        else:
            in_folder = f"{within} in the folder --data, or " * bool(within)
            missing[name] = f"It needs {in_folder}--set {name}=PATH: {source}."
    return found, missing


def _claim(path: Path, fields: Any) -> Claim:
    try:
        fields = {**fields}
        evidence = tuple(Criterion(**own) for own in fields.pop("evidence", []))
        return Claim(**fields, evidence=evidence)
    except TypeError as error:
        cause = str(error).rpartition("__init__() ")[2]
        raise InputError(f"In {path}, a claim is faulty: {cause}.") from None


def _find_recipe(path: Path, name: str) -> Callable[..., Findings]:
    """`paper.module.function`, within this package."""
    parts = name.split(".")
    if len(parts) == 3 and parts[0] in FOLDERS and (ROOT / parts[0] / f"{parts[1]}.py").exists():
        module = importlib.import_module(f"experiments.{parts[0]}.{parts[1]}")
        if inspect.isfunction(recipe := getattr(module, parts[2], None)):
            return recipe
    raise InputError(f"In {path}, the recipe '{name}' is not a paper.module.function that exists.")
