"""Which row of the state holds what."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, shown, unknown
from femsir.model.description import checked_name

# In place of a row: where arrivals come from, and where the dead go.
NOBODY = -1


class Selection(NamedTuple):
    """What a name such as "I", "I.child" or "*.child" says. None stands for any."""

    compartment: int | None
    group: int | None


@dataclass(frozen=True)
class Layout:
    """The state is an array of (row, node). Its rows are, in this order:

    - a density for each compartment in each group, the groups of one compartment together;
    - the total infectivity of each density row in which that varies with age or between individuals;
    - counters: how many events of some kind have happened at each place.

    All are shares of the initial population. A model with no groups has one density row for each compartment.
    """

    compartments: tuple[str, ...]
    groups: tuple[str, ...] = ()
    infectivities: int = 0
    counters: int = 0

    def __post_init__(self) -> None:
        for group in self.groups:
            if "." in checked_name("groups", group):
                raise InputError(f"groups: {group!r} cannot have a dot in it; choose another name.")
        if self.groups and (clashes := set(self.names) & set(self.compartments)):
            raise InputError(f"compartments: {min(clashes)!r} also names a group of another; choose another name.")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each density row."""
        if not self.groups:
            return self.compartments
        return tuple(f"{compartment}.{group}" for compartment in self.compartments for group in self.groups)

    @property
    def group_count(self) -> int:
        """At least 1."""
        return len(self.groups) or 1

    @property
    def densities(self) -> int:
        """How many density rows there are."""
        return len(self.names)

    @property
    def size(self) -> int:
        return self.densities + self.infectivities + self.counters

    @property
    def counter_rows(self) -> slice:
        return slice(self.size - self.counters, self.size)

    def row(self, compartment: int, group: int) -> int:
        return compartment * self.group_count + group

    def compartment_of(self, row: int) -> int:
        return row // self.group_count

    def group_of(self, row: int) -> int:
        return row % self.group_count

    def rows_in_group(self, group: int) -> list[int]:
        return list(range(group, self.densities, self.group_count))

    def selection(self, name: Any) -> Selection:
        if name in self.compartments:
            return Selection(self.compartments.index(name), None)
        if not isinstance(name, str) or "." not in name:
            raise unknown("compartment", name, self.compartments)
        compartment, _, group = name.rpartition(".")
        if compartment != "*" and compartment not in self.compartments:
            raise unknown("compartment", compartment if self.groups else name, self.compartments)
        if not self.groups:
            raise InputError(f"{name!r} names a group, and the model has none. List them under [groups].")
        if group not in self.groups:
            raise unknown("group", group, self.groups)
        return Selection(None if compartment == "*" else self.compartments.index(compartment), self.groups.index(group))

    def rows_of(self, name: Any) -> list[int]:
        """The density rows that a name stands for; None stands for all."""
        if name is None:
            return list(range(self.densities))
        selection = self.selection(name)
        compartments = range(len(self.compartments)) if selection.compartment is None else [selection.compartment]
        groups = range(self.group_count) if selection.group is None else [selection.group]
        return [self.row(compartment, group) for compartment in compartments for group in groups]

    def rows_listed(self, key: str, given: Any) -> list[int]:
        """The density rows of a name or a list of names, in order; None stands for all."""
        names = [given] if given is None or isinstance(given, str) else given
        if not isinstance(names, list | tuple | set) or not names:
            raise InputError(f'{key}: expected a list of compartments, such as ["I"], not {shown(given)}.')
        with located(key):
            return sorted({row for name in names for row in self.rows_of(name)})

    def mask(self, rows: Sequence[int]) -> Array:
        """Whether each density row is among these."""
        return np.isin(np.arange(self.densities), rows)

    def destination(self, origin: int, to: Selection) -> int:
        """Where a member of the row `origin` goes: it keeps its compartment or its group unless `to` names one."""
        compartment = self.compartment_of(origin) if to.compartment is None else to.compartment
        return self.row(compartment, self.group_of(origin) if to.group is None else to.group)

    def named_densities(self, state: Array) -> dict[str, Array]:
        """The densities that users see, from an array whose first axis is the rows: "I", and then "I.child"."""
        rows = dict(zip(self.names, state, strict=False))
        if not self.groups:
            return rows
        by_compartment = state[: self.densities].reshape(len(self.compartments), len(self.groups), *state.shape[1:])
        return dict(zip(self.compartments, by_compartment.sum(axis=1), strict=True)) | rows
