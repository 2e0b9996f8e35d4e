"""Infection: the hazard is Γ = rate · K(F / Wᵉ) with W = Kᵀ B at the source, or rate · (K F) / Bᵉ at the target.

F and B are taken from the positive parts of the densities. Ahead of a front the state is unstable, and the
slight undershoots of order 2 would otherwise grow into a negative epidemic.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Nodal, NodalRate, transposed
from femsir.compiled.events import Contagion
from femsir.limit.terms.term import Term
from femsir.limit.terms.transition import LinearisedTransition, add_jump
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows

# At the target, Γ grows without bound where cases are near and almost nobody lives, and so does the stiffness.
# B is therefore taken as at least this share of K F, which delays those few infections by 1/250 of 1/rate.
_LEAST_CROWD = 0.004


class InfectionTerm(Term):
    """Attributes: `infectivity`, each row's weight in F. `typical` is the infectivity of a typical case.

    A term that `remembers` reuses W while B stays the same, as it does when nobody moves. It is for one thread.
    """

    remembers = False

    def __init__(
        self, flow: Contagion, rate: NodalRate, carried: list[int], nodal: Nodal, infectivity: Array, typical: float
    ) -> None:
        self.flow, self.carried, self.infectivity = flow, carried, infectivity
        self.least = _LEAST_CROWD / max(typical, 1e-300) if flow.at_target else 0.0
        self._rate, self._nodal = rate, nodal
        self._last: tuple[Callable[[Array], Array], Array, Array] | None = None

    def at(self, time: float, density: Array) -> LinearisedTransition:
        convolve = self._nodal.convolution(self.flow.kernel, time) if self.flow.kernel else _unchanged
        return _LinearisedInfection(self, self._rate(time), convolve, density)

    def crowding(self, convolve: Callable[[Array], Array], crowd: Array) -> Array:
        """W, from B."""
        if not self.remembers or convolve is _unchanged:
            return transposed(convolve)(crowd)
        if not (self._last and self._last[0] is convolve and (np.abs(crowd - self._last[1]) <= 1e-13 * crowd).all()):
            self._last = convolve, crowd, transposed(convolve)(crowd)
        return self._last[2]


def _unchanged(values: Array) -> Array:
    return values


class _LinearisedInfection(LinearisedTransition):
    """Both normalisations are Γ = rate · outer(inner(F) / Wᵉ), with the kernel on one side of the division."""

    flow: Contagion
    _inner: Callable[[Array], Array]
    _outer: Callable[[Array], Array]

    def __init__(self, term: InfectionTerm, rate: Array, convolve: Callable[[Array], Array], density: Array) -> None:
        flow, count, self._infectivity, self._least = term.flow, density.shape[1], term.infectivity, term.least
        cases, crowd = np.empty((2, count))
        by_rows(_sums, count, 2 * density.size, density, term.infectivity, len(flow.by), cases, crowd)
        self._inner, self._outer = (convolve, _unchanged) if flow.at_target else (_unchanged, convolve)
        self._rate, self._cases = rate, self._inner(cases)
        self._crowd = term.crowding(self._outer, crowd) if flow.exponent else crowd
        self._scale, quotient = np.empty((2, count))
        arguments = (self._cases, self._crowd, self._least, flow.exponent, self._scale, quotient)
        by_rows(_divide, count, 5 * count, *arguments)
        super().__init__(flow, term.carried, rate * self._outer(quotient), density)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The derivatives of cases / max(crowd, least · cases)ᵉ by the cases and by the crowd, as columns."""
        exponent, capped = self.flow.exponent, self._crowd < self._least * self._cases
        counted = ~capped & (self._scale > 0) & (exponent > 0)
        prevalence = np.divide(self._cases, self._crowd, out=np.zeros(len(capped)), where=counted)
        return (self._scale * (1 - exponent * capped))[:, None], (-exponent * self._scale * prevalence)[:, None]

    def _hazard_change(self, changes: Array) -> Array:
        by_cases, by_crowd = self._slopes
        change = by_cases * self._inner(np.tensordot(self._infectivity, changes, 1))
        if self.flow.exponent:
            change += by_crowd * transposed(self._outer)(changes[: len(self.flow.by)].sum(axis=0))
        return self._rate[:, None] * self._outer(change)

    def add_feedback(self, tests: Array, out: Array) -> None:
        flow = self.flow
        gain = np.zeros(tests.shape[1:])
        add_jump(self._rate * self.density[flow.origin], tests[flow.origin], self._arrived(tests), gain)
        for row in self.carried:
            gain -= (self._rate * self.density[row])[:, None] * tests[row]
        gain, (by_cases, by_crowd) = transposed(self._outer)(gain), self._slopes
        _add_to_compartments(self._infectivity, transposed(self._inner)(gain * by_cases), out)
        if flow.exponent:
            _add_to_compartments(np.ones(len(flow.by)), self._outer(gain * by_crowd), out)


def _add_to_compartments(factors: Array, block: Array, out: Array) -> None:
    by_rows(_add_multiples, block.size, out.size, factors, block.ravel(), out.reshape(len(out), -1))


@compiled
def _add_multiples(first: int, last: int, factors: Array, values: Array, out: Array) -> None:
    source = values[first:last]
    for compartment in range(len(factors)):
        factor, target = factors[compartment], out[compartment, first:last]
        if factor != 0:
            for k in range(len(source)):
                target[k] += factor * source[k]


@compiled
def _sums(
    first: int, last: int, density: Array, infectivity: Array, compartments: int, cases: Array, crowd: Array
) -> None:
    ill, everyone = cases[first:last], crowd[first:last]
    for node in range(len(ill)):
        ill[node] = everyone[node] = 0.0
    for row in range(len(infectivity)):
        values, weight, counted = density[row, first:last], infectivity[row], row < compartments
        for node in range(len(ill)):
            present = max(values[node], 0.0) if counted else values[node]
            ill[node] += weight * present
            everyone[node] += present * counted
    for node in range(len(ill)):
        ill[node] = max(ill[node], 0.0)


@compiled
def _divide(
    first: int, last: int, cases: Array, crowd: Array, least: float, exponent: float, scale: Array, out: Array
) -> None:
    cases, crowd, scale, out = cases[first:last], crowd[first:last], scale[first:last], out[first:last]
    for node in range(len(out)):
        divisor = max(crowd[node], least * cases[node])
        scale[node] = 1.0 if exponent == 0 else 0.0 if divisor < 1e-200 else 1 / divisor
    for node in range(len(out) if 0 < exponent < 1 else 0):
        scale[node] **= exponent
    for node in range(len(out)):
        out[node] = scale[node] * cases[node]
