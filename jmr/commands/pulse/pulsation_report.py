"""The report's sections on what repeats: pulsatility, delays, the heart rate, and the halves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jmr import io, plot, pulse
from jmr.plot.curves import agreement_drawing, band_drawing
from jmr.plot.maps import paired_projection_drawing
from jmr.plot.report import Section
from jmr.pulse.heart.rate import WINDOW_S

_TOP_QUANTILE = 0.995  # of the voxels that pulsate; a few at the base of the skull read far higher


def known(value: Any) -> Any:
    """None for NaN, which tables and run.json show as missing."""
    return None if isinstance(value, float) and math.isnan(value) else value


def pulsation_section(fit: pulse.GatedFit, grid: io.Grid) -> Section:
    assert fit.pulsatility_percent is not None
    shown = fit.pulsatility_percent * (fit.delay_ms != 0)
    top = float(np.quantile(shown[shown > 0], _TOP_QUANTILE)) if shown.any() else 1.0
    delays_ms = fit.delay_ms[fit.delay_ms != 0]
    beat_ms = 60_000 / fit.beats_per_minute
    middle_ms = float(delays_ms.min() + delays_ms.max()) / 2 if delays_ms.size else 0.0
    limits_ms = (middle_ms - beat_ms / 2, middle_ms + beat_ms / 2)
    figure = paired_projection_drawing(
        plot.Layer(shown, "pulsatility (% of the mean)", (0, top), "magma"),
        plot.Layer(fit.delay_ms * (shown > 0), "delay (ms)", limits_ms, "hsv"),
        grid.affine,
    )
    text = (
        "Along each line of sight, the voxel that pulsates most, and its delay. The delay's "
        "colours span one beat. A voxel that darkens with the pulse reads half a beat late."
    )
    return Section("Pulsation", text, figure)


def regions_section(regions: Sequence[pulse.RegionPulsation], kind: str) -> Section:
    """`kind` is what the labels number."""
    rows = [
        {
            kind: region.label,
            "voxels that are not dark": region.pulsatility_percent.voxels,
            "pulsatility (%)": _with_interval(region.pulsatility_percent, 2),
            "voxels that pulsate": region.delay_ms.voxels,
            "delay (ms)": _with_interval(region.delay_ms, 0),
            "darkening (%)": None
            if not region.delay_ms.voxels
            else round(region.darkening_percent),
        }
        for region in regions
    ]
    text = (
        "The pulsatility is the mean over all voxels that are not dark. The delay is the circular "
        "mean over those that pulsate, in which the ones that darken count half a beat earlier."
    )
    tables = {"Means with their 95 % intervals": rows}
    return Section(f"Pulsatility and delay of each {kind}", text, tables=tables)


def _with_interval(own: pulse.RegionMean, digits: int) -> str | None:
    if not own.voxels:
        return None
    return f"{own.mean:z.{digits}f} ({own.lowest:z.{digits}f} to {own.highest:z.{digits}f})"


def rate_section(rate: pulse.HeartRate, skipped_s: float) -> Section:
    text = f"The mean rate within {WINDOW_S:g} s, in a band that is its 95 % interval."
    if not math.isnan(rate.variability_bpm):
        lowest_bpm, highest_bpm = rate.variability_interval_bpm
        text += (
            f" Its standard deviation, net of that error, is {rate.variability_bpm:.2f} a minute "
            f"({lowest_bpm:.2f} to {highest_bpm:.2f})."
        )
    course = (rate.times_s + skipped_s, rate.rate_bpm, rate.error_bpm)
    return Section("Heart rate", text, band_drawing(*course, "time (s)", "beats a minute"))


def halves_summary(halves: pulse.Halves, rate: pulse.HeartRate) -> dict[str, float]:
    return {
        "halves_concordance": halves.concordance,
        "halves_pulsatility_correlation": halves.pulsatility_correlation,
        "halves_pulsatility_change_percent": halves.pulsatility_change_percent,
        "halves_delay_difference_ms": halves.delay_difference_ms,
        "first_half_rate_bpm": rate.halves_bpm[0],
        "second_half_rate_bpm": rate.halves_bpm[1],
    }


def halves_section(halves: pulse.Halves, rate: pulse.HeartRate, skipped_s: float) -> Section:
    text = (
        f"The frames before and after {halves.second_start_s + skipped_s:.0f} s were fitted "
        "alone, with the same heartbeat. Each dot is a voxel that pulsates in one half, whatever "
        "the other shows. The verdict rests on the concordance of amplitude and delay, which is 1 "
        "if they repeat. The difference of the delays is a voxel's median one."
    )
    pairs = {"pulsatility (%)": halves.pulsatility_percent, "delay (ms)": halves.delay_ms}
    facts = {
        name.removeprefix("halves_"): known(value)
        for name, value in halves_summary(halves, rate).items()
    }
    figure = agreement_drawing(pairs, "first half", "second half")
    return Section("The two halves of the run", text, figure, facts)
