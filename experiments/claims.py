"""What a paper claims, and the outcome of testing it."""

from collections.abc import Sequence
from dataclasses import dataclass

from experiments.criteria import Criterion, Measurement, Tables

REPRODUCED, BORDERLINE, DIFFERENT, NOT_RUN = "reproduced", "borderline", "different", "not run"


@dataclass(frozen=True, kw_only=True)
class Claim(Criterion):
    paper: str
    """What the paper says."""
    why_different: str = ""
    """The cause, if the claim is known not to hold here."""
    evidence: tuple[Criterion, ...] = ()
    """What must hold if that is the cause."""
    borderline: str = ""
    """Why the outcome is borderline with any seeds, such as two sets that disagreed."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if {type(self.paper), type(self.why_different), type(self.borderline)} != {str}:
            raise TypeError("'paper', 'why_different' and 'borderline' must be text")

    def judged(self, tables: Tables | Sequence[Tables], changes: str = "") -> dict[str, str]:
        """A row of the gallery, from the tables of one seed or of each.

        `changes` names the parameters that are not the config's.
        """
        by_seed = [tables] if isinstance(tables, dict) else tables
        try:
            found = self.measured(by_seed)
        except LookupError as error:
            return self.not_run(str(error))
        outcome, reasons = REPRODUCED if found.holds else DIFFERENT, []
        if found.could_flip or (self.borderline and not changes):
            outcome, side = BORDERLINE, "meets" if found.holds else "misses"
            reasons += [f"The median {side} the bound, but that of other seeds may not."]
        if changes:
            reasons += [f"It was run with {changes}."]
        elif outcome != REPRODUCED:
            unknown = "No cause is known." * (outcome == DIFFERENT)
            reasons += [self.borderline, self.why_different or unknown]
            reasons += [_evidence(criterion, by_seed) for criterion in self.evidence]
        return self._row(outcome, found, " ".join(reasons))

    def not_run(self, reason: str) -> dict[str, str]:
        return self._row(NOT_RUN, None, reason)

    def _row(self, outcome: str, found: Measurement | None, reason: str) -> dict[str, str]:
        return {
            "the paper's claim": " ".join(self.paper.split()),
            "criterion": self.criterion,
            "measured": found.medians if found else "",
            "range": found.spread if found else "",
            "outcome": outcome,
            "reason": " ".join(reason.split()),
        }


def _evidence(criterion: Criterion, by_seed: Sequence[Tables]) -> str:
    try:
        found = criterion.measured(by_seed)
    except LookupError as error:
        return f"The evidence is MISSING: {error}"
    verdict = "Evidence" if found.holds else "This evidence FAILS"
    return f"{verdict}, in {criterion.table}: {criterion.criterion} It is {found.medians}."
