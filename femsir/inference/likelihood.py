"""The likelihood of a model's tables, as a function of its estimated parameters."""

import dataclasses
import secrets
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError, collected_warnings, located, unknown
from femsir.inference.filtering.passes import Filter, Progress, observable_name
from femsir.inference.filtering.schedule import Leg, Table, tables_of
from femsir.inference.priors import Priors
from femsir.inference.reduction.builder import Reducer
from femsir.inference.reduction.choosing import choose_patches
from femsir.inference.reduction.patches import Patches
from femsir.model.run import population_of
from femsir.runtime.executors import distributed
from femsir.runtime.threads import spread, using_workers

_BYTES_REMEMBERED = 4e8
_MOST_REMEMBERED = 2000
# Below this size of state a pass is mostly Python, and threads gain nothing.
_WORTH_THREADS = 60

# In a worker: the likelihood of its latest job, by the job's token.
_in_worker: dict[str, "Likelihood"] = {}


class Likelihood:
    """It remembers where recent passes stopped, so more rows at the same parameters cost only those rows.

    Attributes:
        source: the user's model.
        model: the same, with the tables' observables among its own.
        size: the number of entries in the state that have a covariance.
    """

    def __init__(self, model: CompiledModel, executor: Any = None) -> None:
        population_of(model.run)
        self.source = model
        self._executor = executor
        self._token = secrets.token_hex(16)
        self.tables = tables_of(model.description)
        self.priors = Priors(model)
        self.model = _observing(model, self.tables)
        self.patches = choose_patches(
            self.model, any(table.regions for table in self.tables), self._estimated_kernels()
        )
        self._reducer = Reducer(self.patches, min(table.period for table in self.tables))
        self._memberships = [_membership(table, self.patches) for table in self.tables]
        self._passes: OrderedDict[tuple[bytes, bytes], Progress] = OrderedDict()
        self._lock = Lock()
        self.size = self.filter_at(self.priors.start).reduced.uncertain

    @property
    def method(self) -> str:
        """How the likelihood is found, in words."""
        count = self.patches.count
        space = "one well-mixed population" if count == 1 else f"{count} patches of the mesh"
        has_stages = self.model.stays or any(table.data.delay is not None for table in self.tables)
        stages = ", with durations as Markov stages" if has_stages else ""
        return f"a Kalman filter of the epidemic's mean and covariance on {space}{stages}"

    def _estimated_kernels(self) -> set[Any]:
        def kernels(model: CompiledModel) -> set[Any]:
            return {event.force.kernel for event in model.events if event.force}

        return kernels(self.model) - kernels(self.model_at(self.priors.named(self.priors.start)))

    def model_at(self, values: Mapping[str, float]) -> CompiledModel:
        with collected_warnings():  # the user's own model gave them
            return self.model.with_parameters(values)

    def filter_at(self, point: Array) -> Filter:
        return Filter(self.model_at(self.priors.named(point)), self._reducer, self.tables, self._memberships)

    def progress_at(self, point: Array, legs: Sequence[Leg]) -> Progress:
        """The filter after these legs."""
        key = point.tobytes()
        with self._lock:
            known = (self._passes.get((key, leg.digest)) for leg in reversed(legs))
            earlier = next((progress for progress in known if progress), None)
        if earlier and earlier.legs == len(legs):
            return earlier
        with np.errstate(all="ignore"):
            progress = self.filter_at(point).run(legs, earlier)
        with self._lock:
            self._passes[key, legs[-1].digest] = progress
            while len(self._passes) > min(_BYTES_REMEMBERED / progress.moments.nbytes, _MOST_REMEMBERED):
                self._passes.popitem(last=False)
        return progress

    def log_chances(self, points: Array, legs: Sequence[Leg]) -> list[Array | None]:
        """For each point, the logarithm of every count's chance; None where the model cannot be used."""
        if self._executor is None or self.size < _WORTH_THREADS:
            work = 0 if self.size < _WORTH_THREADS else 100 * self.size**2 * len(legs) * len(points)
            return spread(partial(self.log_chances_at, legs=legs), points, work)
        prepare = partial(_task_in_worker, self._token, self.source, legs)
        with distributed(prepare, points, self._executor) as results:
            return list(results)

    def log_chances_at(self, point: Array, legs: Sequence[Leg]) -> Array | None:
        try:
            with using_workers(1):
                log_chances = np.concatenate([np.empty(0), *self.progress_at(point, legs).log_chances])
        except InputError:  # such as a negative rate, or more seeds than people
            return None
        return log_chances if np.isfinite(log_chances).all() else None

    def log_posterior(self, points: Array, legs: Sequence[Leg]) -> Array:
        """Up to a constant, in the priors' coordinates."""
        totals = self.priors.log_density(points)
        possible = np.flatnonzero(np.isfinite(totals))
        for index, log_chances in zip(possible, self.log_chances(points[possible], legs), strict=True):
            totals[index] += -np.inf if log_chances is None else log_chances.sum()
        return totals


def _task_in_worker(token: str, model: CompiledModel, legs: Sequence[Leg]) -> Callable[[Array], Array | None]:
    if (likelihood := _in_worker.get(token)) is None:
        _in_worker.clear()
        with collected_warnings():
            likelihood = _in_worker[token] = Likelihood(model)
    return partial(likelihood.log_chances_at, legs=legs)


def _observing(model: CompiledModel, tables: Sequence[Table]) -> CompiledModel:
    """The model with the tables' observables, and without those for each region, which would only cost time."""
    given = model.description.observe
    observe = {name: weights for name, weights in given.items() if name in model.observations.named}
    for table in tables:
        observable = table.data.observable
        with located(f"data.{table.name}.observable"):
            if isinstance(observable, str) and observable not in given:
                if observable.partition(".")[0] not in model.layout.compartments:
                    raise unknown("observable", observable, [*model.layout.compartments, *given])
                observable = {observable: 1.0}
        observe[observable_name(table)] = given[observable] if isinstance(observable, str) else observable
    with collected_warnings():
        return model.recompiled(dataclasses.replace(model.description, observe=observe), changed=())


def _membership(table: Table, patches: Patches) -> Array:
    """Whether each patch counts towards each series, as (series, patch)."""
    if not table.regions:
        return np.ones((1, patches.count))
    return np.array([patches.in_region(region) for region in table.regions], float)
