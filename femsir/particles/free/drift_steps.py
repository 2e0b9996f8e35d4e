"""Time steps for free individuals who drift, or whose diffusion is not one number.

A step has two halves. The first uses the drift and diffusion where the individual starts. The second uses twice
those at the halfway point less the first. That is the weak trapezoidal method of Anderson and Mattingly (2011): its
error in any mean is of second order in the step, away from walls. Transitions go on exactly between the steps'
midpoints, which is Strang's splitting.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.expressions.switches import inside
from femsir.particles.engine import evenly
from femsir.particles.free.brownian import Terrain, stride
from femsir.particles.free.mean_field import MeanField
from femsir.particles.free.state import Crowd, Rules, prepare
from femsir.runtime.jit import compiled, integer

_BATCH = 2**15
_SCOUTS = 1024

# At the default tolerance, in half a step:
_DRIFT_CHANGE = 0.025  # how far the drift's change may carry one, relative to the whole move
_DIFFUSION_CHANGE = 0.012  # the mean square of the diffusion's relative change
_WALL_ERROR = 0.004  # the share who meet a wall, each weighed by how much drift and that change matter to it
_WIDTH_SHARE = 0.25  # the length of the move, in widths of the narrowest kernel
_TRANSITIONS = 0.2  # one individual's transitions and contacts
_LEAST_STEPS = 60  # in the whole run, if a drift varies in time


class Coefficients(NamedTuple):
    """Drifts as (individual, axis), and diffusions as (individual, 1) or (individual, entry of the matrix)."""

    drifts: Array
    diffusions: Array


class Steering:
    """What all runs share.

    Args:
        marks: the ends of the run, and the switches between.
        width: of the narrowest contact kernel.

    Attributes:
        steered: the compartments that take steps.
        scale: how much longer than by default the tolerance lets steps be.
    """

    def __init__(self, model: Model, rules: Rules, marks: Array, width: float) -> None:
        self.mobility, self.rules, self.marks = model._mobility, rules, marks
        domain, until, channels = model.domain, float(marks[-1]), rules.channels
        self.steered = sorted({*self.mobility.general, *self.mobility.drifting})
        self.mean_field = MeanField(model, until) if self.mobility.pulls else None
        self.scale = float(np.sqrt(model.run.tolerance / 1e-5))
        self._longest = until * (min(self.scale / _LEAST_STEPS, 1) if self.mobility.in_time else 1)
        # The rate of a channel that follows the agenda is for each unit of infectivity.
        self._infectivity = np.ones(len(channels.flow))
        for c, typical in enumerate(model._typical_infectivity(until)):
            self._infectivity[channels.timed[c] : channels.starts[c + 1]] = typical
        if any(flow.rate.in_space for flow in model._flows):
            width = min(width, domain.diameter / 16)
        if any(d.is_matrix for d in self.mobility.diffusions) and rules.terrain.walled.any():
            width = min(width, domain.lengths.min() / 8)  # slanted reflections are not exact in a corner
        self.width, self.finest = width, min(domain.spacing / 8, domain.diameter / 500) * np.sqrt(self.scale)

    def longest(self, rates: Array) -> float:
        """The longest step, given the rates of the channels."""
        return min(self._longest, 2 * _TRANSITIONS * self.scale / np.max(rates * self._infectivity, initial=1e-300))

    def coefficients(self, compartment: int, time: float, points: Array, fields: list[list[Array]]) -> Coefficients:
        drifts = np.zeros(points.shape)
        for axis, field in enumerate(self.mobility.drifts.get(compartment, ())):
            drifts[:, axis] = field(points, time)
        if self.mean_field:
            self.mean_field.add_drifts(fields, compartment, time, points, drifts)
        return Coefficients(drifts, self.mobility.diffusions[compartment](points).reshape(len(points), -1))


class Walk:
    """The steps of one run."""

    def __init__(self, steering: Steering, crowd: Crowd, rng: Array, halt: Array) -> None:
        self._steering, self._crowd, self._rng, self._halt = steering, crowd, rng, halt
        self._rows, self._cells, self._groups = crowd.rows, crowd.cells, crowd.compartments
        self._fields: list[list[Array]] = []
        self._size = 0.0

    def _survey(self, time: float) -> None:
        if self._steering.mean_field:
            self._fields = self._steering.mean_field.fields(time, self._rows, self._groups.group_of)

    def stretches(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The stretches for which the caller is to run the transitions. Between each two, a step is taken."""
        steering, marks, done = self._steering, self._steering.marks, start
        for early, late in pairwise([start, *marks[(marks > start) & (marks < end)], end]):
            if early < late and early in marks:  # a drift may have jumped
                self._size = 0.0
                self._survey(inside(early, early, late))
                prepare(steering.rules, self._crowd, np.empty(len(steering.rules.roles)), self._rng, done)
            time = early
            while time < late and not self._halt[0]:
                within = inside(time, early, late)
                size = self._step(within, min(steering.longest(self._crowd.rates), late - early))
                left = np.ceil((late - time) / size * (1 - 1e-9))
                after = time + (late - time) / left if left > 1 else late
                yield done, (done := (time + after) / 2)
                self._move(within, after - time)
                time = after
        yield done, end

    def _move(self, time: float, step: float) -> None:
        batches = [
            (c, first + np.flatnonzero(self._groups.group_of[first : first + _BATCH] == c))
            for first in range(0, len(self._rows), _BATCH)
            for c in self._steering.steered
        ]
        batches = [(c, who) for c, who in batches if len(who)]
        earlier: dict[int, Coefficients] = {}
        for now in (time, time + step / 2):
            self._survey(now)
            for k, (c, who) in enumerate(batches):
                points = _positions(self._rows, who)
                here = self._steering.coefficients(c, now, points, self._fields)
                before = earlier.setdefault(k, here)
                arguments = (self._rows, self._cells, who, *here, *before, step / 2, np.empty(len(who), bool))
                _stride_all(self._steering.rules.terrain, self._rng, *arguments)

    def _step(self, time: float, longest: float) -> float:
        """The length of the next step, from trial moves of a few copies of individuals."""
        if self._size == 0:
            self._size = longest * 1e-6
            while self._size < longest and (excess := self._excess(time, self._size)) < 0.7:
                self._size *= np.clip(0.85 / (excess + 1e-9), 1.3, 30)
        self._size = min(self._size, longest)
        while (excess := self._excess(time, self._size)) > 1.6:
            self._size /= min(excess, 4)
        size, self._size = self._size, self._size * np.clip((excess + 1e-9) ** -0.5, 0.8, 1.5)
        return size

    def _excess(self, time: float, step: float) -> float:
        """About how many times too long this step is."""
        steering, groups, worst = self._steering, self._groups, 0.0
        for c in steering.steered:
            members = groups.members[slice(*groups.starts[c : c + 2])]
            # Anyone may be the next to enter a compartment that is nearly empty.
            who = (
                members[evenly(len(members), _SCOUTS)].astype(int)
                if len(members) > 30
                else evenly(len(self._rows), _SCOUTS)
            )
            rows, cells, bounced = self._rows[who], self._cells[who], np.empty(_SCOUTS, bool)
            before = steering.coefficients(c, time, _positions(self._rows, who), self._fields)
            _stride_all(
                steering.rules.terrain, self._rng, rows, cells, np.arange(_SCOUTS), *before, *before, step / 2, bounced
            )
            after = steering.coefficients(c, time + step / 2, rows[:, :-1].copy(), self._fields)

            drifted = (_squares(before.drifts) + _squares(after.drifts)) * step**2 / 8
            sizes = np.sqrt(_squares(before.diffusions + after.diffusions)) / 2 + 1e-300
            moved = drifted + sizes * step * before.drifts.shape[1]
            changes = (np.sqrt(_squares(after.diffusions - before.diffusions)) / (sizes + sizes.mean() / 20)) ** 2
            errors = (
                np.sqrt(_squares(after.drifts - before.drifts).mean() / moved.mean()) * step / 2 / _DRIFT_CHANGE,
                changes.mean() / _DIFFUSION_CHANGE,
                np.mean(bounced * np.sqrt(drifted / moved + changes)) / _WALL_ERROR,
            )
            # Where the data jump no step would be short enough, so moves below a fraction of a cell always pass.
            resolved = min(max(errors) / steering.scale, moved.mean() / steering.finest**2)
            worst = max(worst, resolved, moved.mean() / (_WIDTH_SHARE * steering.width) ** 2 / steering.scale)
        return worst


def _positions(rows: Array, who: Array) -> Array:
    points = np.empty((len(who), rows.shape[1] - 1))
    _copy_positions(rows, who, points)
    return points


@compiled
def _copy_positions(rows: Array, who: Array, points: Array) -> None:
    for k in range(len(who)):
        for axis in range(points.shape[1]):
            points[k, axis] = rows[np.uint32(who[k]), axis]


def _squares(rows: Array) -> Array:
    return np.einsum("pk,pk->p", rows, rows)


@compiled
def _stride_all(
    terrain: Terrain,
    rng: Array,
    rows: Array,
    cells: Array,
    who: Array,
    drifts: Array,
    diffusions: Array,
    earlier_drifts: Array,
    earlier_diffusions: Array,
    duration: float,
    bounced: Array,
) -> None:
    """Move individuals at twice their coefficients less the earlier ones."""
    dimension = drifts.shape[1]
    for k in range(len(who)):
        now, then = drifts[k], earlier_drifts[k]
        drift = (
            2 * now[0] - then[0],
            2 * now[1] - then[1] if dimension > 1 else 0.0,
            2 * now[2] - then[2] if dimension > 2 else 0.0,
        )
        now, then = diffusions[k], earlier_diffusions[k]
        xx = yy = zz = np.sqrt(max(2 * now[0] - then[0], 0.0))
        yx = zx = zy = 0.0
        if len(now) > 1:  # Cholesky's factor, cut back where extrapolating has spoilt the matrix
            yy = np.sqrt(max(2 * now[dimension + 1] - then[dimension + 1], 0.0))
            yx = min(max((2 * now[1] - then[1]) / (xx + 1e-300), -yy), yy)
            yy = np.sqrt(max(yy * yy - yx * yx, 0.0))
            if dimension > 2:
                zz = np.sqrt(max(2 * now[8] - then[8], 0.0))
                zx = min(max((2 * now[2] - then[2]) / (xx + 1e-300), -zz), zz)
                zz = np.sqrt(max(zz * zz - zx * zx, 0.0))
                zy = min(max((2 * now[5] - then[5] - zx * yx) / (yy + 1e-300), -zz), zz)
                zz = np.sqrt(max(zz * zz - zy * zy, 0.0))
        root = (xx, yx, yy, zx, zy, zz)
        cells[who[k]], bounced[k] = stride(
            terrain, rng, rows[who[k]], integer(cells[who[k]]), duration, drift, root, now
        )
