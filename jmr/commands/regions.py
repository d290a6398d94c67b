"""The table of each scalar map in each labelled region."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from jmr import scan
from jmr.commands.outcome import Outcome
from jmr.errors import warn

_NO_QUANTITIES = ("mask", "segments", "contralateral", "response_voxels", "aif_voxels", "outliers")


def region_rows(outcome: Outcome, labels: np.ndarray) -> list[dict[str, Any]]:
    """A row for each label and map, in that order. With a map of outliers, each counts them."""
    fitted = outcome.maps["mask"] > 0
    if not labels[fitted].any():
        warn("No region lies within the fitted voxels. Check --regions and the mask.")
    rows = [
        {"label": region.label, "map": name} | asdict(region)
        for name, values in outcome.maps.items()
        if values.ndim == 3 and name not in _NO_QUANTITIES
        for region in scan.region_statistics(values, labels, outcome.defined.get(name, fitted))
    ]
    added = dict.fromkeys(name for cells in outcome.region_cells.values() for name in cells)
    rows = [
        row
        | {name: None for name in added if name not in row}
        | outcome.region_cells.get((row["label"], row["map"]), {})
        for row in rows
    ]
    if "outliers" in outcome.maps:
        counts = Counter(labels[outcome.maps["outliers"] > 0].tolist())
        rows = [row | {"outliers": counts[row["label"]]} for row in rows]
    return sorted(rows, key=lambda row: row["label"])
