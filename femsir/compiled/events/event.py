"""An event is a flux, and the changes that each occurrence makes to rows of the state."""

from dataclasses import dataclass
from typing import NamedTuple

from femsir.arrays import Array
from femsir.compiled.events.formulas import RateFormula
from femsir.compiled.kernels import AnyKernel
from femsir.expressions.fields import Field


class Change(NamedTuple):
    """One occurrence adds `amount` individuals to `row`, at the place where it happens."""

    row: int
    amount: int


@dataclass(frozen=True, eq=False)
class Force:
    """The force of infection, in channels that the events of one infection share.

    With F = cases[k] @ state and B = crowd[k] @ densities, channel k is K(F / (Kᵀ B)ᵉ), or (K F) / Bᵉ at the target.
    There is one channel unless groups mix by a matrix, so the number of kernel products is linear in the groups.

    Attributes:
        kernel: K; None for a local infection.
        at_target: whether the division is at the susceptible's place. Without a kernel it always is.
        exponent: e, which is 0 where nothing is normalised.
        by: the weight of a member of each row in F, before its own infectivity, as (channel, density row).
        cases: the weight of each row of the state in F, as (channel, row).
        crowd: 1 for the rows that make up B, as (channel, density row).
    """

    kernel: AnyKernel | None
    at_target: bool
    exponent: float
    by: Array
    cases: Array
    crowd: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Event:
    """Something that happens at the rate flux(x, t), with a white noise whose variance is that flux.

    The flux is the hazard times the density of the `origin`, or for an arrival times that of the `source`. The hazard
    is the product of the `rate`, the `formula` if there is one, and ``exposure @ channels`` if there is a `force`.

    Attributes:
        key: where the user wrote it. The events of one transition, one for each row, share their key.
        name: by which observables count it.
        origin: the density row of those whom it befalls, or of the parents; NOBODY for an arrival.
        to: the density row that gains an individual; NOBODY for a death.
        leaves: whether the origin loses one.
        counters: the counter rows that gain one.
        changes: all three of those together.
        keeps_clock: whether the individual changes only its group, and so keeps its age, duration and traits.
        source: in proportion to which arrivals are placed.
        random_formula: stands for `rate` times `formula` where random fields are drawn; those two take them as 0.
        exposure: the weight of each of the force's channels.
    """

    key: str
    name: str | None
    origin: int
    to: int
    leaves: bool
    counters: tuple[int, ...]
    changes: tuple[Change, ...]
    keeps_clock: bool
    rate: Field
    formula: RateFormula | None = None
    random_formula: RateFormula | None = None
    source: Field | None = None
    force: Force | None = None
    exposure: Array | None = None

    @property
    def fields(self) -> tuple[Field, ...]:
        """Every function of place and time that the hazard is made from."""
        formulas = [formula for formula in (self.formula, self.random_formula) if formula]
        return (self.rate, *(field for formula in formulas for field in formula.fields))

    @property
    def in_time(self) -> bool:
        """Whether the hazard would vary in time even if the state did not."""
        kernel = self.force.kernel if self.force else None
        return any(field.in_time for field in self.fields) or bool(kernel and kernel.in_time)
