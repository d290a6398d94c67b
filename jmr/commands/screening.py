"""Before a fit: test the values of a scan, and leave out what is spoiled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jmr import io, scan
from jmr.commands.declaration import ScanOptions
from jmr.commands.outcome import Outcome
from jmr.errors import warn
from jmr.io.images.volumes import data_on_grid
from jmr.plot.misfit import misfit_drawing
from jmr.plot.report import Section
from jmr.scan.screening.findings import Wording, mends, misfit_check
from jmr.scan.values import value_checks

SCREENING = "Looking for spoiled volumes"
"""The name of this stage of a run."""
_ORDINARY_SHARE = 0.002
"""Of all slices. Most scans lose as few, so those are listed in the report without a warning."""


@dataclass(frozen=True)
class Screened:
    """A scan with its screening, whose slices are numbered as in the file."""

    image: io.Image
    screening: scan.Screening
    wording: Wording
    value_checks: tuple[scan.Check, ...]
    may_mend: bool
    order_checks: tuple[scan.Check, ...] = ()
    """Of the table that describes the volumes. A wrong one makes sound volumes look spoiled."""

    @property
    def is_in_order(self) -> bool:
        return all(check.passed for check in self.order_checks)

    @property
    def is_mended(self) -> bool:
        return self.may_mend and self.screening.unmended is None and self.is_in_order

    @property
    def left_out(self) -> Bool[np.ndarray, " volume"]:
        return self.screening.left_out & self.is_mended

    def usable(self, slice_axis: int) -> Bool[np.ndarray, "slice volume"]:
        """For a fit that needs no stand-ins. Bad slices across another axis cost their volume."""
        bad = self.screening.bad_slices & self.is_mended
        if self.image.grid.stored is not None or slice_axis != self.screening.slice_axis:
            bad = np.tile(bad.any(axis=0), (self.image.grid.shape[slice_axis], 1))
        return ~(bad | self.left_out)

    def series(self) -> np.ndarray:
        """All volumes, with predictions in place of bad slices and of those `left_out`."""
        if not self.is_mended or self.screening.is_clean:
            return self.image.data
        stored = _as_stored(self.image)
        mended = replace(stored, data=self.screening.mended(stored.data))
        return data_on_grid(mended, self.image.grid)

    def announce(self) -> None:
        is_notable = self.left_out.any() or self.screening.bad_slices.mean() > _ORDINARY_SHARE
        if self.is_mended and is_notable and self.screening.enough_remains:
            warn(mends(self.screening, self.wording))

    @property
    def checks(self) -> tuple[scan.Check, ...]:
        checks, fault = self.order_checks, self.screening.unmended
        # Volumes in the wrong order look as if they flickered.
        if self.is_in_order or (fault is not None and fault.kind != "flicker"):
            checks += (misfit_check(self.screening, self.wording, self.is_mended),)
        return self.value_checks + checks

    def added_to(self, outcome: Outcome) -> Outcome:
        """A fault of the scan stands before the failed checks of the fit, which it may explain."""
        return replace(
            outcome,
            checks=(*self.checks, *outcome.checks),
            summary=outcome.summary | self._summary(),
            sections=outcome.sections + self._sections(self.checks[-1].message),
        )

    def _summary(self) -> dict[str, Any]:
        found = self.screening
        worst = np.nan_to_num(np.vstack([found.misfit, found.volume_misfit])).max()
        return {
            "misfit": float(worst) or None,
            "bad_volumes": int(found.left_out.sum()),
            "bad_slices": int(found.bad_slices.sum()),
        }

    def _sections(self, finding: str) -> list[Section]:
        found, one = self.screening, self.wording.singular
        if np.isnan(found.volume_misfit).all():
            return []
        text = (
            f"Each {one} was predicted from the others. The picture shows by how much each slice "
            f"misses that prediction, as a multiple of what is typical. Grey was not judged, and "
            f"red marks what was found bad. {finding}"
        )
        figure = misfit_drawing(
            found.misfit,
            found.volume_misfit,
            found.bad_slices,
            found.left_out,
            self.wording.numbers,
            one,
        )
        return [Section(f"Misfit by slice and {one}", text, figure)]


def screened(
    image: io.Image,
    mask: Bool[np.ndarray, "x y z"],
    expectation: scan.Expectation,
    wording: Wording,
    options: ScanOptions,
    checks: tuple[scan.Check, ...] | None = None,
) -> Screened:
    """`checks` are those of the values. By default, they test the series for magnitudes."""
    stored = _as_stored(image)
    header = stored.grid.header
    stated_axis = None if header is None else header.get_dim_info()[2]
    screening = scan.screen(
        stored.data,
        _as_stored(replace(image, data=mask)).data,
        expectation,
        voxel_size_mm=stored.grid.voxel_size_mm,
        slice_axis=2 if stated_axis is None else stated_axis,
    )
    checks = value_checks(image.data, mask) if checks is None else checks
    return Screened(image, screening, wording, checks, may_mend=not options.keep_all)


def _as_stored(image: io.Image) -> io.Image:
    """With its axes in the file's order."""
    if (grid := image.grid.stored) is None:
        return image
    placed = replace(image, grid=replace(image.grid, placed=True))
    return io.Image(image.path, data_on_grid(placed, grid), replace(grid, placed=True))
