"""A screening in words: what was left out, and what makes the result doubtful."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from jmr.scan.checks import Check
from jmr.scan.screening.faults import Fault
from jmr.scan.screening.screen import Screening

_MOST_LISTED = 8
_BLANK = 0.1
"""Of the expected signal."""


@dataclass(frozen=True)
class Wording:
    """What a command calls its volumes, and how its user mends them."""

    singular: str
    plural: str
    numbers: Int[np.ndarray, " volume"]
    """As the command's flags count them."""
    if_moved: str
    """The remedy for motion."""
    if_spoiled: str
    """The remedy for any other fault that is not mended."""
    of_bad_slices: str = "Predictions stand in for bad slices"

    def named(self, volumes: Bool[np.ndarray, " volume"]) -> str:
        """Such as "volume 3", or "echoes 2 and 5 to 9"."""
        noun = self.singular if volumes.sum() == 1 else self.plural
        return f"{noun} {listed(self.numbers[volumes])}"


def listed(numbers: np.ndarray) -> str:
    """Rising whole numbers, with three or more in a row as a range."""
    parts = []
    for row in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
        parts += [f"{row[0]} to {row[-1]}"] if len(row) > 2 else list(map(str, row))
    if len(parts) > _MOST_LISTED:
        parts[_MOST_LISTED:] = ["others"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def described(fault: Fault, wording: Wording) -> str:
    named, one = wording.named(fault.volumes), wording.singular
    match fault.kind:
        case "copy":
            return f"In {named}, every value repeats another {one}'s."
        case "unsettled":
            return (
                f"There is no steady state yet in {named}: the signal starts {fault.size:.0%} high."
            )
        case "noise":
            return f"The scan ends with noise alone, in {named}."
        case "gain" if fault.size < _BLANK:
            return f"There is next to no signal in {named}."
        case "gain":
            return (
                f"The gain differs in {named}: the signal is {fault.size:.3g} times the expected."
            )
        case "motion":
            return f"The subject moved: in {named} it lies about {fault.size:.1f} voxels away."
        case "drift":
            return f"The subject moved steadily, by about {fault.size:.1f} voxels in all."
        case "fading":
            return f"The gain drifts by {fault.size:+.0%} from the first {one} to the last."
        case "scatter":
            return f"The misfit of {named} is {fault.size:.1f} times the typical one."
        case "slices":
            return f"Slices have dropped out or are striped in {named}."
        case "shaking":
            return f"The subject moved by about {fault.size:.1f} voxels from {one} to {one}."
        case "flicker":
            return f"The gain differs by about {fault.size:.0%} from {one} to {one}."


def mends(screening: Screening, wording: Wording) -> str:
    """What was left out, and why. It is empty if nothing was."""
    sentences = [described(fault, wording) for fault in screening.reasons[:_MOST_LISTED]]
    if screening.left_out.any():
        sentences.append(f"The fit leaves out {wording.named(screening.left_out)}.")
    if screening.bad_slices.any():
        sentences.append(f"{wording.of_bad_slices}: {_slices(screening, wording)}.")
    return " ".join(sentences)


def _slices(screening: Screening, wording: Wording) -> str:
    volumes, parts = np.flatnonzero(screening.bad_slices.any(axis=0)), []
    for volume in volumes[:_MOST_LISTED]:
        own = np.flatnonzero(screening.bad_slices[:, volume])
        parts.append(f"{listed(own)} of {wording.singular} {wording.numbers[volume]}")
    return "; ".join(parts) + "; and others" * (len(volumes) > _MOST_LISTED)


def misfit_check(screening: Screening, wording: Wording, is_mended: bool) -> Check:
    """It fails for a fault that is not mended. Its value is the worst volume's misfit."""
    worst = float(np.nan_to_num(screening.volume_misfit).max()) or None
    if screening.is_clean:
        finding = f"No {wording.singular} and no slice stands out when the others predict it."
        return Check.of("misfit", True, worst, finding, "")
    if screening.unmended is None and is_mended:
        advice = f"What remains cannot make up for that. {wording.if_spoiled}"
        return Check.of(
            "misfit", screening.enough_remains, worst, mends(screening, wording), advice
        )
    faults = [*filter(None, [screening.unmended]), *screening.reasons]
    if screening.bad_slices.any() and all(fault.kind != "slices" for fault in faults):
        faults.append(Fault("slices", screening.bad_slices.sum(axis=0) > 0))
    finding = " ".join(described(fault, wording) for fault in faults[:_MOST_LISTED])
    if screening.unmended is None:
        advice = "Without --keep-all, that would be left out."
    elif faults[0].is_motion:
        advice = wording.if_moved
    else:
        advice = f"The other {wording.plural} cannot make up for that. {wording.if_spoiled}"
    return Check.of("misfit", False, worst, finding, advice)
