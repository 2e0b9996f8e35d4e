"""Rates that read totals, and the bounds at which all events are proposed.

A formula is bounded while each total stays within a narrow interval around its value, and the bounds are renewed when
one leaves it. A proposal is then accepted by the formula's true value, so the run is exact. This is the method of
Thanh, Priami and Zunino (2014), "Efficient rejection-based simulation of biochemical reactions with stochastic noise
and delays".

Most totals change only at events, and are kept up to date there. One that weighs moving individuals by their place
changes all the time. It is bounded by their number, and summed over them when a proposal needs it.
"""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.particles.envelopes import NOWHERE, bounds_at
from femsir.particles.formulas import enclose
from femsir.particles.free.rules import NONE, Rules
from femsir.particles.free.state import People, State, Totals, head_count, position_of, site_at, update, vacant_bucket
from femsir.particles.intervals import Interval
from femsir.runtime.jit import inlined, integer, subroutine

_SLACK = 1 / 16  # how far a total may move before the bounds are renewed, relative to its value
_WASTE = 2.0  # how much that slack may raise a bound
_ROUND_OFF = 1e-12  # a formula that is no further below zero is taken as zero


@subroutine
def bound_rates(rules: Rules, state: State, demand: Array, time: float) -> None:
    """Set the bounds of the families, the rates of the channels, and the `demand` on the event queue."""
    channels, totals = rules.channels, state.totals
    _bound_totals(rules, totals)
    slack = _SLACK
    while not _bound_families(rules, state, slack, time):
        slack = slack / 8 if slack > 1e-3 else 0.0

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
def _bound_families(rules: Rules, state: State, slack: float, time: float) -> bool:
    """Allow each total this much slack. Returns whether the bounds that follow are tight enough."""
    totals = state.totals
    for total in range(len(totals.present)):
        low, high = totals.present[total, 0], totals.present[total, 1]
        reach = slack * max(-low, high)
        totals.allowed[total, 0] = low - reach
        totals.allowed[total, 1] = high + reach
    for family in range(len(state.family_bounds)):
        state.family_bounds[family] = 0.0

    for event in range(len(rules.channels.family_of)):
        bound = rules.functions.upper[rules.outcomes.rate[event]]
        if rules.feedback.has_formula[event]:
            at_present = _highest(rules, totals, event, totals.present)
            with_slack = _highest(rules, totals, event, totals.allowed)
            if not -_ROUND_OFF <= at_present < np.inf:
                # Such as 0/0 once everyone is dead: no fault while the event cannot happen, but to be watched.
                if bound > 0 and _can_happen(rules, state.people, event):
                    _fail(totals, event, at_present, time)
                totals.allowed[0, 0] = np.inf
                with_slack = 0.0
            elif slack > 0 and not with_slack <= _WASTE * max(at_present, 0.0):
                return False
            bound *= max(with_slack, 0.0)
        family = rules.channels.family_of[event]
        state.family_bounds[family] = max(state.family_bounds[family], bound)
    return True


@subroutine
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
def has_failed(totals: Totals) -> bool:
    return totals.failure[0] != NONE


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


@subroutine
def follow_outcome(rules: Rules, people: People, totals: Totals, ask: Any, outcome: int, who: int, time: float) -> bool:
    """Keep the totals up with what has just happened to someone. Returns whether the rates' bounds still hold."""
    feedback = rules.feedback
    for term in range(len(totals.sums)):
        change = feedback.changes[outcome, term]
        if change == 0:
            continue
        if feedback.weight[term] != NONE and not feedback.is_moving[term]:
            change *= _function_at(rules, people, ask, feedback.weight[term], who, time, True)[0]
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
    rules: Rules, people: People, ask: Any, function: int, who: int, time: float, is_exact: bool
) -> Interval:
    """A function at someone's last known position: its envelope's bounds, or its exact value twice."""
    site = site_at(rules, people, who)
    low, high = bounds_at(rules.functions.table, function, time, site)
    if is_exact and low < high:
        low = high = ask(function, time, site, *position_of(people, who), *NOWHERE)
    return low, high


@subroutine
def formula_exceeds(
    rules: Rules, people: People, totals: Totals, rng: Array, ask: Any, event: int, who: int, time: float, level: float
) -> bool:
    """Whether an event's rate times its formula is above `level`, for someone who is up to date."""
    feedback = rules.feedback
    lows, highs = totals.inputs[0], totals.inputs[1]
    sources = feedback.inputs[feedback.input_starts[event] : feedback.input_starts[event + 1]]
    # Each effort is made only if the one before leaves it open: the envelopes and the head counts, then a look at
    # everyone who counts in a moving total, then the functions themselves.
    for effort in range(3):
        is_exact = effort == 2
        for k, source in enumerate(sources):
            total = source - len(rules.functions.upper)
            if total < 0:
                lows[k], highs[k] = _function_at(rules, people, ask, source, who, time, is_exact)
            elif effort == 0 or totals.present[total, 0] == totals.present[total, 1]:
                lows[k], highs[k] = totals.present[total, 0], totals.present[total, 1]
            else:
                lows[k], highs[k] = _measured(rules, people, totals, rng, ask, total, time, is_exact)
        low, high = enclose(feedback.programs, event, lows, highs, totals.stack)
        least_rate, most_rate = _function_at(rules, people, ask, rules.outcomes.rate[event], who, time, is_exact)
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
            for member in buckets.members[buckets.starts[row] : buckets.starts[row + 1]]:
                update(rules, people, rng, integer(member), time)
                weight = _function_at(rules, people, ask, feedback.weight[term], integer(member), time, is_exact)
                least += weight[0]
                most += weight[1]
        low += min(feedback.factor[term] * least, feedback.factor[term] * most)
        high += max(feedback.factor[term] * least, feedback.factor[term] * most)
    return low / rules.population, high / rules.population
