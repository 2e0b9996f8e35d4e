"""Simulating the reports to come, from the filter's last state."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from femsir.arrays import Array
from femsir.inference.filtering import updates
from femsir.inference.filtering.passes import Filter
from femsir.inference.reduction.builder import ReducedModel
from femsir.inference.reduction.network import Couplings, fill_hazards

# The chance that an individual changes stage in one step, at the mean hazard of the fastest reaction.
_STEP_CHANCE = 0.08
_FEWEST_STEPS = 6  # in a period, and likewise
_MOST_STEPS = 60
_MOST_PEOPLE = 1e15


def simulate_reports(
    kalman: Filter,
    packed: Array,
    now: float,
    periods: Sequence[tuple[Array, Array]],
    members: int,
    rng: np.random.Generator,
) -> list[Array]:
    """For each table, the reports as (member, horizon, series). `periods` has each one's starts and ends."""
    ensemble = _Ensemble(kalman, draw_states(kalman, packed, members, rng), rng)
    reports: list[list[Array]] = [[] for _ in periods]
    moments = np.unique(np.concatenate([[now], *(times for period in periods for times in period)]).clip(now))
    switches = kalman.switches(moments[-1])
    for early, late in pairwise([now, *moments]):
        for part in kalman.parts(early, late, switches):
            ensemble.advance(*part)
        for index, (starts, ends) in enumerate(periods):
            for end in ends[ends.clip(now) == late]:
                reports[index].append(_reported(kalman.measurement(index, end), ensemble.states, rng))
            if kalman.tables[index].is_incidence and np.isclose(starts, late, rtol=1e-9).any():
                ensemble.states[:, kalman.counter_entries(index)] = 0
    return [np.stack(rows, axis=1) for rows in reports]


def draw_states(kalman: Filter, packed: Array, members: int, rng: np.random.Generator) -> Array:
    """States as (member, entry). Head counts have gamma laws, rounded by lot, and are joined by a Gaussian copula."""
    mean, covariance = kalman.split(packed)
    counts = slice(kalman.reduced.first_random)
    random = slice(counts.stop, len(covariance))
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 1e-200))
    scores = rng.standard_normal((members, len(spreads))) @ square_root(
        (covariance / np.outer(spreads, spreads)).clip(-1, 1)
    )

    states = np.tile(mean, (members, 1))
    states[:, random] += scores[:, random] * spreads[random]
    expected = np.maximum(mean[counts], 1e-12)
    variance = spreads[counts] ** 2
    variance = np.maximum(variance - np.minimum(1 / 6, variance / 2), 1e-12 * expected**2)  # rounding adds the rest
    shape = expected**2 / variance
    # Wilson and Hilferty's cube is the gamma quantile where the shape is large, and far quicker.
    drawn = shape * np.maximum(1 - 1 / (9 * shape) + scores[:, counts] / (3 * np.sqrt(shape)), 0) ** 3
    skewed = shape < 10
    levels = special.ndtr(scores[:, counts][:, skewed]).clip(0, 1 - 1e-9)
    drawn[:, skewed] = special.gammaincinv(shape[skewed], levels)
    states[:, counts] = np.minimum(drawn * expected / shape, expected + kalman.reduced.population)
    for part in (counts, slice(random.stop, None)):
        states[:, part] = np.floor(states[:, part].clip(0) + rng.random(states[:, part].shape))
    return states


def square_root(covariance: Array) -> Array:
    """The symmetric one, of the nearest matrix that has no negative eigenvalue."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


class _Ensemble:
    """Members that leap together, by binomial and Poisson draws (Gillespie)."""

    def __init__(self, kalman: Filter, states: Array, rng: np.random.Generator) -> None:
        self.states = states
        self._reduced: ReducedModel = kalman.reduced
        self._network = kalman.reduced.network
        self._scratch = kalman.work.scratch
        self._period = min(table.period for table in kalman.tables)
        self._rng = rng
        self._patches = kalman.reduced.patches.count
        self._hazards = np.zeros((len(self._network.reactions.origins), len(states), self._patches))
        self._random_root = square_root(kalman.reduced.random_covariance)

    def _stage(self, offset: int, states: Array | None = None) -> Array:
        return (self.states if states is None else states)[:, offset : offset + self._patches]

    def _fill_hazards(self, time: float, couplings: Couplings) -> Array:
        fields = np.ascontiguousarray(self._reduced.field_table(np.array([time]))[0])
        fill_hazards(self._network, couplings, fields, self.states, self._scratch, self._hazards)
        return fields

    def advance(self, start: float, end: float) -> None:
        couplings = self._reduced.couplings((start + end) / 2)
        self._fill_hazards((start + end) / 2, couplings)
        reactions = self._network.reactions
        fastest = couplings.hops.sum(axis=2).max(initial=0) / 5
        for origin, hazards in zip(reactions.origins, self._hazards, strict=True):
            if origin >= 0 and (members := self._stage(origin)).any():
                fastest = max(fastest, (hazards * members).sum() / members.sum())
        per_period = np.clip(fastest * self._period / _STEP_CHANCE, _FEWEST_STEPS, _MOST_STEPS)
        count = int(np.ceil((end - start) * max(per_period / self._period, fastest)))
        step = (end - start) / count
        for time in start + (np.arange(count) + 0.5) * step:
            fields = self._fill_hazards(time, couplings)
            self._react(step)
            self._hop(step, couplings, fields)
            self._move_random_fields(step)

    def _react(self, step: float) -> None:
        """A member leaves with the chance hazard · step, which keeps the mean of every stay."""
        reactions = self._network.reactions
        before = self.states.copy()
        unspent: dict[int, Array] = {}  # for each origin, the chance of not having left by an earlier reaction
        gained = []
        for origin, leaves, gains, hazards in zip(
            reactions.origins, reactions.leaves, reactions.gains, self._hazards, strict=True
        ):
            chances = hazards * step
            if leaves:
                remaining = unspent.setdefault(origin, np.ones(chances.shape))
                happened = self._leave(self._stage(origin), chances / np.maximum(remaining, 1e-12))
                remaining -= chances
            else:
                expected = chances if origin < 0 else chances * self._stage(origin, before)
                happened = self._rng.poisson(np.minimum(expected, _MOST_PEOPLE))
            gained += [(offset, happened) for offset in gains if offset >= 0]
        for offset, happened in gained:
            self._stage(offset)[:] += happened

    def _leave(self, members: Array, chances: Array) -> Array:
        """Take a binomial number from each head count, and return it."""
        possible = np.nonzero((chances > 0) & (members > 0))
        left = np.zeros(members.shape)
        left[possible] = self._rng.binomial(members[possible].astype(np.int64), np.minimum(chances[possible], 1))
        members -= left
        return left

    def _hop(self, step: float, couplings: Couplings, fields: Array) -> None:
        network = self._network
        for offset, matrix, field in zip(network.offsets, network.hop_matrices, network.hop_fields, strict=True):
            if matrix < 0:
                continue
            members = self._stage(offset)
            rates = couplings.hops[matrix] * fields[field, :, None]
            left = self._leave(members, np.broadcast_to(step * rates.sum(axis=1), members.shape)).astype(np.int64)
            for patch in np.flatnonzero(left.any(axis=0)):
                neighbours = np.flatnonzero(rates[patch])
                shares = rates[patch, neighbours] / rates[patch].sum()
                members[:, neighbours] += self._rng.multinomial(left[:, patch], shares)

    def _move_random_fields(self, step: float) -> None:
        """An exact step of their Ornstein–Uhlenbeck processes."""
        kept = np.exp(-step * self._network.random_decay)
        sites = self.states[:, self._network.first_random :][:, : len(kept)]
        sites *= kept
        sites += np.sqrt(1 - kept**2) * (self._rng.standard_normal(sites.shape) @ self._random_root)


def _reported(row: updates.Row, states: Array, rng: np.random.Generator) -> Array:
    """What each member reports, as (member, series)."""
    true = states[:, : row.weights.shape[1]] @ row.weights.T
    expected = true * row.reporting
    if row.noise == updates.NORMAL:
        return rng.normal(expected, row.spread)
    if row.noise == updates.EXACT:
        thinned = rng.binomial(np.rint(true).clip(0).astype(np.int64), np.minimum(row.reporting, 1))
        return np.where(row.reporting < 1, thinned, expected)
    if row.noise == updates.NEGATIVE_BINOMIAL:
        expected = expected * rng.gamma(row.spread, 1 / row.spread, expected.shape)
    return rng.poisson(expected.clip(0, _MOST_PEOPLE)).astype(float)
