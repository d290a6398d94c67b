"""What any fit needs of a scan: masks, noise, checks and regions."""

from typing import TYPE_CHECKING

from jmr.lazy import lazy_names

if TYPE_CHECKING:
    from jmr.scan.brain import brain_if_in_a_head, find_brain
    from jmr.scan.checks import Check, verdict
    from jmr.scan.regions import RegionStatistics, region_statistics
    from jmr.scan.registration.poses import Motion
    from jmr.scan.registration.realignment import undo_motion
    from jmr.scan.registration.search import find_motion
    from jmr.scan.screening.expectation import Expectation, Family
    from jmr.scan.screening.screen import Screening, screen
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "Check",
    "Expectation",
    "Family",
    "Motion",
    "RegionStatistics",
    "Screening",
    "brain_if_in_a_head",
    "find_brain",
    "find_motion",
    "region_statistics",
    "screen",
    "undo_motion",
    "verdict",
]
