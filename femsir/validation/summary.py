"""A validation in words."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from femsir.validation.allowances import MOST_MESH_ERROR
from femsir.validation.comparison import AGREES, DISAGREES, TOO_FEW, Comparison
from femsir.validation.gaps import RUNS_FOR_SHAPE
from femsir.validation.sizing import LEAST_FIRST_CASES

if TYPE_CHECKING:
    from femsir.validation.result import Validation

# A lag of the mean that hardly shows, in standard deviations.
_SLIGHT_LAG = 0.25

_MOST_NAMED = 4

_QUANTITIES = {"district": "head count", "large-N mean": "mean in a very large population"}


def summary_of(validation: "Validation") -> str:
    verdict = _disagreement(validation) if validation.verdict == DISAGREES else _verdict(validation)
    return " ".join([*verdict, *_evidence(validation), *_advice(validation)])


class Row(NamedTuple):
    """All the comparisons of one check. `worst` is the largest gap as a multiple of what is allowed."""

    check: str
    made: int
    failed: int
    worst: float
    where: str


def overview(comparisons: Sequence[Comparison]) -> Iterator[Row]:
    """A row for each check."""
    for check in dict.fromkeys(comparison.check for comparison in comparisons):
        made = [comparison for comparison in comparisons if comparison.check == check]
        failed = sum(comparison.verdict != AGREES for comparison in made)
        worst = _worst(made)
        yield Row(check, len(made), failed, worst.severity, _where(worst))


def _disagreement(validation: "Validation") -> Iterator[str]:
    failed = [comparison for comparison in validation.comparisons if comparison.verdict == DISAGREES]
    worst = _worst(failed)
    yield (
        f"The views disagree in {len(failed)} of {len(validation.comparisons)} comparisons. The worst is the "
        f"{_QUANTITIES.get(worst.check, worst.check)} of {_where(worst)}, which is out by {worst.gap:.2g} "
        f"where {worst.allowed:.2g} is allowed."
    )
    if any(comparison.check == "district" for comparison in failed):
        yield "The limit does not start with the people that the model gives each district, whatever the population."


def _verdict(validation: "Validation") -> Iterator[str]:
    open_gaps = sum(comparison.verdict != AGREES for comparison in validation.comparisons)
    # A gap that is still open, or that is put down to the mesh, is a finding too.
    nothing_found = not open_gaps and not validation.coarse
    if validation.verdict == TOO_FEW:
        yield (
            f"{_the_few(validation)} too few for the Gaussian approximation of "
            f"{_some_of(validation)}: use particle runs there, not the error bars."
        )
        if nothing_found:
            yield "No disagreement was found."
    elif validation.verdict == AGREES:
        yield f"The views agree in all {len(validation.comparisons)} comparisons."
    elif nothing_found:
        yield "No disagreement was found, but the evidence is too thin to confirm the theorems."
    else:
        yield "The evidence is too thin to confirm the theorems."

    gaps = "one comparison" if open_gaps == 1 else f"{open_gaps} comparisons"
    if validation.simulated < validation.least_population:
        if open_gaps:
            yield f"In {gaps} the runs differ from the prediction, as they may in so small a population."
        scaled = ", with the seeds scaled up alike" if validation.model.compiled.start.seeds else ""
        yield (
            "To hold the runs against the theorems would take about "
            f"{validation.least_population:,} individuals{scaled}, "
            f"and {validation.simulated:,} were simulated."
        )
    elif open_gaps:
        yield (
            f"In {gaps} the gap has not yet closed, but the runs are still changing with the population: "
            f"simulate more than {validation.simulated:,} individuals to tell."
        )


def _some_of(validation: "Validation") -> str:
    """The observables that are too few; a full list would suggest that those which were not compared are sound."""
    compared = {name for comparison in validation.comparisons for name in comparison.observables}
    if len(validation.too_few) <= _MOST_NAMED and compared >= set(validation.model.observables):
        return _listed(validation.too_few)
    return f"observables such as {_listed(validation.too_few[:_MOST_NAMED])}"


def _the_few(validation: "Validation") -> str:
    """A seed stays as it is in a larger population, so where it is small it is what is lacking."""
    seeds = validation.model.with_population(validation.population).compiled.start.seeds
    seeded = validation.population * sum(seed.share for seed in seeds)
    if not 0 < seeded < LEAST_FIRST_CASES:
        return f"{validation.population:,} individuals are"
    cases = "One first case" if round(seeded, 6) == 1 else f"{seeded:.3g} first cases"
    return f"{cases} among {validation.population:,} individuals {'is' if round(seeded, 6) == 1 else 'are'}"


def _evidence(validation: "Validation") -> Iterator[str]:
    batches = _listed([f"{runs:,} of {population:,}" for population, runs in validation.runs.items()])
    against = "" if validation.engine == "free" else ", held against the order-1 solution"
    yield f"The runs were {batches} individuals, in the {validation.engine} engine{against}."

    large = [comparison for comparison in validation.comparisons if comparison.check == "large-N mean"]
    if large and all(comparison.verdict == AGREES for comparison in large):
        yield "In a far larger population, with the first cases scaled up alike, the leap engine follows the limit."

    caught = validation.sensitivity
    if caught and validation.passed and validation.simulated >= validation.least_population:
        spread = f", and in a spread about {caught['spread']:.0%}" if caught.get("spread", 1) < 1 else ""
        yield f"The smallest error that they could detect in a mean is about {caught['mean']:.1%} of its peak{spread}."
    if validation.runs[validation.simulated] < RUNS_FOR_SHAPE:
        yield f"Correlations and normality need {RUNS_FOR_SHAPE} runs, and a real test of the spreads about 200."
    if not validation.passed:
        yield f"A correct model is judged so less than {100 * validation.false_alarm:g}% of the time."


def _advice(validation: "Validation") -> Iterator[str]:
    if validation.lag is not None:
        enough = float(f"{validation.population * (validation.lag / _SLIGHT_LAG) ** 2:.1g}")
        remedy = (
            f"; about {enough:,.0f} would bring that to {_SLIGHT_LAG}" if validation.lag > 1.5 * _SLIGHT_LAG else ""
        )
        yield (
            f"With {validation.population:,} individuals a mean strays from the limit by up to "
            f"{validation.lag:.2g} standard deviations{remedy}."
        )
    if validation.coarse and validation.passed:
        yield "The mesh's own error shows in the gaps, and was allowed for: use more cells."
    elif validation.coarse:
        yield (
            f"The likely cause is the mesh, whose own error is forgiven only up to {MOST_MESH_ERROR:.0%} of an "
            "observable's peak: use more cells."
        )


def _worst(comparisons: Sequence[Comparison]) -> Comparison:
    return max(comparisons, key=lambda comparison: comparison.severity)


def _where(comparison: Comparison) -> str:
    return f"{_listed(comparison.observables)} at t = {comparison.time:g}"


def _listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
