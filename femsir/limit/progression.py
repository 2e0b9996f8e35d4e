"""Progression: the hazard is the rate itself."""

from femsir.arrays import Array
from femsir.limit.transition import Linearised, Transition
from femsir.model.bound import Flow
from femsir.model.nodal import NodalRate


class ProgressionTerm(Transition):
    def __init__(self, flow: Flow, rate: NodalRate, carried: list[int]) -> None:
        self._flow, self._rate, self._carried = flow, rate, carried

    def at(self, time: float, density: Array) -> Linearised:
        return Linearised(self._flow, self._carried, self._rate(time), density)
