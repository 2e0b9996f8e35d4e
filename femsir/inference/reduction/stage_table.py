"""Numbering the stages of a model, and listing the steps between them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.distributions import Distribution
from femsir.compiled.events import Change, Event
from femsir.compiled.layout import NOBODY
from femsir.inference.reduction.stages import Stages, single_stage, stages_of_law, stages_of_stay


class Step(NamedTuple):
    """A reaction between stages.

    Attributes:
        factor: its rate if it has no `event`; otherwise the share of the event's flux that it takes.
    """

    origin: int
    leaves: bool
    gains: tuple[int, ...]
    factor: float
    event: Event | None = None


class StageTable:
    """The stages of the density rows come first. Then each reader of a counter has its own, so that it can empty it.

    Args:
        delays: for each reader, the law of the delay before an event is counted, or None.
        read_rows: the rows of the state that each reader reads.

    Attributes:
        of_row: the stages of each density row.
        counters: the last stage of each reader's counters, by the row of the compiled model.
    """

    def __init__(
        self,
        model: CompiledModel,
        horizon: float,
        delays: Mapping[str, Distribution | None],
        read_rows: Mapping[str, Sequence[int]],
    ) -> None:
        self._model = model
        self.count = 0
        self.steps: list[Step] = []
        # For each row, one list for each stage that is entered along with it: the choices, with their chances.
        self._entries: dict[int, list[list[tuple[int, float]]]] = {}
        stays = {stay.compartment: stay for stay in model.stays}
        self.chains = [
            stages_of_stay(stays[row], infectivity, horizon) if row in stays else single_stage(infectivity)
            for row, infectivity in enumerate(model.infectivity)
        ]
        self.of_row = [self._add(row, chain) for row, chain in enumerate(self.chains)]
        self.counters: dict[str, dict[int, int]] = {reader: {} for reader in read_rows}
        for reader, rows in read_rows.items():
            for row in dict.fromkeys(row for row in rows if row >= model.layout.counter_rows.start):
                self.counters[reader][row] = self._add_counter(row, delays.get(reader))

        for row, stay in stays.items():
            self._add_chain_steps(self.of_row[row], self.chains[row], list(self.outcomes(stay.changes)))
        for event in model.events:
            self._add_event_steps(event)

    def _add(self, row: int, chain: Stages) -> Array:
        stages = self.count + np.arange(len(chain.rates))
        self.count += len(stages)
        choices = [(int(stage), float(chance)) for stage, chance in zip(stages, chain.entry, strict=True) if chance > 0]
        self._entries.setdefault(row, []).append(choices)
        return stages

    def _add_counter(self, row: int, delay: Distribution | None) -> int:
        if delay is None:
            return int(self._add(row, single_stage(0))[0])
        chain = stages_of_law(delay)
        stages = self._add(row, chain)
        counter = self.count
        self.count += 1
        self._add_chain_steps(stages, chain, [((counter,), 1.0)])
        return counter

    def outcomes(self, changes: Sequence[Change]) -> Iterator[tuple[tuple[int, ...], float]]:
        """Each set of stages that the gains among these changes may go to, with its chance."""
        lists = [choices for row, amount in changes if amount > 0 for choices in self._entries.get(row, [])]
        for chosen in product(*lists):
            yield tuple(stage for stage, _ in chosen), float(np.prod([chance for _, chance in chosen]))

    def _add_chain_steps(self, stages: Array, chain: Stages, endings: Sequence[tuple[tuple[int, ...], float]]) -> None:
        for stage, rate, following in zip(stages.tolist(), chain.rates, chain.following, strict=True):
            if following >= 0:
                self.steps.append(Step(stage, True, (int(stages[following]),), rate))
            elif rate > 0:
                self.steps += [Step(stage, True, gains, rate * chance) for gains, chance in endings]

    def _add_event_steps(self, event: Event) -> None:
        origins = [NOBODY] if event.origin == NOBODY else self.of_row[event.origin].tolist()
        if not event.keeps_clock:
            outcomes = list(self.outcomes(event.changes))
            self.steps += [Step(origin, event.leaves, *outcome, event) for origin in origins for outcome in outcomes]
            return
        targets = self.of_row[event.to]
        counted = list(self.outcomes([Change(row, 1) for row in event.counters]))
        for position, origin in enumerate(origins):
            target = int(targets[position * len(targets) // len(origins)])  # as far along its chain
            self.steps += [Step(origin, True, (target, *gains), chance, event) for gains, chance in counted]

    def weights(self, row_weights: Array, reader: str | None = None) -> Array:
        """Weights of the compiled model's rows, or of its density rows alone, as weights of the stages."""
        weights = np.zeros(self.count)
        for row, stages in enumerate(self.of_row):
            weights[stages] = row_weights[row]
        for stay in self._model.stays:
            if stay.infectivity and stay.row < len(row_weights):
                stages = self.of_row[stay.compartment]
                weights[stages] += row_weights[stay.row] * self.chains[stay.compartment].infectivity
        for row, stage in self.counters[reader].items() if reader else ():
            weights[stage] = row_weights[row]
        return weights
