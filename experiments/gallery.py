"""One page for all the results in a folder."""

import json
from pathlib import Path

from experiments.configs import PAPERS
from jmr.io.storage.results import RECORD
from jmr.plot.report import Section, render_report


def write_gallery(output: Path) -> Path:
    sections = []
    for record_path in (
        p for paper in PAPERS for p in sorted(output.glob(f"{paper}/[!.]*/{RECORD}"))
    ):
        folder, record = record_path.parent, json.loads(record_path.read_text())
        name = folder.relative_to(output).as_posix()
        sections.append(
            Section(
                f"{name}: {record['title']}",
                record["about"],
                tables=json.loads((folder / "numbers.json").read_text(encoding="utf-8")),
                images={figure: f"{name}/{figure}.png" for figure in record["figures"]},
            )
        )
    page = output / "index.html"
    output.mkdir(parents=True, exist_ok=True)
    subtitle = "Columns marked “paper” hold the published figures."
    page.write_text(render_report("Experiments", sections, subtitle=subtitle), encoding="utf-8")
    return page
