"""A model's events as the tables of `rules`: what can happen, who proposes it, and among whom partners are sought."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events import Event
from femsir.compiled.events.formulas import ObservedRow
from femsir.compiled.kernels import AnyKernel
from femsir.compiled.layout import NOBODY
from femsir.expressions.fields import Field
from femsir.particles.formulas import compile_formulas
from femsir.particles.free.refusals import is_moving
from femsir.particles.free.rules import LISTED, NONE, SKIPPED, UPDATED, Channels, Feedback, Outcomes, Pools

_EVERYONE = -1  # in place of a group


def kernels_of(model: CompiledModel) -> list[AnyKernel]:
    kernels = (event.force.kernel for event in model.events if event.force)
    return list(dict.fromkeys(kernel for kernel in kernels if kernel))


def functions_of(model: CompiledModel) -> list[Field]:
    """The rates, the formulas' fields and the totals' weights that vary in space, each once."""
    formulas = [event.formula for event in model.events if event.formula]
    functions = [event.rate for event in model.events]
    functions += [field for formula in formulas for field in formula.fields]
    functions += [term.weight for total in totals_of(model) for term in total if term.weight.in_space]
    return list(dict.fromkeys(functions))


def totals_of(model: CompiledModel) -> list[tuple[ObservedRow, ...]]:
    """The observables that rates read, each once."""
    formulas = [event.formula for event in model.events if event.formula]
    return list(dict.fromkeys(tuple(total) for formula in formulas for total in formula.totals))


def sources_of(model: CompiledModel) -> list[Field]:
    """Where each arrival lands, in the order of the events."""
    return [event.source for event in model.events if event.source]


def changes_of(model: CompiledModel) -> Array:
    """What each outcome adds to each row of the state, as (outcome, row)."""
    all_changes = [event.changes for event in model.events] + [stay.changes for stay in model.stays if stay.duration]
    table = np.zeros((len(all_changes), model.layout.size))
    for outcome, changes in enumerate(all_changes):
        for row, amount in changes:
            table[outcome, row] += amount
    return table


def outcomes_of(model: CompiledModel) -> Outcomes:
    events = model.events
    stays = [stay for stay in model.stays if stay.duration]
    vacant = model.layout.densities
    functions = functions_of(model)

    def as_buckets(rows: list[int]) -> Array:
        return np.array([vacant if row == NOBODY else row for row in rows], np.int64)

    def flags(of_events: list[bool]) -> Array:
        return np.array(of_events + [False] * len(stays), bool)

    is_arrival = flags([event.origin == NOBODY for event in events])
    of_stay = np.full(vacant + 1, NONE)
    of_stay[[stay.compartment for stay in stays]] = len(events) + np.arange(len(stays))
    return Outcomes(
        origin=as_buckets([event.origin for event in events] + [stay.compartment for stay in stays]),
        to=as_buckets([event.to for event in events] + [stay.to for stay in stays]),
        is_birth=flags([event.origin != NOBODY and not event.leaves for event in events]),
        is_infection=flags([event.force is not None for event in events]),
        keeps_clock=flags([event.keeps_clock for event in events]),
        is_logged=np.any(changes_of(model)[:, model.layout.counter_rows], axis=1),
        rate=np.array([functions.index(event.rate) for event in events], np.int64),
        source=np.where(is_arrival, is_arrival.cumsum() - 1, NONE),
        of_stay=of_stay,
    )


class _Pool(NamedTuple):
    kernel: int
    power: float
    group: int


class _Channel(NamedTuple):
    """In the order by which channels are sorted."""

    bucket: int
    is_timed: bool
    family: int
    weight: float
    pool: int


def channels_of(model: CompiledModel, outcomes: Outcomes, population: int) -> tuple[Channels, Pools]:
    vacant = model.layout.densities
    timed_rows = {stay.compartment for stay in model.stays if stay.infectivity}
    kernels = kernels_of(model)
    families: dict[object, int] = {}
    pools: dict[_Pool, int] = {}
    channels: set[_Channel] = set()
    family_of = []
    for event in model.events:
        if event.force is None:
            family = families.setdefault(event, len(families))
            if event.origin == NOBODY:
                channels.add(_Channel(vacant, False, family, population, NONE))
            else:
                channels.add(_Channel(event.origin, False, family, 1.0, NONE))
        else:
            pool = pools.setdefault(_pool_of(model, event, kernels), len(pools))
            weights = event.exposure @ event.force.by  # of a case in each row, apart from its infectivity
            family = families.setdefault((event.key, pool, weights.tobytes()), len(families))
            for row in np.flatnonzero(weights).tolist():
                is_timed = row in timed_rows
                weight = weights[row] if is_timed else weights[row] * model.infectivity[row]
                channels.add(_Channel(row, is_timed, family, weight, pool))
        family_of.append(family)

    events = np.arange(len(model.events))
    event_of = np.full((len(families), vacant + 1), NONE, np.int32)
    event_of[family_of, outcomes.origin[events]] = events
    ordered = sorted(channels)
    bucket = np.array([channel.bucket for channel in ordered], np.int64)
    starts = np.searchsorted(bucket, np.arange(vacant + 2))
    untimed = np.array([channel.bucket for channel in ordered if not channel.is_timed], np.int64)
    table = Channels(
        starts=starts,
        timed=starts[:-1] + np.bincount(untimed, minlength=vacant + 1),
        bucket=bucket,
        family=np.array([channel.family for channel in ordered], np.int64),
        weight=np.array([channel.weight for channel in ordered], float),
        pool=np.array([channel.pool for channel in ordered], np.int64),
        family_of=np.array(family_of, np.int64),
        event_of=event_of,
    )
    return table, _pool_table(model, outcomes, table, list(pools))


def _pool_of(model: CompiledModel, event: Event, kernels: Sequence[AnyKernel]) -> _Pool:
    """With a mixing matrix, a contact is aimed at the susceptible's group, which is then also its crowd."""
    force = event.force
    assert force is not None
    assert force.kernel is not None
    group = _EVERYONE if force.crowd.all() else model.layout.group_of(event.origin)
    return _Pool(kernels.index(force.kernel), 1 - force.exponent, group)


def _pool_table(model: CompiledModel, outcomes: Outcomes, channels: Channels, pools: list[_Pool]) -> Pools:
    layout = model.layout
    groups = np.array([pool.group for pool in pools], np.int64)
    lists = layout.group_count if (groups != _EVERYONE).any() else 1
    list_of = np.zeros(layout.densities + 1, np.int64)
    if lists > 1:
        list_of[:-1] = [layout.group_of(row) for row in range(layout.densities)]
    changes_list = list_of[outcomes.origin] != list_of[outcomes.to]
    return Pools(
        kernel=np.array([pool.kernel for pool in pools], np.int64),
        power=np.array([pool.power for pool in pools], float),
        first_list=np.where(groups == _EVERYONE, 0, groups),
        end_list=np.where(groups == _EVERYONE, lists, groups + 1),
        lists=lists,
        list_of=list_of,
        roles=_roles(model, outcomes, channels),
        are_open=bool(pools) and bool(not model.is_closed or changes_list.any()),
    )


def _roles(model: CompiledModel, outcomes: Outcomes, channels: Channels) -> Array:
    """The cell lists hold those whom a contact must be able to find.

    A normalised infection counts everyone. The others need only those who are susceptible, or may become so.
    """
    vacant = model.layout.densities
    is_listed = np.zeros(vacant + 1, bool)
    for event in model.events:
        if event.force:
            is_listed[event.origin if event.force.exponent == 0 else slice(vacant)] = True
    moves = ~outcomes.is_birth & (outcomes.origin != vacant)
    while (leads_to_listed := moves & is_listed[outcomes.to] & ~is_listed[outcomes.origin]).any():
        is_listed[outcomes.origin[leads_to_listed]] = True
    is_case = np.isin(np.arange(vacant + 1), channels.bucket[channels.pool != NONE])
    return np.select([is_listed, is_case], [LISTED, UPDATED], SKIPPED)


def feedback_of(model: CompiledModel) -> Feedback | None:
    totals = totals_of(model)
    if not totals:
        return None
    functions = functions_of(model)
    formulas = [event.formula for event in model.events]
    inputs: list[list[int]] = [[] for _ in formulas]
    for own, formula in zip(inputs, formulas, strict=True):
        if formula:
            own += [functions.index(field) for field in formula.fields]
            own += [len(functions) + totals.index(tuple(total)) for total in formula.totals]

    terms = [term for total in totals for term in total]
    rows = np.array([term.row for term in terms], np.int64)
    return Feedback(
        programs=compile_formulas(formulas),
        has_formula=np.array([formula is not None for formula in formulas], bool),
        input_starts=np.cumsum([0, *map(len, inputs)]),
        inputs=np.array([source for own in inputs for source in own], np.int64),
        total=np.array([number for number, total in enumerate(totals) for _ in total], np.int64),
        row=rows,
        factor=np.array([term.factor * (1 if term.weight.in_space else term.weight.at()) for term in terms], float),
        weight=np.array([functions.index(term.weight) if term.weight.in_space else NONE for term in terms], np.int64),
        is_moving=np.array([is_moving(model, term) for term in terms], bool),
        changes=changes_of(model).take(rows, axis=1),
    )
