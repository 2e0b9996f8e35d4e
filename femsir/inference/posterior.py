"""Finding the posterior's mode, and drawing from the posterior."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.inference.filtering.schedule import Leg
from femsir.inference.likelihood import Likelihood

_DIFFERENCE = 1e-5
_MOST_ITERATIONS = 15
_MOST_RESTARTS = 6
# The search first fits this many legs, or up to twice as many.
_FEWEST_LEGS = 8
# How far from the mode, in posterior standard deviations, a search may stop.
ROUGH = 1.0
FINE = 0.1
_TAIL_FREEDOM = 6
_ENOUGH_DRAWS = 250


class Mode(NamedTuple):
    """Where a search stopped.

    Attributes:
        information: the outer product of the counts' scores, with the priors' (Berndt, Hall, Hall and Hausman).
        distance: from there to the mode in standard deviations, by the Newton step.
    """

    point: Array
    information: Array
    distance: float


class Draws(NamedTuple):
    """Points as (draw, coordinate), with weights that add up to 1."""

    points: Array
    weights: Array

    @property
    def effective_count(self) -> float:
        return float(1 / np.square(self.weights).sum())

    @property
    def mean(self) -> Array:
        return self.weights @ self.points

    @property
    def covariance(self) -> Array:
        offsets = self.points - self.mean
        return (offsets.T * self.weights) @ offsets


class _Slope(NamedTuple):
    log_posterior: float
    gradient: Array
    information: Array


class Search:
    """Climbs the posterior by BFGS, on ever more of the data.

    The fit to n legs starts from the fit to fewer, as far as n with its last binary digit cleared. The early rows thus
    lead the way past local maxima. And since that ladder depends on n alone, fits for many origins share most of their
    work while none depends on which others are made.

    Args:
        watch: is given each point that the search reaches, and the number of legs that it is fitting.
    """

    def __init__(self, likelihood: Likelihood, watch: Callable[[Array, int], None] = lambda point, legs: None) -> None:
        self.likelihood = likelihood
        self.watch = watch
        self._rough_modes: dict[bytes, Mode] = {}

    def rough_mode(self, legs: Sequence[Leg]) -> Mode:
        key = legs[-1].digest
        if key not in self._rough_modes:
            fewer = len(legs) & (len(legs) - 1) or len(legs) // 2
            starts = [self.rough_mode(legs[:fewer]).point] if fewer >= _FEWEST_LEGS else []
            self._rough_modes[key] = self.climb(
                self._possible([*starts, self.likelihood.priors.start], legs), legs, ROUGH
            )
        return self._rough_modes[key]

    def _possible(self, starts: Sequence[Array], legs: Sequence[Leg]) -> Array:
        for start in starts:
            if self.likelihood.log_chances_at(start, legs) is not None:
                return start
        self.likelihood.progress_at(starts[-1], legs)  # raises what is wrong, if it can be named
        raise InputError("the model overflows at the values in [parameters]. Start from more likely ones.")

    def slope(self, point: Array, legs: Sequence[Leg]) -> _Slope | None:
        """By forward differences; None at the edge of what is possible."""
        priors = self.likelihood.priors
        points = point + _DIFFERENCE * np.vstack([np.zeros(len(point)), np.eye(len(point))])
        log_priors = priors.log_density(points)
        log_chances = self.likelihood.log_chances(points, legs) if np.isfinite(log_priors).all() else [None]
        if any(each is None for each in log_chances):
            return None
        terms = np.array(log_chances)  # (point, count)
        scores = (terms[1:] - terms[0]) / _DIFFERENCE
        gradient = scores.sum(axis=1) + (log_priors[1:] - log_priors[0]) / _DIFFERENCE
        information = scores @ scores.T + np.diag(np.minimum(priors.spreads, 3.0) ** -2)
        return _Slope(float(terms[0].sum() + log_priors[0]), gradient, information)

    def climb(self, point: Array, legs: Sequence[Leg], tolerance: float) -> Mode:
        """BFGS runs in coordinates that the information makes round, and starts again as that changes."""
        for attempt in range(_MOST_RESTARTS + 1):
            slope = self.slope(point, legs)
            if slope is None:
                return Mode(point, np.diag(self.likelihood.priors.spreads**-2), np.inf)
            axes = axes_of(slope.information)
            mode = Mode(point, slope.information, float(np.linalg.norm(axes.T @ slope.gradient)))
            if mode.distance <= tolerance or attempt == _MOST_RESTARTS:
                break
            point = self._bfgs(point, axes, slope.log_posterior, legs, tolerance)
            if np.array_equal(point, mode.point):
                break
        self.watch(point, len(legs))
        return mode

    def _bfgs(self, origin: Array, axes: Array, height: float, legs: Sequence[Leg], tolerance: float) -> Array:
        def cost(position: Array) -> tuple[float, Array]:
            slope = self.slope(origin + axes @ position, legs)
            if slope is None:
                return 1e6 * (1 + position @ position), 2e6 * position
            return height - slope.log_posterior, -axes.T @ slope.gradient

        result = optimize.minimize(
            cost,
            np.zeros(len(origin)),
            jac=True,
            method="BFGS",
            callback=lambda position: self.watch(origin + axes @ position, len(legs)),
            options={"gtol": 0.7 * tolerance, "norm": 2, "maxiter": _MOST_ITERATIONS},
        )
        return origin + axes @ result.x if result.fun < 0 else origin


def axes_of(information: Array) -> Array:
    """The principal axes of a normal law, as columns that are one standard deviation long."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))


def laplace(likelihood: Likelihood, mode: Mode, legs: Sequence[Leg]) -> Mode:
    """The mode with the posterior's curvature for its information, by differences over a standard deviation."""
    count = len(mode.point)
    unit = np.eye(count)
    pairs = np.transpose(np.triu_indices(count, 1))
    directions = np.vstack([unit, (unit[pairs[:, 0]] + unit[pairs[:, 1]]) / np.sqrt(2)])
    for _ in range(2):  # again if the first axes were of quite the wrong lengths
        axes = axes_of(mode.information)
        offsets = np.vstack([np.zeros(count), directions, -directions]) @ axes.T
        heights = likelihood.log_posterior(mode.point + offsets, legs)
        if not np.isfinite(heights).all():
            return mode
        ahead, behind = heights[1:].reshape(2, -1)
        along = 2 * heights[0] - ahead - behind
        curvature = np.diag(along[:count])
        for (first, second), value in zip(pairs, along[count:], strict=True):
            curvature[first, second] = curvature[second, first] = value - (along[first] + along[second]) / 2
        values, vectors = np.linalg.eigh(curvature)
        inverse_axes = np.linalg.inv(axes)
        information = inverse_axes.T @ (vectors * np.maximum(values, 0.1)) @ vectors.T @ inverse_axes
        mode = mode._replace(information=information)
        if values.min() > 0.2 and values.max() < 5:
            break
    return mode


def normal_draws(mode: Mode, count: int, rng: np.random.Generator) -> Draws:
    """From the normal law at a mode, in opposite pairs. Half the `count` is a power of 2."""
    levels = stats.qmc.Sobol(len(mode.point), seed=rng).random(count // 2)
    offsets = special.ndtri(levels.clip(1e-9, 1 - 1e-9)) @ axes_of(mode.information).T
    return Draws(mode.point + np.vstack([offsets, -offsets]), np.full(count, 1 / count))


def importance_draws(likelihood: Likelihood, mode: Mode, legs: Sequence[Leg], rng: np.random.Generator) -> Draws:
    """Adaptive importance sampling from Student laws, each fitted to the weighted draws before it.

    Every draw is weighed against the mixture of all those laws (Cornuet, Marin, Mira and Robert).
    """
    dimension = len(mode.point)
    centre = mode.point
    shape = np.linalg.inv(mode.information)
    proposals = []
    points = np.empty((0, dimension))
    heights = np.empty(0)
    for count in (256, 256, 512, 1024, 2048):
        proposal = stats.multivariate_t(centre, shape, df=_TAIL_FREEDOM, allow_singular=True)
        proposals.append((count, proposal))
        levels = stats.qmc.Sobol(dimension + 1, seed=rng).random(count).clip(1e-9, 1 - 1e-9)
        radii = np.sqrt(_TAIL_FREEDOM / stats.chi2.ppf(levels[:, -1:], _TAIL_FREEDOM))
        new = centre + radii * special.ndtri(levels[:, :-1]) @ np.linalg.cholesky(shape).T
        points = np.vstack([points, new])
        heights = np.append(heights, likelihood.log_posterior(new, legs))
        if not np.isfinite(heights).any():
            return Draws(mode.point[None], np.ones(1))
        mixture = special.logsumexp([np.log(size) + law.logpdf(points) for size, law in proposals], axis=0)
        draws = Draws(points, special.softmax(heights - mixture))
        if len(proposals) > 1 and draws.effective_count >= _ENOUGH_DRAWS:
            break
        trust = draws.effective_count / (draws.effective_count + 2 * dimension)
        centre = trust * draws.mean + (1 - trust) * centre
        shape = trust * draws.covariance + (1 - trust) * shape
    return draws
