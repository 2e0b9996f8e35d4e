"""The arguments of `validate`, once they are checked."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import InputError, choice, collected_warnings, shown
from femsir.model.run import Run
from femsir.particles.result import Runs, simulate

MOST_TIMES = 10
_FEWEST_TIMES = 4
_MOST_OTHER_OBSERVABLES = 8
# Fewer runs than this are not worth sending elsewhere.
_FEWEST_REMOTE_RUNS = 9


@dataclass(frozen=True, eq=False)
class Request:
    """Neither model has random rates.

    Attributes:
        model: what the limit solves.
        particle_model: what the particles follow. Its head counts are fixed as shares of the user's population.
        names: the observables that are compared.
        runs, simulated: None leaves the choice to `sizing`.
    """

    model: Model
    particle_model: Model
    run: Run
    times: Array
    names: list[str]
    runs: int | None
    simulated: int | None
    seed: int
    false_alarm: float
    executor: Executor | None
    progress: bool

    def simulate(
        self, population: int, runs: int, seed: int, *, start: str | None = None, engine: str | None = None
    ) -> Runs:
        """Runs of the particles' model. The user did not choose their population, and is not warned about it."""
        with collected_warnings():
            return simulate(
                self.particle_model,
                self.times,
                population=population,
                runs=runs,
                seed=seed,
                start=start or self.run.start,
                engine=engine or self.run.engine,
                executor=self.executor if runs >= _FEWEST_REMOTE_RUNS else None,
                progress=self.progress,
            )


def times_to_compare(model: Model, asked: Array) -> Array:
    """A few of the times, and 0. An outbreak's course must be seen too, to know whether it could have died out."""
    if model.compiled.observations.are_incidences(*model.observables).any():  # their intervals must stay as they are
        return np.union1d([0.0], asked)
    if len(asked) < _FEWEST_TIMES:
        even = np.linspace(0, asked[-1], _FEWEST_TIMES + 1)
        distances = np.abs(even[:, None] - asked).min(axis=1)
        asked = np.union1d(asked, even[distances > 1e-6 * asked[-1]])
    return np.union1d([0.0], thinned(asked, MOST_TIMES - 1))


def thinned(times: Array, most: int) -> Array:
    """Every so many, counting back from the last."""
    stride = math.ceil(len(times) / most)
    return times[::-stride][::-1]


def names_to_compare(model: Model, observables: Sequence[str] | None) -> list[str]:
    """The compartments, and then the observables that are asked for, or else the first few."""
    compartments = list(model.compartments)
    if observables is None:
        by_group = set(model.compiled.layout.names)
        others = [name for name in model.observables if name not in compartments]
        others.sort(key=lambda name: name in by_group)  # the user's own come first
        return compartments + others[:_MOST_OTHER_OBSERVABLES]
    if isinstance(observables, str) or not isinstance(observables, Iterable):
        raise InputError(f"observables must be a list of names, not {shown(observables)}.")
    chosen = [choice("observable", name, model.observables) for name in observables]
    return list(dict.fromkeys(compartments + chosen))


def checked_particle_model(particles: object, model: Model) -> Model:
    if not isinstance(particles, Model):
        raise InputError(f"particles must be a Model, or what simulate made of one, not {shown(particles)}.")
    if particles.observables != model.observables:
        raise InputError("the particles have other compartments or observables than the model; give both the same.")
    return particles
