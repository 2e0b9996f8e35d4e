"""A fit's files, and what its search has reached while it goes on."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy import stats

from femsir.inference.fitting import Fit, course_table
from femsir.inference.results import FITTED_SERIES, Course, Estimate, Fitted
from femsir.io.store.folder import VIEWS, Folder
from femsir.io.store.inference.archive import archived, from_members, read_archive
from femsir.io.store.record import Contents
from femsir.io.store.tables import as_cell, csv_rows, encoded, label_cells, or_empty, reading
from femsir.results.model_info import NotStored
from femsir.results.table import time_axis
from femsir.runtime.autosave import Autosaving

_PLAIN_MEMBERS = ("draws", "log_likelihood", "converged", "method", "notes", "seed")


class SearchWriter(Autosaving):
    """Call it with the best values so far. They are all that a fit leaves if it is stopped."""

    def __init__(self, folder: Folder) -> None:
        super().__init__()
        self._folder = folder
        self._is_begun = False

    def __call__(self, values: Mapping[str, float], share_of_rows: float) -> None:
        self._rows = [[name, value, share_of_rows] for name, value in values.items()]
        self.grown()

    def save(self) -> None:
        if not self._is_begun:
            self._folder.begin("search", {})
            self._is_begun = True
        table = csv_rows([["parameter", "value", "share_of_rows"], *self._rows])
        self._folder.write("search.csv", lambda: [table])


def write_fit(folder: Folder, fit: Fit) -> None:
    begin = folder.model.run.begin
    estimates = [[name, *estimate] for name, estimate in fit.estimates.items()]
    draws = np.transpose(list(fit.draws.values())).tolist()  # (draw, parameter)
    draw_rows = [[number, *values] for number, values in enumerate(draws)]
    course = course_table(fit.course, begin)
    course = replace(course, series={name: np.array(or_empty(own), object) for name, own in course.series.items()})
    totals = {target: fitted.total or fitted for target, fitted in fit.fitted.items()}

    settings = {"seed": fit.seed, "method": fit.method, "converged": bool(fit.converged), "notes": fit.notes}
    has_regions = any(fitted.total for fitted in fit.fitted.values())
    if has_regions:
        settings["files"] = [*VIEWS["fit"].files, "total_fitted.csv"]
    folder.begin("fit", settings)
    folder.write("estimates.csv", lambda: [csv_rows([["parameter", *Estimate._fields], *estimates])])
    folder.write("fitted.csv", partial(_fitted_table, fit.fitted, begin))
    if has_regions:
        folder.write("total_fitted.csv", partial(_fitted_table, totals, begin))
    folder.write("draws.csv", lambda: [csv_rows([["draw", *fit.draws], *draw_rows])])
    folder.write("course.csv", partial(encoded, course))
    folder.write("fit.npz", partial(archived, _as_tree(fit)))
    folder.finish("fit")
    folder.remove("search")


def _fitted_table(tables: Mapping[str, Fitted], begin: datetime.date | None) -> Iterator[bytes]:
    yield csv_rows([["target", "location", *time_axis(np.empty(0), begin), *FITTED_SERIES]])
    for target, fitted in tables.items():
        stamps = list(map(label_cells, time_axis(fitted.times, begin).values()))
        for index, location in enumerate(fitted.locations):
            columns = [or_empty(getattr(fitted, name)[:, index]) for name in FITTED_SERIES]
            yield csv_rows([target, as_cell(location), *row] for row in zip(*stamps, *columns, strict=True))


def _as_tree(fit: Fit) -> dict[str, Any]:
    return {
        **{name: getattr(fit, name) for name in _PLAIN_MEMBERS},
        "estimates": fit.estimates,
        "priors": {name: [law.dist.name, law.args, law.kwds] for name, law in fit.priors.items()},
        "fitted": {target: asdict(fitted) for target, fitted in fit.fitted.items()},
        "course": vars(fit.course),
    }


class StoredFit(Fit):
    """It has all the numbers. Its `priors` are those that are among scipy's own laws."""

    def __init__(self, folder: Contents, model: Any) -> None:
        self.model = model
        path = folder.file("fit.npz")
        with reading(path, TypeError):
            tree = read_archive(path)
            for name in _PLAIN_MEMBERS:
                setattr(self, name, tree[name])
            self.estimates = {name: Estimate(*numbers) for name, numbers in tree["estimates"].items()}
            self.course = Course(**tree["course"])
            self.fitted = {target: from_members(Fitted, members) for target, members in tree["fitted"].items()}
            self.priors = {}
            for name, (family_name, arguments, keywords) in tree["priors"].items():
                family = getattr(stats, family_name, None)
                if isinstance(family, stats.rv_continuous):
                    self.priors[name] = family(*arguments, **keywords)

    def log_posterior(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotStored

    def forecast(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotStored
