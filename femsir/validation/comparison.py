"""What every check of a validation gives: gaps, each with what is allowed and a verdict."""

from typing import NamedTuple

AGREES = "agrees"
INCONCLUSIVE = "inconclusive"
TOO_FEW = "too few individuals"
DISAGREES = "disagrees"


class Comparison(NamedTuple):
    """One check of one observable, or of a pair, at one time. Gaps are observed less predicted."""

    check: str
    observables: tuple[str, ...]
    time: float
    gap: float
    gap_at_smaller: float | None
    allowed: float
    verdict: str

    @property
    def severity(self) -> float:
        """The gap as a multiple of what is allowed."""
        return abs(self.gap) / self.allowed


def decisive(check: str, name: str, time: float, gap: float, allowed: float) -> Comparison:
    """A comparison whose gap no finite population could explain."""
    verdict = AGREES if abs(gap) <= allowed else DISAGREES
    return Comparison(check, (name,), float(time), float(gap), None, float(allowed), verdict)
