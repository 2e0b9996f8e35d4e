"""The results that are shown together, and the units that they are shown in."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from femsir.arrays import Array
from femsir.fluctuations.result import Fluctuations
from femsir.io.store.results import by_view, view_of
from femsir.io.store.tables import dates
from femsir.io.store.writers import FEWEST_RUNS_FOR_QUANTILES
from femsir.limit.result import Limit
from femsir.model.run import population_of
from femsir.particles.result import Runs
from femsir.results.model_info import ModelInfo, NotStored, info_of

if TYPE_CHECKING:  # slow to load
    from femsir.analysis.threshold import Threshold

_EXPECTED = "each of solve, fluctuate and simulate, and with those one of threshold"


@dataclass(frozen=True)
class Views:
    """Results of one model. There is at least a limit or runs."""

    model: ModelInfo
    limit: Limit | None
    noise: Fluctuations | None
    runs: Runs | None
    threshold: Threshold | None

    @classmethod
    def of(cls, results: Sequence[Any]) -> Views:
        """From results in any order. Fluctuations bring their limit along."""
        views = ["limit", "fluctuations", "particles"]
        if not all(view_of(result) == "threshold" for result in results):
            views.append("threshold")
        found = by_view(results, views, _EXPECTED)
        limit = found.get("limit")
        model = info_of((limit or found["particles"]).model)
        return cls(model, limit, found.get("fluctuations"), found.get("particles"), found.get("threshold"))

    @property
    def curves(self) -> list[Limit | Runs]:
        """The results that follow the observables over time, the limit first."""
        return [view for view in (self.limit, self.runs) if view is not None]

    @property
    def compartment(self) -> str:
        """The one to show by default: the first that is infectious."""
        return (self.model.infectious or self.model.compartments)[0]

    @property
    def population(self) -> int | None:
        """What axes count in, if it is known and the views do not differ about it."""
        sizes = {view.population for view in (self.noise, self.runs) if view is not None}
        if not sizes:
            return population_of(self.model.run) if self.model.run.population else None
        return sizes.pop() if len(sizes) == 1 else None

    @property
    def scale(self) -> int:
        """What a share of the population is multiplied by when it is shown."""
        return self.population or 1

    @property
    def has_many_runs(self) -> bool:
        """Whether the runs are shown by their quantiles, and not one by one."""
        return self.runs is not None and len(self.runs) >= FEWEST_RUNS_FOR_QUANTILES

    def reliable(self, observable: str) -> Array | None:
        """When the Gaussian band can be trusted, as (time,); None if a stored folder does not say."""
        assert self.noise is not None
        try:
            return np.asarray(self.noise.reliable(observable), bool)
        except NotStored:
            return None

    @property
    def begin(self) -> datetime.date | None:
        return self.model.run.begin

    def moment(self, time: float) -> str:
        return moment(self.begin, time)


def moment(begin: datetime.date | None, time: float) -> str:
    """A time in words: its date, to the minute if need be, where the model has dates."""
    if begin is None:
        return f"t = {time:g}"
    (date,) = dates(np.array([time]), begin)
    return date.replace("T", " ")[: len("2014-05-12 06:30")]
