"""A model's domain and diffusions, as the tables that `brownian` reads."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError
from femsir.expressions.fields import Field
from femsir.particles.free.motion.brownian import Geometry, Motion
from femsir.space.domains.domain import Domain
from femsir.space.domains.simplices import Simplices

# A time factor is interpolated piece by piece, at these Chebyshev points of [0, 1].
_DEGREE = 7
_POINTS = (1 + chebyshev.chebpts1(_DEGREE + 1)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, _DEGREE))
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_POINTS, _DEGREE))
_ACCURACY = 1e-7
_LEAST_PIECES = 64
_MOST_PIECES = 50_000


def exact_motion(model: CompiledModel, breakpoints: Array) -> tuple[Motion, Array]:
    """The motion of the rows that take no time steps, and the largest diffusion that each bucket ever has in it."""
    mobility = model.mobility
    diffusion = np.append(mobility.constants, 0.0)  # the vacant do not move
    diffusion[mobility.drifting] = 0
    factors = {row: factor for row in np.flatnonzero(diffusion) if (factor := mobility.diffusions[row].time_factor)}
    distinct = list(dict.fromkeys(factors.values()))
    knots, readings, peaks = _clocks(distinct, breakpoints)

    clock = np.full(len(diffusion), -1)
    largest = diffusion.copy()
    for row, factor in factors.items():
        clock[row] = distinct.index(factor)
        largest[row] *= peaks[clock[row]]
    return Motion(_geometry(model.domain, mobility.moving), diffusion, clock, knots, readings), largest


def _clocks(factors: Sequence[Field], breakpoints: Array) -> tuple[Array, Array, Array]:
    """The integrals of functions of time as `Motion.knots` and `Motion.readings`, and the largest value of each."""
    if not factors or breakpoints[-1] == 0:
        return np.zeros(1), np.zeros((len(factors), 1, _DEGREE + 2)), np.zeros(len(factors))
    starts, lengths, samples = _resolved(factors, breakpoints)
    powers = np.arange(1, _DEGREE + 2)
    integrals = (samples @ _TO_POWERS.T) / powers * lengths[:, None]  # (clock, piece, power), in shares of a piece
    increments = integrals.sum(axis=2, keepdims=True)
    at_knots = increments.cumsum(axis=1) - increments
    readings = np.concatenate([at_knots, integrals / lengths[:, None] ** powers], axis=2)
    return starts, np.ascontiguousarray(readings), samples.max(axis=(1, 2))


def _resolved(factors: Sequence[Field], breakpoints: Array) -> tuple[Array, Array, Array]:
    """Pieces of time on which the functions are polynomials: starts, lengths, and (clock, piece, point) values."""
    until = breakpoints[-1]
    waiting = []
    for start, end in pairwise(breakpoints):
        count = int(np.ceil(_LEAST_PIECES * (end - start) / until))
        waiting += list(pairwise(np.linspace(start, end, count + 1)))
    waiting.reverse()

    pieces = []
    while waiting:
        start, end = waiting.pop()
        values = np.array([[factor.at(time) for time in start + (end - start) * _POINTS] for factor in factors])
        errors = np.abs(values @ _TO_CHEBYSHEV[-2:].T).max(axis=1)
        is_rough = errors > _ACCURACY * values.max(axis=1)
        if not is_rough.any() or end - start < _ACCURACY * until:
            pieces.append((start, end - start, values))
        elif len(pieces) < _MOST_PIECES:
            middle = (start + end) / 2
            waiting += [(middle, end), (start, middle)]
        else:
            key = factors[int(is_rough.argmax())].key
            raise InputError(f"{key}: it varies too fast in time to be followed. Give its mean over the fastest cycle.")
    starts, lengths, samples = zip(*pieces, strict=True)
    return np.array(starts), np.array(lengths), np.stack(samples, axis=1)


def _geometry(domain: Domain, moving: bool) -> Geometry:
    box = Geometry(
        is_mesh=False,
        low=domain.bounds[:, 0].copy(),
        lengths=domain.lengths,
        periods=domain.lengths * domain.periodic,
        walled=~np.array(domain.periodic) & (not domain.unbounded),
        origins=np.empty((0, 0)),
        gradients=np.empty((0, 0, 0)),
        neighbours=np.empty((0, 0), np.int32),
        step_variances=np.empty(0),
    )
    if not isinstance(domain, Simplices):
        return box
    clearance = np.zeros(len(domain.cells))  # of each cell from the walls
    if moving:
        cell_sizes = np.linalg.norm(domain.cell_axes, axis=2).max(axis=1)
        clearance = domain.walls.clearance(domain.origins, domain.diameter) - cell_sizes
    return box._replace(
        is_mesh=True,
        origins=domain.origins,
        gradients=domain.gradients,
        neighbours=domain.neighbours,
        step_variances=np.maximum(clearance / 4, domain.spacing / 2) ** 2,
    )
