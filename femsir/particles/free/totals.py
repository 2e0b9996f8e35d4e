"""Rates that read totals, and the bounds at which all events are proposed.

A formula is bounded while each total stays within a narrow interval around its value, and the bounds are renewed when
one leaves it. A proposal is then accepted by the formula's true value, so the run is exact. This is the method of
Thanh, Priami and Zunino.

Most totals change only at events, and are kept up to date there. One that weighs moving individuals by their place
changes all the time. It is bounded by their number, and summed over them when a proposal needs it. That bound
is loose, and under a steep formula nearly all proposals would be rejected; the run is then given up.
"""

from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.envelopes import NOWHERE, bounds_at
from femsir.particles.formulas import enclose, new_stack
from femsir.particles.free.rules import NONE, Feedback, Functions, Rules
from femsir.particles.free.state import People, State, head_count, position_of, site_at, update, vacant_bucket
from femsir.particles.intervals import Interval
from femsir.runtime.jit import inlined, integer, separate
from femsir.runtime.records import record

_SLACK = 1 / 16  # how far a total may move before the bounds are renewed, relative to its value
_WASTE = 2.0  # how much that slack may raise a bound
_SUMS_ALLOWED = 30  # over those who move, for each individual and each event
_ROUND_OFF = 1e-12  # a formula that is no further below zero is taken as zero


@record
class Totals(NamedTuple):
    """The totals that rates read.

    Attributes:
        sums: (term,) the weight summed over the row; only the head count, for a term that is moving.
        present: (total, 2) bounds on its value. They are equal unless a term is moving.
        allowed: (total, 2) the bounds on the rates hold while it stays within these.
        inputs, stack: working arrays of the formulas.
        sums_left: (1,) how many more times a moving total may be summed.
        failure: the event whose formula gave no usable value, that value and the time. The event is NONE until then.
    """

    sums: Array
    present: Array
    allowed: Array
    inputs: Array
    stack: Array
    sums_left: Array
    failure: Array


def new_totals(feedback: Feedback, sums: Array, population: int) -> Totals:
    count = feedback.total.max() + 1
    return Totals(
        sums=sums,
        present=np.zeros((count, 2)),
        allowed=np.zeros((count, 2)),
        inputs=np.zeros((2, len(feedback.inputs))),
        stack=new_stack(feedback.programs),
        sums_left=np.array([_SUMS_ALLOWED * (population + 1000)]),
        failure=np.array([NONE, 0.0, 0.0]),
    )


@separate
def bound_rates(rules: Rules, state: State, totals: Totals | None, demand: Array, time: float) -> None:
    """Set the bounds of the families, the rates of the channels, and the `demand` on the event queue."""
    channels = rules.channels
    for event in range(len(state.event_bounds)):
        state.event_bounds[event] = 1.0
    if totals is not None:
        _bound_totals(rules, totals)
        slack = _SLACK
        while not _bound_formulas(rules, state, totals, slack, time):
            slack = slack / 8 if slack > 1e-3 else 0.0

    for family in range(len(state.family_bounds)):
        state.family_bounds[family] = 0.0
    for event, family in enumerate(channels.family_of):
        state.event_bounds[event] *= rules.functions.upper[rules.outcomes.rate[event]]
        state.family_bounds[family] = max(state.family_bounds[family], state.event_bounds[event])

    for bucket in range(len(demand)):
        demand[bucket] = 0.0
    for channel in range(len(state.rates)):
        bucket = channels.bucket[channel]
        rate = channels.weight[channel] * state.family_bounds[channels.family[channel]]
        if channels.pool[channel] != NONE:
            rate *= state.lists.largest[channels.pool[channel]]
        state.rates[channel] = rate
        if channel >= channels.timed[bucket]:
            demand[bucket] += rate


@inlined
def _bound_formulas(rules: Rules, state: State, totals: Totals, slack: float, time: float) -> bool:
    """Allow each total this much slack, and bound the formulas. Returns whether the bounds are tight enough."""
    for total in range(len(totals.present)):
        low, high = totals.present[total, 0], totals.present[total, 1]
        reach = slack * max(-low, high)
        totals.allowed[total, 0] = low - reach
        totals.allowed[total, 1] = high + reach

    must_watch = False
    for event in range(len(state.event_bounds)):
        if not rules.feedback.has_formula[event]:
            continue
        at_present = _highest(rules, totals, event, totals.present)
        with_slack = _highest(rules, totals, event, totals.allowed)
        if not -_ROUND_OFF <= at_present < np.inf:
            # Such as 0/0 once everyone is dead. That is no fault while the event cannot happen.
            if _can_happen(rules, state.people, event):
                _fail(totals, event, at_present, time)
            must_watch = True
            with_slack = 0.0
        elif slack > 0 and not with_slack <= _WASTE * max(at_present, 0.0):
            return False
        state.event_bounds[event] = max(with_slack, 0.0)
    if must_watch:  # an empty interval has the bounds renewed after every event
        totals.allowed[0, 0] = np.inf
    return True


@separate
def _highest(rules: Rules, totals: Totals, event: int, ranges: Array) -> float:
    """An upper bound on a formula over the whole domain and epoch, for totals within the `ranges`."""
    feedback, functions = rules.feedback, rules.functions
    lows, highs = totals.inputs[0], totals.inputs[1]
    for k, source in enumerate(feedback.inputs[feedback.input_starts[event] : feedback.input_starts[event + 1]]):
        total = source - len(functions.upper)
        lows[k] = functions.lower[source] if total < 0 else ranges[total, 0]
        highs[k] = functions.upper[source] if total < 0 else ranges[total, 1]
    return enclose(feedback.programs, event, lows, highs, totals.stack)[1]


@inlined
def _can_happen(rules: Rules, people: People, event: int) -> bool:
    origin = rules.outcomes.origin[event]
    if origin == vacant_bucket(people):
        return True
    channels = rules.channels
    for channel in range(len(channels.family)):
        if channels.family[channel] == channels.family_of[event] and head_count(people, channels.bucket[channel]):
            return head_count(people, origin) > 0
    return False


@inlined
def _fail(totals: Totals, event: int, value: float, time: float) -> None:
    totals.failure[0] = event
    totals.failure[1] = value
    totals.failure[2] = time


@inlined
def has_failed(totals: Totals | None) -> bool:
    if totals is None:
        return False
    return totals.failure[0] != NONE or totals.sums_left[0] < 0


@inlined
def _bound_totals(rules: Rules, totals: Totals) -> None:
    """Set `totals.present` from the terms' sums."""
    feedback = rules.feedback
    for total in range(len(totals.present)):
        totals.present[total, 0] = totals.present[total, 1] = 0.0
    for term in range(len(totals.sums)):
        first = second = feedback.factor[term] * totals.sums[term]
        if feedback.is_moving[term]:
            first *= rules.functions.lower[feedback.weight[term]]
            second *= rules.functions.upper[feedback.weight[term]]
        totals.present[feedback.total[term], 0] += min(first, second)
        totals.present[feedback.total[term], 1] += max(first, second)
    for total in range(len(totals.present)):
        totals.present[total, 0] /= rules.population
        totals.present[total, 1] /= rules.population


@separate
def follow_outcome(rules: Rules, people: People, totals: Totals, ask: Any, outcome: int, who: int, time: float) -> bool:
    """Keep the totals up with what has just happened to someone. Returns whether the rates' bounds still hold."""
    feedback = rules.feedback
    totals.sums_left[0] += _SUMS_ALLOWED
    for term in range(len(totals.sums)):
        change = feedback.changes[outcome, term]
        if change == 0:
            continue
        if feedback.weight[term] != NONE and not feedback.is_moving[term]:
            change *= _function_at(rules.functions, people, ask, feedback.weight[term], who, time, True)[0]
        totals.sums[term] += change
        if feedback.row[term] < vacant_bucket(people) and head_count(people, feedback.row[term]) == 0:
            totals.sums[term] = 0.0  # and not the round-off of its members' weights
    _bound_totals(rules, totals)
    for total in range(len(totals.present)):
        if totals.present[total, 0] < totals.allowed[total, 0] or totals.present[total, 1] > totals.allowed[total, 1]:
            return False
    return True


@inlined
def _function_at(
    functions: Functions, people: People, ask: Any, function: int, who: int, time: float, is_exact: bool
) -> Interval:
    """A function at someone's last known position: its envelope's bounds, or its exact value twice."""
    site = site_at(functions, people, who)
    low, high = bounds_at(functions.table, function, time, site)
    if is_exact and low < high:
        low = high = ask(function, time, site, *position_of(people, who), *NOWHERE)
    return low, high


@separate
def formula_exceeds(
    rules: Rules, people: People, totals: Totals, rng: Array, ask: Any, event: int, who: int, time: float, level: float
) -> bool:
    """Whether an event's rate times its formula is above `level`, for someone who is up to date."""
    feedback = rules.feedback
    lows, highs = totals.inputs[0], totals.inputs[1]
    sources = feedback.inputs[feedback.input_starts[event] : feedback.input_starts[event + 1]]
    rate = rules.outcomes.rate[event]
    # Each effort is made only if the one before leaves it open: the envelopes and the head counts, then a look at
    # everyone who counts in a moving total, then the functions themselves.
    for effort in range(3):
        is_exact = effort == 2
        for k, source in enumerate(sources):
            total = source - len(rules.functions.upper)
            if total < 0:
                lows[k], highs[k] = _function_at(rules.functions, people, ask, source, who, time, is_exact)
            elif effort == 0 or totals.present[total, 0] == totals.present[total, 1]:
                lows[k], highs[k] = totals.present[total, 0], totals.present[total, 1]
            else:
                lows[k], highs[k] = _measured(rules, people, totals, rng, ask, total, time, is_exact)
                totals.sums_left[0] -= 1
        low, high = enclose(feedback.programs, event, lows, highs, totals.stack)
        least_rate, most_rate = _function_at(rules.functions, people, ask, rate, who, time, is_exact)
        if low >= -_ROUND_OFF and high < np.inf:
            if level < least_rate * low:
                return True
            if level >= most_rate * high:
                return False
        elif is_exact and most_rate > 0:
            _fail(totals, event, low, time)
    return False


@inlined
def _measured(
    rules: Rules, people: People, totals: Totals, rng: Array, ask: Any, total: int, time: float, is_exact: bool
) -> Interval:
    """A total, with its moving terms summed over their members' present positions."""
    feedback, buckets = rules.feedback, people.buckets
    low = high = 0.0
    for term in range(len(totals.sums)):
        if feedback.total[term] != total:
            continue
        least = most = totals.sums[term]
        if feedback.is_moving[term]:
            least = most = 0.0
            row = feedback.row[term]
            for seat in range(buckets.starts[row], buckets.starts[row + 1]):
                member = integer(buckets.members[seat])
                update(rules.motion, people, rng, member, time)
                weight = _function_at(rules.functions, people, ask, feedback.weight[term], member, time, is_exact)
                least += weight[0]
                most += weight[1]
        low += min(feedback.factor[term] * least, feedback.factor[term] * most)
        high += max(feedback.factor[term] * least, feedback.factor[term] * most)
    return low / rules.population, high / rules.population
