"""Whether to trust a result: tests of a fit against its data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from jmr.errors import warn
from jmr.numerics import Convergence

_CONVERGED = "converged"


@dataclass(frozen=True)
class Check:
    """One comparison of a result with its data."""

    name: str
    passed: bool
    value: float | None
    """The number that was tested, which the message explains."""
    message: str
    """What was found and, if the check failed, its likely cause and the remedy."""

    @staticmethod
    def of(name: str, passed: object, value: float | None, finding: str, advice: str) -> "Check":
        """The `advice` follows the `finding` only if the check failed."""
        number = float(value) if value is not None and math.isfinite(value) else None
        return Check(name, bool(passed), number, finding if passed else f"{finding} {advice}")


@dataclass(frozen=True, kw_only=True)
class Checked:
    """A result with its checks."""

    checks: tuple[Check, ...] = ()

    @property
    def doubtful(self) -> bool:
        return verdict(self.checks) == "doubtful"


@dataclass(frozen=True, kw_only=True)
class CheckedFit(Convergence, Checked):
    """A fit's course, and its checks."""


def verdict(checks: Iterable[Check]) -> Literal["good", "doubtful"]:
    return "good" if all(check.passed for check in checks) else "doubtful"


def convergence_checks(fit: Convergence, advice: str) -> tuple[Check, ...]:
    """Whether the stopping test held. A formula has none, and gets no such check."""
    if fit.converged and not fit.history:
        return ()
    course = f"{fit.status} after {fit.iterations} iterations."
    finding = f"The fit {course}" if fit.converged else f"The fit did not converge: it {course}"
    return (Check.of(_CONVERGED, fit.converged, fit.iterations, finding, advice),)


def announced(*checks: Check) -> tuple[Check, ...]:
    """The checks, after a warning for each that failed.

    A caller in Python who limits the iterations reads `status`, so that gets no warning.
    """
    for check in checks:
        if not check.passed and check.name != _CONVERGED:
            warn(check.message)
    return checks
