"""Where the Gaussian band can be trusted, told from the limit and the band itself, with no runs.

The central limit theorem holds as N grows with all shares fixed. At a given N it fails in these ways:

- *Few individuals.* A band that is wide against the number that it counts cannot be Gaussian.
- *A bottleneck.* While cases are few, chance decides how many there will be, and that is then amplified and never
  averaged out, however large N is. The outbreak may also die out, which no Gaussian law describes.
- *A thin front.* Far from the first cases, a few forerunners decide when the outbreak arrives.
- *A shift in time.* A smaller fluctuation of the early cases delays the whole curve. The band takes that to first
  order, which fails where the curve turns.
- *Few neighbours.* An individual who meets only a handful of others does not see the limit's densities.
- *Noise that is left out*: random rates, and the jumps of a rate that tests the state.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import CubicSpline

from femsir.arrays import Array
from femsir.compiled.cases import case_rows, counts_people_on_a_node
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.kernels import RadialKernel
from femsir.compiled.observables import by_interval
from femsir.errors import collected_warnings
from femsir.limit.result import Limit, solve

if TYPE_CHECKING:
    from femsir.fluctuations.result import Fluctuations

# The largest standard deviation of an observable, as a part of the number that it counts.
_WIDEST_BAND = 0.25
_WIDEST_RISE = 0.3
# A bottleneck is a time with fewer cases than this, or with a relative spread of them above this, before they grow.
_FEWEST_CASES = 15
_WIDEST_SPREAD_OF_CASES = 0.35
_GROWTH = 1.5
# The most variance that the terms which the band leaves out may have, as a part of its own.
_MOST_OMITTED_VARIANCE = 0.3
_FEWEST_NEIGHBOURS = 50
# Below this, √N times a standard deviation is round-off.
_ROUND_OFF = 1e-5

# With fewer cases than this before they grow, a bottleneck may hide between the outputs. The course is then followed
# at times between which no compartment changes by more than a part of its peak.
_PLENTY_OF_CASES = 300
_LARGEST_CHANGE = 0.35
_FEWEST_INTERVALS = 5
_MOST_REFINEMENTS = 3
_COARSE_TOLERANCE = 1e-3


def reliability(noise: "Fluctuations") -> dict[str, Array]:
    """For each observable, at each output time, 1 if its Gaussian band can be trusted and 0 if not."""
    compiled = noise.limit.model.compiled
    names = noise.limit.model.observables
    deviations = np.stack([noise.series[name] for name in names], axis=1)  # (time, observable)
    counted = _numbers_counted(noise.limit)

    later = noise.times > 0
    constant = deviations * np.sqrt(noise.population) < _ROUND_OFF
    narrow = (deviations <= _WIDEST_BAND * counted) | (constant & ~later[:, None])
    trusted = narrow & ~_after_a_wide_rise(deviations, counted, noise.population)
    if _neighbours(compiled) * noise.population < _FEWEST_NEIGHBOURS:
        trusted[later] = False
    if compiled.infections and later.any():
        course = _Course(noise)
        omitted = course.variance_from_delay() + course.variance_from_extinction()
        trusted[later] &= (omitted <= _MOST_OMITTED_VARIANCE * deviations**2)[later]
        trusted[course.after_a_bottleneck()] = False

    conserved = (constant & narrow).all(axis=0)
    trusted[:, conserved] = True
    if _omits_noise(compiled):
        trusted[later] = False
    return dict(zip(names, trusted.T.astype(int), strict=True))


def _after_a_wide_rise(deviations: Array, counted: Array, population: int) -> Array:
    """Where an observable has risen with a wide band although it counted many, as (time, observable).

    The time of that rise was then decided by a few forerunners, as at a thin front, and the band overrates them.
    """
    many = (counted * population > _PLENTY_OF_CASES) & (counted > 0.01 * counted.max(axis=0))
    return np.logical_or.accumulate(many & _before_growth(counted) & (deviations > _WIDEST_RISE * counted))


def _numbers_counted(limit: Limit) -> Array:
    """Each observable with its weights taken as positive, as (time, observable)."""
    compiled, names = limit.model.compiled, limit.model.observables
    operator = abs(compiled.observation_operator(names))
    totals = np.array([operator @ state.ravel() for state in limit.trajectory.states])
    return np.maximum(by_interval(totals, compiled.observations.are_incidences(*names)), 0)


def _omits_noise(model: CompiledModel) -> bool:
    return any(event.random_formula or (event.formula and event.formula.jumps) for event in model.events)


def _neighbours(model: CompiledModel) -> float:
    """The share of the population whom a typical individual meets, in the infection that reaches fewest."""
    shares = [1.0]
    if counts_people_on_a_node(model):
        on_nodes = model.lattice.initial.sum(axis=0) * model.lattice.domain.weights
        shares.append(float(on_nodes @ on_nodes))
    density = model.discretisation.initial.sum(axis=0)
    typical_density = float(model.domain.weights @ density**2)
    for kernel in {event.force.kernel for event in model.infections if event.force}:
        if isinstance(kernel, RadialKernel) and not kernel.in_time:
            reach = 2 * np.sqrt(np.pi) * kernel.radial(0.0).width  # the side of the box that a Gaussian fills
            shares.append(typical_density * float(np.minimum(reach, model.domain.lengths).prod()))
    return min(shares)


class _Course:
    """The number of cases and its spread over time. The times are the outputs, or more if need be."""

    def __init__(self, noise: "Fluctuations") -> None:
        limit = _resolved(noise.limit) if _may_hide_a_bottleneck(noise) else noise.limit
        compiled, names = limit.model.compiled, limit.model.observables
        self._population = noise.population
        self._times = limit.times
        self._outputs = np.searchsorted(limit.times, noise.times)
        self._incidences = compiled.observations.are_incidences(*names)
        series = np.stack([limit.series[name] for name in names], axis=1)
        self._totals = np.where(self._incidences, series.cumsum(axis=0), series)  # (time, observable)

        self._cases = _cases(limit)
        self._before_growth = _before_growth(self._cases) & (self._cases > 0)
        self._deviations = _deviations_of_cases(noise, limit)
        self._spreads = np.where(self._before_growth, self._deviations / np.maximum(self._cases, 1e-300), 0)

    def after_a_bottleneck(self) -> Array:
        """For each output time, whether the outbreak has met one."""
        few = self._before_growth & (self._cases * self._population < _FEWEST_CASES)
        return np.logical_or.accumulate(few | (self._spreads > _WIDEST_SPREAD_OF_CASES))[self._outputs]

    def variance_from_delay(self) -> Array:
        """A delay τ of variance σ² adds m″τ²/2 to a curve m, and so the variance m″²σ⁴/2."""
        curve = CubicSpline(self._times, np.column_stack([self._cases, self._totals]))
        curvatures = self._at_outputs(curve(self._times, 2)[:, 1:])
        # σ is the standard deviation of the cases over their slope, where they rise steeply.
        slopes = curve(self._times, 1)[:, 0]
        steep = slopes > max(slopes.max() / 2, 0) if self._before_growth.any() else np.zeros(len(slopes), bool)
        delay = (self._deviations[steep] / slopes[steep]).min() if steep.any() else 0.0
        has_risen = np.logical_or.accumulate(steep)[self._outputs, None]
        return has_risen * curvatures**2 * delay**4 / 2

    def variance_from_extinction(self) -> Array:
        """Lines whose number has the relative spread c all die out with a chance of about exp(−2/c²) (Feller)."""
        spreads = np.maximum.accumulate(self._spreads)[self._outputs]
        chances = np.exp(-2 / np.maximum(spreads, 0.01) ** 2)
        return chances[:, None] * self._at_outputs(self._totals - self._totals[0]) ** 2

    def _at_outputs(self, totals: Array) -> Array:
        return by_interval(totals[self._outputs], self._incidences)


def _cases(limit: Limit) -> Array:
    """Their share of the population at each output time."""
    compiled = limit.model.compiled
    rows = case_rows(compiled)
    return np.array([state[rows].sum(axis=0) @ compiled.domain.weights for state in limit.trajectory.states])


def case_growth(limit: Limit) -> float:
    """The logarithm of the largest factor by which the cases grow, from time 0 or an output to a later output."""
    system = limit.trajectory.system
    at_first = system.initial[case_rows(system.compiled)].sum(axis=0) @ system.weights
    cases = np.append(at_first, _cases(limit))
    logarithms = np.log(cases[cases > 1e-30])
    return float((logarithms - np.minimum.accumulate(logarithms)).max(initial=0))


def _before_growth(numbers: Array) -> Array:
    """Along the first axis, which is time."""
    highest_later = np.maximum.accumulate(numbers[::-1])[::-1]
    return highest_later > _GROWTH * numbers


def _deviations_of_cases(noise: "Fluctuations", limit: Limit) -> Array:
    """At the times of a limit that may have more than the noise's own. At those, a bound is had for nothing."""
    layout = limit.model.compiled.layout
    rows = case_rows(limit.model.compiled)
    if limit is noise.limit:
        compartments = {layout.compartments[layout.compartment_of(row)] for row in rows}
        return np.sum([noise.series[name] for name in sorted(compartments)], axis=0)
    if (variances := noise.variances.of_cases(limit.times)) is not None:
        return np.sqrt(np.maximum(variances, 0) / noise.population)
    finer = type(noise)(limit, noise.population, noise.start, None, False)
    return np.asarray(finer.std({layout.names[row]: 1.0 for row in rows}))


def _may_hide_a_bottleneck(noise: "Fluctuations") -> bool:
    cases = _cases(noise.limit)
    few = cases * noise.population < _PLENTY_OF_CASES
    return bool(_is_sparse(noise.times) or few[0] or (few & _before_growth(cases)).any())


def _is_sparse(times: Array) -> bool:
    return bool(times[0] > 0 or np.diff(times).max() > 1.01 * times[-1] / _FEWEST_INTERVALS)


def _resolved(limit: Limit) -> Limit:
    """The limit itself if its output times show the whole course from time 0, and otherwise one at more times."""
    for _ in range(_MOST_REFINEMENTS):
        added = _times_to_add(limit)
        if not len(added):
            break
        tolerance = max(limit.tolerance, _COARSE_TOLERANCE)
        with collected_warnings():  # they have been given once
            limit = solve(limit.model, np.union1d(limit.times, added), tolerance=tolerance)
    return limit


def _times_to_add(limit: Limit) -> Array:
    times = limit.times
    if _is_sparse(times):
        even = np.linspace(0, times[-1], 4 * _FEWEST_INTERVALS + 1)
        distances = np.abs(even[:, None] - times).min(axis=1)
        return np.append(0.0, even[distances > even[1] / 4])
    totals = np.array([limit.series[name] for name in limit.model.compartments])  # (compartment, time)
    peaks = np.maximum(totals.max(axis=1, keepdims=True), 1e-300)
    too_long = (np.abs(np.diff(totals)) > _LARGEST_CHANGE * peaks).any(axis=0)
    quarters = np.array([0.25, 0.5, 0.75])
    return (times[:-1][too_long, None] + np.diff(times)[too_long, None] * quarters).ravel()
