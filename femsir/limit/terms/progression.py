"""Progression: the hazard is the rate itself."""

from femsir.arrays import Array
from femsir.compiled.discretisation import NodalRate
from femsir.compiled.events import Flow
from femsir.limit.terms.term import Term
from femsir.limit.terms.transition import LinearisedTransition


class ProgressionTerm(Term):
    def __init__(self, flow: Flow, rate: NodalRate, carried: list[int]) -> None:
        self._flow, self._rate, self._carried = flow, rate, carried

    def at(self, time: float, density: Array) -> LinearisedTransition:
        return LinearisedTransition(self._flow, self._carried, self._rate(time), density)
