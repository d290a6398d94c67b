"""One page for all the results in a folder, which opens with the papers' claims."""

import collections
import json
from pathlib import Path

from experiments.claims import DIFFERENT, NOT_RUN, REPRODUCED
from experiments.configs import FOLDERS, Experiment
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
    sections = []
    for record_path in (
        p for paper in FOLDERS for p in sorted(output.glob(f"{paper}/[!.]*/{RECORD}"))
    ):
        folder, record = record_path.parent, json.loads(record_path.read_text(encoding="utf-8"))
        name = folder.relative_to(output).as_posix()
        if "claims" in record:  # the first release stored none
            claims[name] = record["claims"]
        sections.append(
            Section(
                f"{name}: {record['title']}",
                record["about"],
                tables=json.loads((folder / "numbers.json").read_text(encoding="utf-8")),
                images={figure: f"{name}/{figure}.png" for figure in record["figures"]},
            )
        )
    rows = [{"experiment": name} | row for name, own in claims.items() for row in own]
    page, subtitle = output / "index.html", "Columns marked “paper” hold the published figures."
    output.mkdir(parents=True, exist_ok=True)
    write_atomically(
        page, render_report("Experiments", [_overview(rows), *sections], subtitle=subtitle)
    )
    write_atomically(output / "claims.json", json.dumps(rows, indent=2, ensure_ascii=False) + "\n")
    return page


def _overview(rows: list[dict[str, str]]) -> Section:
    counts = collections.Counter(row["outcome"] for row in rows)
    return Section(
        "The papers' claims",
        f"Of {len(rows)} claims, {counts[REPRODUCED]} are reproduced, {counts[DIFFERENT]} are "
        f"different and {counts[NOT_RUN]} were not run. Each criterion names a column in one of "
        "its experiment's tables below. Where a paper gives only words, the bound is ours.",
        tables={"Claims": rows},
    )
