"""Progression: the hazard is the rate itself."""

from femsir.arrays import Array
from femsir.limit.term import Term
from femsir.limit.transition import LinearisedTransition
from femsir.model.bound import Flow
from femsir.model.nodal import NodalRate


class ProgressionTerm(Term):
    def __init__(self, flow: Flow, rate: NodalRate, carried: list[int]) -> None:
        self._flow, self._rate, self._carried = flow, rate, carried

    def at(self, time: float, density: Array) -> LinearisedTransition:
        return LinearisedTransition(self._flow, self._carried, self._rate(time), density)
