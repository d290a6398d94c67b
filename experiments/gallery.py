"""One page for all the results in a folder, which opens with the papers' figures and claims."""

import collections
import json
from pathlib import Path

from experiments.claims import BORDERLINE, DIFFERENT, NOT_RUN, REPRODUCED
from experiments.configs import FOLDERS, PAPERS, Experiment
from experiments.published import published_results
from jmr.io.storage.results import RECORD, write_atomically
from jmr.plot.report import Section, render_report


def write_gallery(output: Path, known: list[Experiment], not_run: dict[str, str]) -> Path:
    """The claims of `known` experiments are listed even without a result. `not_run` says why."""
    claims = {
        experiment.name: [
            claim.not_run(not_run.get(experiment.name, "It has not been run into this folder."))
            for claim in experiment.claims
        ]
        for experiment in known
    }
    sections, present = [], set()
    for record_path in (
        p for paper in FOLDERS for p in sorted(output.glob(f"{paper}/[!.]*/{RECORD}"))
    ):
        folder, record = record_path.parent, json.loads(record_path.read_text(encoding="utf-8"))
        name = folder.relative_to(output).as_posix()
        if "claims" in record:  # the first release stored none
            claims[name] = record["claims"]
        present.add(name)
        first_only = " The tables and figures are the first seed's." * (record.get("seeds", 1) > 1)
        sections.append(
            Section(
                f"{name}: {record['title']}",
                record["about"] + first_only,
                tables=json.loads((folder / "numbers.json").read_text(encoding="utf-8")),
                images={figure: f"{name}/{figure}.png" for figure in record["figures"]},
            )
        )
    rows = [{"experiment": name} | row for name, own in claims.items() for row in own]
    page, subtitle = output / "index.html", "Columns marked “paper” hold the published figures."
    output.mkdir(parents=True, exist_ok=True)
    sections = [_contents(present), _overview(rows), *sections]
    write_atomically(page, render_report("Experiments", sections, subtitle=subtitle))
    write_atomically(output / "claims.json", json.dumps(rows, indent=2, ensure_ascii=False) + "\n")
    return page


def _contents(present: set[str]) -> Section:
    tables = {
        paper: [
            {
                "in the paper": result.name,
                "what it shows": result.shows,
                "config": [name + " (not run)" * (name not in present) for name in result.configs]
                or "none",
                "note": result.note,
            }
            for result in published_results(paper)
        ]
        for paper in PAPERS
    }
    return Section(
        "The papers' figures and tables",
        "Each has the config that regenerates it, or the reason that it has none.",
        tables=tables,
    )


def _overview(rows: list[dict[str, str]]) -> Section:
    counts = collections.Counter(row["outcome"] for row in rows)
    return Section(
        "The papers' claims",
        f"Of {len(rows)} claims, {counts[REPRODUCED]} are reproduced, {counts[BORDERLINE]} are "
        f"borderline, {counts[DIFFERENT]} are different and {counts[NOT_RUN]} were not run. Each "
        "criterion names a column in one of its experiment's tables below. Where a paper gives "
        "only words, the bound is ours. With several seeds, “measured” holds each row's median.",
        tables={"Claims": rows},
    )
