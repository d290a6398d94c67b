"""Each paper's numbered figures and tables, with the configs that regenerate them."""

import tomllib
from dataclasses import dataclass

from experiments.configs import ROOT


@dataclass(frozen=True)
class PublishedResult:
    name: str
    shows: str
    configs: tuple[str, ...]
    """As the gallery names them: paper/config."""
    note: str
    """What stands in for the paper's scan, or why there is no config."""


def published_results(paper: str) -> list[PublishedResult]:
    path = ROOT / paper / "published" / "results.toml"
    entries = tomllib.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    results = []
    for name, entry in entries.items():
        if entry.keys() - {"shows", "config", "note"} or not entry.keys() & {"config", "note"}:
            raise ValueError(f"In {path}, '{name}' takes 'shows', and a 'config' or a 'note'.")
        configs = entry.get("config", [])
        stems = [configs] if isinstance(configs, str) else configs
        names = tuple(f"{paper}/{stem}" for stem in stems)
        results.append(PublishedResult(name, entry["shows"], names, entry.get("note", "")))
    return results
