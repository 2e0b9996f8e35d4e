"""The laws of a stay on a grid of ages: who is still present in each step, and how infectious they are.

Cases differ in their marks (their duration and traits), and the chance of extinction depends on more than the mean
over those. A large sample of marks is therefore gathered into a few classes of nearly equal infectivity, by
tree-structured vector quantisation (Gersho and Gray). The classes add up to the mean profile, so the
reproduction number does not depend on them.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.stays import Stay

# The grid ends where this share of the cases, or of their infectivity, is left.
NEGLIGIBLE = 1e-9

_STEPS_PER_BLOCK = 8
_MOST_BLOCKS = 40
_SAMPLED_MARKS = 4096
_MOST_CLASSES = 48
_AGES_THAT_TELL_CLASSES = 16


class AgeProfiles(NamedTuple):
    """Means over each step of age, weighted by each class's share. The classes that last longest come first.

    Attributes:
        edges: the ages that bound the steps, as (step + 1,).
        shares: of each class, as (class,).
        present: the chance of being in a class and not yet at the end of the duration, as (step, class).
        infectivity: likewise the expected infectivity, as (step, row, class). It is 0 in rows where that is constant.
    """

    edges: Array
    shares: Array
    present: Array
    infectivity: Array

    def pooled(self) -> "AgeProfiles":
        """As one class, which is all that an expected value needs."""
        return AgeProfiles(self.edges, *(np.sum(part, axis=-1, keepdims=True) for part in self[1:]))


def coarse_edges(stay: Stay, span: float, least_hazard: float, ends_with_infectivity: bool) -> Array:
    """Ages in blocks of equal steps, each block as long as all those before it, until nothing more can happen.

    Args:
        span: a typical length of the stay. It is one of the ages, so that a fixed duration is met exactly.
        least_hazard: the least rate, anywhere, at which other events end the stay.
        ends_with_infectivity: whether a case that is no longer infectious can be forgotten.
    """
    end = span / 2 ** _halvings_to_resolve_infectivity(stay, span)
    edges = np.linspace(0, end, _STEPS_PER_BLOCK + 1)
    spent = []  # the infectivity that falls into each block
    for _ in range(_MOST_BLOCKS):
        remaining = np.exp(-least_hazard * edges)
        if stay.duration:
            remaining *= [stay.duration.survival(age * (1 + 1e-12)) for age in edges]
        if remaining[-1] < NEGLIGIBLE:
            return edges[: np.argmax(remaining < NEGLIGIBLE) + 1]
        if stay.infectivity and ends_with_infectivity and not stay.duration:
            block = edges[-_STEPS_PER_BLOCK - 1 :]
            spent.append(np.diff(block) @ _sampled_infectivity(stay, stay.rule(256), block, False).sum(axis=0))
            if sum(spent[-3:]) < NEGLIGIBLE * sum(spent):
                break
        edges = np.append(edges, np.linspace(edges[-1], 2 * edges[-1], _STEPS_PER_BLOCK + 1)[1:])
    return edges


def _halvings_to_resolve_infectivity(stay: Stay, span: float) -> int:
    """How often the span can be halved and still hold three quarters of its infectivity."""
    if stay.infectivity is None:
        return 0
    ages, means = stay.mean_profile(span)
    spent = np.cumsum(means * np.gradient(ages))
    if spent[-1] == 0:
        return 0
    return int(np.log2(span / ages[np.searchsorted(spent, 0.75 * spent[-1])]))


def subdivided(edges: Array, parts: int) -> Array:
    """The same ages, with each step cut into equal parts."""
    return np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)


def age_profiles(law: Stay, stays: Sequence[Stay], edges: Array) -> AgeProfiles:
    """For those who draw their marks as in the stay `law`, and then have the infectivity of any of the `stays`."""
    survival = _mean_survival(law, edges)  # (step,)
    named = {name for stay in stays if stay.infectivity for name in stay.infectivity.expression.uses}
    rule = law.rule(_SAMPLED_MARKS if named - {"age"} else 1)
    marks, weights, _ = rule

    # Unless the infectivity names the duration, the two are independent, and the duration needs no sampling.
    joint = "duration" in named
    presence = _presence(marks[0], edges) if joint else np.tile(survival, (len(weights), 1))
    present = weights[:, None] * presence  # (sample, step)
    infectivity = np.zeros((len(weights), len(survival), len(stays)))
    for row, stay in enumerate(stays):
        if stay.infectivity:
            infectivity[:, :, row] = presence * _sampled_infectivity(stay, rule, edges, joint)

    classes = _quantised(_features(presence, infectivity, weights, edges), weights)
    classes.sort(key=lambda members: -np.count_nonzero(present[members].sum(axis=0)))
    return AgeProfiles(
        edges,
        np.array([weights[members].sum() for members in classes]),
        np.stack([present[members].sum(axis=0) for members in classes], axis=-1),
        np.stack([infectivity[members].sum(axis=0) for members in classes], axis=-1),
    )


def _mean_survival(stay: Stay, edges: Array) -> Array:
    """The mean of P(duration > age) over each step. Its integral up to the age a is E[min(duration, a)]."""
    if stay.duration is None:
        return np.ones(len(edges) - 1)
    durations, weights = stay.duration.rule
    shorter = np.searchsorted(durations, edges)
    # E[max(duration − a, 0)] is summed from the far end, which keeps a thin tail's relative accuracy.
    share_beyond = np.append(weights[::-1].cumsum()[::-1], 0)[shorter]
    total_beyond = np.append((weights * np.minimum(durations, edges[-1]))[::-1].cumsum()[::-1], 0)[shorter]
    return np.clip(-np.diff(total_beyond - edges * share_beyond) / np.diff(edges), 0, 1)


def _presence(durations: Array, edges: Array) -> Array:
    """The part of each step that comes before the end of each duration, as (sample, step)."""
    return np.clip((durations[:, None] - edges[:-1]) / np.diff(edges), 0, 1)


def _sampled_infectivity(stay: Stay, rule: tuple[Array, Array, Array], edges: Array, joint: bool) -> Array:
    """Each sample's weight times its mean infectivity while it is present in each step, as (sample, step)."""
    marks, weights, offsets = rule
    lengths = np.diff(edges) * (_presence(marks[0], edges) if joint else np.ones((len(weights), 1)))
    if not joint:
        marks = np.vstack([np.full(len(weights), np.inf), marks[1:]])
    # Each sample looks at its own pairs of ages in a step, so that a jump in age is averaged and not missed.
    pairs = max(256 // len(weights), 1)
    early = (np.arange(pairs) + offsets[:, None]) / (2 * pairs)
    fractions = np.hstack([early, 1 - early])  # (sample, point)
    ages = edges[:-1, None] + lengths[:, :, None] * fractions[:, None, :]
    return weights[:, None] * stay.values(ages, marks).mean(axis=2)


def _features(presence: Array, infectivity: Array, weights: Array, edges: Array) -> Array:
    """What tells samples apart, as (sample, feature): their presence, and their infectivity so far, at a few ages."""
    spent = np.cumsum(infectivity.sum(axis=2) * np.diff(edges), axis=1)  # (sample, step), with the weights
    mean_total = spent[:, -1].sum() or 1.0
    steps = np.unique(np.linspace(0, len(edges) - 2, _AGES_THAT_TELL_CLASSES).astype(int))
    # The chance of no offspring is exp(−pressure · spent), whose curvature calls for a logarithmic scale.
    relative = spent[:, steps] / np.maximum(weights[:, None], 1e-300) / mean_total
    return np.hstack([np.log(relative + 0.3), presence[:, steps] / 2])


def _quantised(features: Array, weights: Array) -> list[Array]:
    """The samples in each class. The class that scatters most is cut in two, along the feature that scatters most."""
    classes: list[tuple[float, int, Array, Array]] = []

    def add(members: Array) -> None:
        deviations = features[members] - np.average(features[members], axis=0, weights=weights[members])
        scatter = weights[members] @ deviations**2
        above = deviations[:, scatter.argmax()] > 0
        divisible = above.any() and not above.all()
        heapq.heappush(classes, (-scatter.sum() if divisible else 0.0, int(members[0]), members, above))

    add(np.flatnonzero(weights > 0))
    while len(classes) < _MOST_CLASSES and classes[0][0] < -1e-12:
        _, _, members, above = heapq.heappop(classes)
        add(members[above])
        add(members[~above])
    return [members for _, _, members, _ in classes]
