"""Observables: weighted sums of densities, of infectivity and of the transitions that have happened."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Observable
from femsir.compiled.stays import Stay
from femsir.errors import InputError, choice, located, shown
from femsir.expressions.fields import FieldLike, Scope

Weights: TypeAlias = Mapping[str, FieldLike | Sequence[str] | Mapping[str, FieldLike]]

KINDS = ("infectivity", "cumulative", "incidence")


class Observer:
    """Turns weights into terms over the rows of the state.

    Args:
        infectivity, varying: each compartment's constant infectivity, and the stays in which it is not constant.
        pairs: the origin and the destination of every transition.

    Attributes:
        tallies: for each pair that is observed, the row that holds how many have made that transition at each place.
        closed: whether the rows are settled, so that no more can be added.
    """

    def __init__(
        self,
        names: list[str],
        scope: Scope,
        infectivity: Array,
        varying: Mapping[int, Stay],
        pairs: Collection[tuple[int, int]],
    ) -> None:
        self._names, self._scope, self._infectivity, self._varying = names, scope, infectivity, varying
        self._arrows = {f"{names[origin]} -> {names[to]}": (origin, to) for origin, to in pairs}
        self.tallies: dict[tuple[int, int], int] = {}
        self.closed = False

    @property
    def rows(self) -> int:
        return len(self._names) + len(self._varying) + len(self.tallies)

    def terms(self, key: str, weights: Any, kind: str | None = None) -> Observable:
        """For an incidence, they are those of the cumulative count."""
        counting = kind in ("cumulative", "incidence")
        if not isinstance(weights, Mapping) or not weights:
            if counting:
                raise InputError(f'{key}: expected a transition, "S -> I", or weights, {{ "S -> I" = "x < 0.5" }}.')
            raise InputError(f'{key}: expected a weight for each compartment, as in {{ I = "x < 0.5" }}.')
        if kind is None and "incidence" in weights and len(weights) > 1:
            raise InputError(f"{key}: an incidence cannot be added to anything else. Give it an observable of its own.")
        terms = []
        for name, weight in weights.items():
            if kind is None and name in KINDS:
                terms += self.terms(f"{key}.{name}", weight, name)
                continue
            with located(key):
                row, factor = (self._tally(name), 1.0) if counting else self._members(name, kind)
            terms.append((row, factor, self._scope.field(f"{key}.{name}", weight, signed=True, in_time=False)))
        return terms

    def _members(self, name: Any, kind: str | None) -> tuple[int, float]:
        if kind is None and isinstance(name, str) and _spelled(name) in self._arrows:
            raise InputError(f'to count a transition, write {{ cumulative = "{name}" }} or {{ incidence = "{name}" }}.')
        c = self._names.index(choice("compartment", name, self._names if kind else [*self._names, *KINDS]))
        if kind and c in self._varying:
            return self._varying[c].row, 1.0
        return c, self._infectivity[c] if kind else 1.0

    def _tally(self, arrow: Any) -> int:
        if not self._arrows:
            raise InputError(f"{shown(arrow)} cannot be counted, as the model has no transitions.")
        arrow = choice("transition", _spelled(arrow) if isinstance(arrow, str) else arrow, self._arrows)
        if self.closed and self._arrows[arrow] not in self.tallies:
            raise InputError(
                f"{arrow} was not counted. Name it in the model's observe, as in "
                f'cases = {{ cumulative = "{arrow}" }}, and solve again.'
            )
        return self.tallies.setdefault(self._arrows[arrow], self.rows)


def written_out(weights: Any) -> Any:
    """With a weight of 1 for the transitions that are only named."""
    if not isinstance(weights, Mapping):
        return weights
    weights = dict(weights)
    for kind in {"cumulative", "incidence"} & weights.keys():
        arrows = [weights[kind]] if isinstance(weights[kind], str) else weights[kind]
        if isinstance(arrows, list | tuple) and all(isinstance(arrow, str) for arrow in arrows):
            weights[kind] = dict.fromkeys(arrows, 1.0)
    return weights


def _spelled(arrow: str) -> str:
    return " -> ".join(part.strip() for part in arrow.replace("→", "->").split("->"))


def by_interval(values: Array, which: Array) -> Array:
    """Values as (..., time, observable), with each of `which` observables less its value at the output before."""
    return np.where(which, np.diff(values, axis=-2, prepend=0), values)
