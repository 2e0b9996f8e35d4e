"""A validation in words."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from femsir.validation.gaps import RUNS_FOR_SHAPE
from femsir.validation.judgement import AGREES, DISAGREES, TOO_FEW, Comparison

if TYPE_CHECKING:
    from femsir.validation.result import Validation

# A lag of the mean that hardly shows, in standard deviations.
_SLIGHT = 0.25


def summary_of(validation: "Validation") -> str:
    return " ".join([*_verdict(validation), *_evidence(validation), *_advice(validation)])


def severity(comparison: Comparison) -> float:
    """The gap as a multiple of what is allowed."""
    return abs(comparison.gap) / comparison.allowed


class Row(NamedTuple):
    """All the comparisons of one check. `worst` is the largest gap as a multiple of what is allowed."""

    check: str
    made: int
    failed: int
    worst: float
    where: str


def overview(comparisons: Sequence[Comparison]) -> Iterator[Row]:
    for check in dict.fromkeys(comparison.check for comparison in comparisons):
        made = [comparison for comparison in comparisons if comparison.check == check]
        worst, failed = max(made, key=severity), sum(comparison.verdict != AGREES for comparison in made)
        yield Row(check, len(made), failed, severity(worst), f"{_listed(worst.observables)} at t = {worst.time:g}")


def _verdict(validation: "Validation") -> Iterator[str]:
    failed = [comparison for comparison in validation.comparisons if comparison.verdict != AGREES]
    if validation.verdict == DISAGREES:
        failed = [comparison for comparison in failed if comparison.verdict == DISAGREES]
        worst = max(failed, key=severity)
        yield (
            f"The views disagree in {len(failed)} of {len(validation.comparisons)} comparisons. The worst is the "
            f"{worst.check} of {_listed(worst.observables)} at t = {worst.time:g}, which is out by {worst.gap:.2g} "
            f"where {worst.allowed:.2g} is allowed."
        )
        return
    if validation.verdict == TOO_FEW:
        yield (
            f"{validation.population:,} individuals are too few for the Gaussian approximation of "
            f"{_listed(validation.too_few)}: use particle runs there, not the error bars. No disagreement was found."
        )
    elif validation.verdict == AGREES:
        yield f"The views agree in all {len(validation.comparisons)} comparisons."
    else:
        yield "No disagreement was found, but the evidence is too thin to confirm the theorems."
    if validation.simulated < validation.least_population:
        yield (
            f"To hold the runs against the theorems would take about {validation.least_population:,} individuals, "
            f"and {validation.simulated:,} were simulated."
        )
    elif failed:
        yield (
            f"In {len(failed)} comparison{'s' * (len(failed) > 1)} the gap has not yet closed, but the runs are still "
            f"changing with the population: simulate more than {validation.simulated:,} individuals to tell."
        )


def _evidence(validation: "Validation") -> Iterator[str]:
    made = _listed([f"{count:,} of {size:,}" for size, count in validation.runs.items()])
    against = ", held against the order-1 solution" * (validation.engine == "mesh")
    yield f"The runs were {made} individuals, in the {validation.engine} engine{against}."
    count, found = validation.runs[validation.simulated], validation.sensitivity
    if found and validation.passed and validation.simulated >= validation.least_population:
        spread = f", or of {found['spread']:.0%} in a spread" if found.get("spread", 1) < 1 else ""
        yield f"They would typically show an error in a mean of {found['mean']:.1%} of its peak{spread}."
    if count < RUNS_FOR_SHAPE:
        yield f"Correlations and normality need {RUNS_FOR_SHAPE} runs, and a real test of the spreads about 200."
    if not validation.passed:
        yield f"A correct model is judged so less than {100 * validation.false_alarm:g}% of the time."


def _advice(validation: "Validation") -> Iterator[str]:
    if validation.lag is not None:
        enough = float(f"{validation.population * (validation.lag / _SLIGHT) ** 2:.1g}")
        more = f"; about {enough:,.0f} would bring that to {_SLIGHT}" * (validation.lag > 1.5 * _SLIGHT)
        yield (
            f"With {validation.population:,} individuals a mean strays from the limit by up to "
            f"{validation.lag:.2g} standard deviations{more}."
        )
    if validation.coarse:
        yield "The mesh's own error shows in the gaps, and was allowed for: use more cells."


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
