"""A map's statistics within labelled regions."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int, Shaped


@dataclass(frozen=True)
class RegionStatistics:
    """Of one map in one region. What too few voxels leave undefined is None."""

    label: int
    voxels: int
    mean: float | None
    median: float | None
    deviation: float | None
    """The sample's standard deviation."""


def region_statistics(
    values: Shaped[np.ndarray, "x y z"],
    labels: Int[np.ndarray, "x y z"],
    defined: Bool[np.ndarray, "x y z"],
) -> list[RegionStatistics]:
    """For each label above zero, in rising order, over the voxels where the map is `defined`."""
    numbers = np.unique(labels[labels > 0])
    counted = defined & (labels > 0)
    order = np.argsort(labels[counted], kind="stable")
    starts = np.searchsorted(labels[counted][order], numbers[1:])
    groups = np.split(values[counted][order].astype(np.float64), starts)
    return [
        RegionStatistics(
            label=int(number),
            voxels=len(group),
            mean=float(group.mean()) if len(group) else None,
            median=float(np.median(group)) if len(group) else None,
            deviation=float(group.std(ddof=1)) if len(group) > 1 else None,
        )
        for number, group in zip(numbers, groups, strict=False)
    ]
