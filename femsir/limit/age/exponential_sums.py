"""Functions of age as short sums of exponentials, complex ones included.

A sum is kept as a real linear system, g(a) = C exp(A a) b, which stays well conditioned where exponents coincide, as
for an Erlang law. A and b come from balanced truncation: the leading singular vectors of the Hankel operator g(a + s),
which is sampled at Gauss points. C is then fitted by least squares, and terms are added until the sum is close enough.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads its interpolate only if that is used
from scipy import linalg

from femsir.arrays import Array

MOST_TERMS = 24

_OCTAVES = 27  # of age, in a table
_AGES_IN_AN_OCTAVE = 32
_PANELS = 24  # of four Gauss points each, along each side of the Hankel matrix
_NEGLIGIBLE = 1e-9  # of a function's peak
# The error allowed in a value falls like this power of it, so that a tail is followed far down and stays positive.
_TAIL_POWER = 0.25
# Errors in single values alternate in sign, and mostly cancel in an epidemic. They may be this many times the goal.
_IN_VALUES = 3
# At ages that no output shows, errors cancel within a short time, and even their integral may be so much larger.
_IN_EARLY_INTEGRALS = 30
# The Laplace transforms at these rates, per typical age, set an epidemic's size and how fast it grows. An error in them
# adds up over its whole rise, so it counts for this many times as much.
_GROWTH_RATES = (0, 0.5, 1, 2, 4, 8)
_IN_TRANSFORMS = 10
# The youngest ages ask for the fastest exponents, which shorten the time steps. So the Hankel matrix is also tried
# without them. These are its first ages, in typical ones.
_FIRST_AGES = (0.08, 0.0)


class ExponentialSum(NamedTuple):
    """The functions ``outputs @ expm(generator * age) @ entry``.

    The state ``expm(generator * age) @ entry`` is scaled so that a unit of any term changes them by about a unit.

    Attributes:
        generator: as (term, term).
        entry: as (term,).
        outputs: as (function, term).
        errors: at the `table_ages`, relative to each function's peak, as (function, age).
    """

    generator: Array
    entry: Array
    outputs: Array
    errors: Array


def table_ages(until: float) -> Array:
    """Where functions are tabulated for a run of this length: from 0 to twice that, evenly within each octave."""
    within = np.arange(_AGES_IN_AN_OCTAVE) / _AGES_IN_AN_OCTAVE
    starts = _octave_starts(until)
    return np.concatenate([starts[0] * within, np.outer(starts, 1 + within).ravel()])


def _octave_starts(until: float) -> Array:
    return until * 2.0 ** np.arange(1 - _OCTAVES, 1)


def exponential_sum(table: Array, until: float, youngest: float, goal: float, fastest: float) -> ExponentialSum | None:
    """A short and slow sum that is close to some functions up to the age `until`; None if there is none.

    Each function's first and second integrals from age 0 are right to within the `goal`, relative to the whole. That
    bounds the error for individuals who enter gradually. The values themselves matter for those who enter all at once.

    Args:
        table: the functions at the `table_ages`, as (function, age). None is negative, or 0 throughout.
        youngest: the least age at which an output may show individuals who entered all at once.
        fastest: the most that an exponent may be, times the typical age.
    """
    ages = table_ages(until)
    peaks = table.max(axis=1, keepdims=True)
    functions = table / peaks
    in_run = ages <= until
    typical_age = np.trapezoid(functions[:, in_run], ages[in_run]).min()
    if typical_age < ages[10 * _AGES_IN_AN_OCTAVE]:  # the table would not resolve it
        return None
    criteria = [_Criterion(ages[in_run], function[in_run], youngest) for function in functions]
    spline = scipy.interpolate.make_interp_spline(ages, functions, k=5, axis=1)
    last_age = ages[np.flatnonzero(functions.max(axis=0) > _NEGLIGIBLE / 10)[-1]]
    points, weights = _gauss_rule(min(last_age, (ages[-1] - max(_FIRST_AGES) * typical_age) / 2), typical_age / 20)

    best = None
    least_cost = np.inf
    for first_age in _FIRST_AGES:
        for generator, entry in _truncations(spline, points + first_age * typical_age / 2, weights / typical_age):
            exponents = np.linalg.eigvals(generator) * typical_age
            speed = np.abs(exponents).max()
            cost = (speed + 5) * (len(entry) + 10)  # the number of steps, times the work in one
            if exponents.real.max() * until > typical_age or speed > fastest or cost >= least_cost:
                continue
            states = _states(generator, entry, until)[in_run]
            outputs, misfits = zip(*(criterion.best_fit(states) for criterion in criteria), strict=True)
            if max(misfits) <= goal:
                errors = np.array(outputs) @ states.T - functions[:, in_run]
                best = ExponentialSum(generator, entry, peaks * np.array(outputs), errors)
                least_cost = cost
                break
    return best


def _truncations(spline: Any, points: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    """A generator and an entry for each number of terms from one upward, given a quadrature rule in age."""
    sums = points[:, None] + points  # (future age, past age)
    roots = np.sqrt(weights)
    scaling = np.outer(roots, roots)
    hankel = np.vstack(scaling * spline(sums))
    shifted = np.vstack(scaling * spline(sums, 1))
    futures, strengths, pasts = np.linalg.svd(hankel, full_matrices=False)

    count = min(MOST_TERMS, int(np.count_nonzero(strengths > 1e-13 * strengths[0])))
    generator = futures[:, :count].T @ shifted @ pasts[:count].T / strengths[:count]
    entry = futures[:, :count].T @ (roots * spline(points)).ravel()
    for terms in range(1, count + 1):
        yield generator[:terms, :terms], entry[:terms]


def _gauss_rule(end: float, knee: float) -> tuple[Array, Array]:
    """Points and weights from 0 to the `end`, on panels that are even up to the `knee` and then grow geometrically."""
    edges = knee * np.sinh(np.linspace(0, np.arcsinh(end / knee), _PANELS + 1))
    halves = np.diff(edges)[:, None] / 2
    points, weights = np.polynomial.legendre.leggauss(4)
    return (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


def _states(generator: Array, entry: Array, until: float) -> Array:
    """exp(A a) b at the `table_ages`, as (age, term)."""
    starts = _octave_starts(until)
    first_steps = starts[0] / _AGES_IN_AN_OCTAVE * 2.0 ** np.arange(np.log2(_AGES_IN_AN_OCTAVE))
    even = entry[None]  # at evenly spaced ages, from 0 to where the next octave starts
    for propagator in linalg.expm(first_steps[:, None, None] * generator.T):
        even = np.vstack([even, even @ propagator])
    octaves = [even]
    for propagator in linalg.expm(starts[:, None, None] * generator.T):
        octaves.append(even @ propagator)
        even = np.vstack([even[::2], octaves[-1][::2]])
    return np.vstack(octaves)


class _Criterion:
    """How close a sum is to one function, whose peak is 1."""

    def __init__(self, ages: Array, function: Array, youngest: float) -> None:
        self._steps = np.diff(ages)[:, None] / np.trapezoid(function, ages)
        weights = (np.append(self._steps, 0) + np.append(0, self._steps)) / 2
        self._laplace = weights * np.exp(-np.outer(_GROWTH_RATES, ages / np.trapezoid(function, ages)))
        self._laplace /= (self._laplace @ function + 0.01)[:, None]
        self._is_seen = ages >= min(youngest, ages[-1])
        still_to_come = np.maximum.accumulate(function[::-1])[::-1]
        # In a run so short that few leave, the few are what is observed.
        allowed = _IN_VALUES * np.ptp(function) * (still_to_come + _NEGLIGIBLE) ** _TAIL_POWER
        self._allowed = np.maximum(allowed[self._is_seen, None], 1e-6 * _NEGLIGIBLE**_TAIL_POWER)
        self._wanted = self._measures(function[:, None])[:, 0]

    def _measures(self, columns: Array) -> Array:
        """From (age, column) to all that is to be right within the goal, as (measure, column)."""
        integrals = self._integrals(columns)
        at_entry = 1e4 * columns[:1]
        transforms = _IN_TRANSFORMS * self._laplace @ columns
        eased = integrals / np.where(self._is_seen, 1, _IN_EARLY_INTEGRALS)[:, None]
        twice = self._integrals(integrals)
        return np.vstack([at_entry, transforms, eased, twice, columns[self._is_seen] / self._allowed])

    def _integrals(self, columns: Array) -> Array:
        """From age 0 to each age, in units of the function's whole integral."""
        return np.pad(np.cumsum(self._steps * (columns[1:] + columns[:-1]) / 2, axis=0), ((1, 0), (0, 0)))

    def best_fit(self, states: Array) -> tuple[Array, float]:
        """The weights of these terms, which are (age, term), and the largest error that is left."""
        measures = self._measures(states)
        sizes = np.abs(measures).max(axis=0)
        weights = np.linalg.lstsq(measures / sizes, self._wanted)[0] / sizes
        return weights, float(np.abs(measures @ weights - self._wanted).max())
