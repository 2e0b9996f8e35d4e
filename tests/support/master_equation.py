"""The exact law of a few individuals on a few nodes, from rates that a test writes out by hand."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import femsir as fs
from tests.support import fit


def each_head_count(names, domain):
    """Observables for the share of each of these compartments at each node."""
    one_hot = np.eye(len(domain.nodes))
    return {f"{name} at {node}": {name: one_hot[node]} for name in names for node in range(len(one_hot))}


def exact_law(start, jumps, until, steps=1, most=np.inf):
    """The chance of each state at the end, as a dict from flattened head counts.

    Args:
        start: the head counts as (row, node).
        jumps: given head counts and an array of times, yields (rate, leaves, joins). Each of the last two is a
            (row, node) or None.
        steps: in which the rates are held at their midpoints.
        most: states with more individuals are not followed further.
    """
    times = (np.arange(steps) + 0.5) * until / steps
    states = [tuple(start.ravel())]
    numbers = {states[0]: 0}
    sources, targets, rates = [], [], []
    for number, state in enumerate(states):  # the list grows meanwhile
        counts = np.reshape(state, start.shape)
        for rate, leaves, joins in jumps(counts, times) if counts.sum() <= most else ():
            if not np.any(rate):
                continue
            after = counts.copy()
            if leaves:
                after[leaves] -= 1
            if joins:
                after[joins] += 1
            key = tuple(after.ravel())
            if key not in numbers:
                numbers[key] = len(states)
                states.append(key)
            sources.append(number)
            targets.append(numbers[key])
            rates.append(rate + 0 * times)
    law = np.zeros(len(states))
    law[0] = 1
    for held in np.transpose(rates):
        flows = sparse.csc_array((held, (targets, sources)), shape=(len(states), len(states)))
        law = expm_multiply(until / steps * (flows - sparse.diags_array(flows.sum(axis=0))), law)
    return dict(zip(states, law, strict=True))


def sampled_states(model, population, until, runs, seed, engine="mesh"):
    """For a model that observes `each_head_count`: the flattened start, and each run's end."""
    result = fs.simulate(
        model, [0, until], population=population, runs=runs, seed=seed, start="fixed", engine=engine, workers=1
    )
    shares = np.stack([values for name, values in result.series.items() if " at " in name], axis=-1)
    counts = np.rint(shares * population).astype(int)  # (run, time, row and node)
    assert (counts[:, 0] == counts[0, 0]).all()
    return counts[0, 0], counts[:, 1]


def agreement(ends, law, nodes, most=np.inf):
    """A p-value for the sampled states: chi-square tests of the states and of the rows' totals, joined by Bonferroni.

    States with more than `most` individuals count as one.
    """
    values = []
    for width in (1, nodes):
        chances = defaultdict(float)
        for state, chance in law.items():
            if sum(state) <= most:
                chances[tuple(np.reshape(state, (-1, width)).sum(axis=1))] += max(chance, 0)
        numbers = {summary: k for k, summary in enumerate(chances)}
        summaries = ends.reshape(len(ends), -1, width).sum(axis=2)
        found = np.array([numbers.get(tuple(summary), len(numbers)) for summary in summaries])
        values.append(fit(found, [*chances.values(), max(1 - sum(chances.values()), 0)]))
    return 2 * min(values)
