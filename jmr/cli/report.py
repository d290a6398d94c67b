"""A run's report: its verdict, the command's own sections, and those that every command has."""

from typing import Any

import numpy as np

from jmr.commands.masks import ChosenMask, mask_section
from jmr.commands.outcome import Outcome
from jmr.plot import Layer, direction_colours
from jmr.plot.curves import convergence_drawing
from jmr.plot.maps import DIRECTION_KEY
from jmr.plot.report import Section, render_report
from jmr.plot.viewer import packed_maps

_MOST_REGION_ROWS = 200


def report_page(
    outcome: Outcome,
    record: dict[str, Any],
    mask: ChosenMask | None,
    regions: list[dict[str, Any]],
) -> str:
    """`record` is the run's run.json."""
    sections = [Section("Summary", facts=outcome.summary)] if outcome.summary else []
    sections += outcome.sections
    sections += _slice_viewer(outcome)
    if regions:
        shown = {"From regions.tsv": regions[:_MOST_REGION_ROWS]}
        sections.append(Section("Regions", tables=shown))
    if mask is not None and outcome.grid is not None:
        sections.append(mask_section(mask, outcome.grid))
    if outcome.checks:
        rows = [
            {
                "check": check.name,
                "result": "passed" if check.passed else "failed",
                "finding": check.message,
            }
            for check in outcome.checks
        ]
        sections.append(Section("Checks", tables={"The result against its data": rows}))
    if (fit := outcome.convergence) is not None and fit.history:
        text = f"The fit {fit.status} after {fit.iterations} iterations."
        figure = convergence_drawing(fit.history, outcome.monitored)
        sections.append(Section("Convergence", text, figure))
    provenance = {
        "command": record["command_line"],
        "device": record["device"],
        "versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    sections += [Section("Methods", outcome.methods), Section("Provenance", facts=provenance)]
    doubts = [check.message for check in outcome.checks if not check.passed]
    return render_report(
        outcome.title,
        sections,
        subtitle=next(iter(record["inputs"]), ""),
        verdict=record["verdict"] if outcome.checks else "",
        doubts=doubts,
        warnings=[note for note in record["warnings"] if note not in doubts],
    )


def _slice_viewer(outcome: Outcome) -> list[Section]:
    """Every map of one value or one colour for each voxel, and the main peaks' directions."""
    maps = outcome.maps
    if outcome.grid is None or "mask" not in maps:
        return []
    if not np.any(mask := np.any([maps["mask"], *outcome.defined.values()], axis=0)):
        return []
    layers = [
        Layer(values, name) for name, values in maps.items() if values.ndim == 3 and name != "mask"
    ]
    colours = {name: maps[name] for name in ("direction_rgb", "colour_FA") if name in maps}
    if "peaks" in maps:
        colours["main peak"] = direction_colours(maps["peaks"][..., :3])
    layers += [
        Layer(values, f"{name}: {DIRECTION_KEY}", (0, 1)) for name, values in colours.items()
    ]
    if not layers:
        return []
    text = "Choose a map, then move the sliders or click into a picture."
    return [
        Section(
            "All slices",
            text,
            viewer=packed_maps(layers, np.asarray(mask) > 0, outcome.grid.affine),
        )
    ]
