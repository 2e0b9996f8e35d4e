"""What the commands print."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femsir.compiled.model import Model
from femsir.inference.results import Estimate, Forecast, Prediction
from femsir.io.scenario.sweeps import Sweep
from femsir.io.store.folder import Folder
from femsir.plotting.fit_words import latest_predictions, parameters_in_words, rows_in_words, scores_in_words
from femsir.plotting.take_off import outbreak_sentences, take_off
from femsir.plotting.views import Views, moment
from femsir.space.data.census import census_lines
from femsir.validation.comparison import INCONCLUSIVE
from femsir.validation.result import Validation

if TYPE_CHECKING:  # slow to load
    from femsir.analysis.sensitivity import Sensitivity
    from femsir.analysis.threshold import Threshold
    from femsir.inference.fitting import Fit

_MOST_ROWS = 25
_MOST_COLUMNS = 8
_MOST_LOCATIONS = 8
_LINE_WIDTH = 100

Columns = dict[str, list[str]]  # the cells of a printed table, by their titles


def print_summary(file: Path, model: Model, results: Sequence[Any], validation: Validation | None) -> None:
    views = Views.of(results)
    _print_heading(file, model)
    if limit := views.limit:
        print(f"limit: {limit.steps:,} time steps")
        if limit.error is not None:
            print(f"  chosen for an accuracy of {limit.accuracy:g}: {repr(limit.model.domain).strip('<>')}")
            print(f"  tolerance {limit.tolerance:.1g}, estimated error {limit.error:.1e}")
    if noise := views.noise:
        print(f"fluctuations: {noise.population:,} individuals, {noise.start} start")
    if runs := views.runs:
        print(f"particles: {repr(runs).strip('<>')}, {runs.events.sum():,} events")

    # The people of a real place are counted. A theorem's population is a parameter, and shares are what it keeps.
    is_real = model.domain.map_projection is not None or isinstance(model.description.run.population, str)
    in_people = is_real and views.population is not None
    unit = "People (the CSV files have shares)" if in_people else "Shares of the population"
    print(f"\n{unit} at {views.moment(views.curves[0].times[-1])}:")
    _print_table(_final_values(views, in_people), "observables")
    print_paragraph(_doubts_about_bands(views))
    print_paragraph(" ".join(outbreak_sentences(views)))
    if validation:
        print_paragraph(f"Validation: {validation.verdict}. {validation.summary}")
        if validation.verdict == INCONCLUSIVE:
            print_paragraph("For a verdict, run femsir validate on the scenario, or give more runs, as with --runs 50.")


def _print_heading(file: Path, model: Model) -> None:
    print(f"{file.name}: {repr(model.domain).strip('<>')}")
    for line in census_lines(model.domain, model.description.fields):
        print(textwrap.fill(line, _LINE_WIDTH, subsequent_indent="  "))


def _final_values(views: Views, in_people: bool) -> Columns:
    def amounts(shares: Iterable[float]) -> list[str]:
        return [f"{views.scale * share:z,.0f}" for share in shares] if in_people else _cells(shares)

    names = views.model.observables
    columns = {"": list(names)}
    if limit := views.limit:
        columns["limit"] = amounts(limit.series[name][-1] for name in names)
    if noise := views.noise:
        marks = [" " if noise.reliable(name)[-1] else "?" for name in names]
        deviations = amounts(noise.series[name][-1] for name in names)
        columns["sd"] = [cell + mark for cell, mark in zip(deviations, marks, strict=True)]
    growth = take_off(views)
    if views.runs and growth and 0 < growth.took_off.sum() < len(views.runs):
        # A mean over outbreaks and extinctions would describe no run.
        ends = [views.runs.series[name][growth.took_off, -1] for name in names]
        for title, level in {"median of outbreaks": 0.5, "5%": 0.05, "95%": 0.95}.items():
            columns[title] = amounts(np.quantile(values, level) for values in ends)
    elif runs := views.runs:
        columns["mean of runs"] = amounts(runs.mean(name)[-1] for name in names)
        if len(runs) > 1:
            columns["sd of runs"] = amounts(runs.std(name)[-1] for name in names)
    if limit:
        columns["limit's peak"] = amounts(limit.series[name].max() for name in names)
        peak_times = [limit.times[limit.series[name].argmax()] for name in names]
        columns |= {"on": list(map(views.moment, peak_times))} if views.begin else {"at t": _cells(peak_times)}
    return columns


def _doubts_about_bands(views: Views) -> str:
    if views.noise is None:
        return ""
    reliable = np.array([views.noise.reliable(name) for name in views.model.observables], bool)  # (observable, time)
    if reliable.all():
        return ""
    if not reliable.any():
        return "The standard deviations cannot be trusted at any time, so they are marked ?. Go by particle runs."
    marked = "" if reliable[:, -1].all() else ", among them those marked ?"
    return (
        f"{np.count_nonzero(~reliable):,} of the {reliable.size:,} standard deviations cannot be trusted{marked}. "
        "reliable.csv says which; go by particle runs there."
    )


def print_threshold(file: Path, threshold: Threshold) -> None:
    _print_heading(file, threshold.model)
    print_paragraph(str(threshold))
    print()
    frames = np.unique(np.rint(np.linspace(0, len(threshold.times) - 1, _MOST_ROWS)).astype(int))
    columns = {"time": _cells(threshold.times[frames])}
    columns |= {name.replace("_", " "): _cells(values[frames]) for name, values in threshold.series.items()}
    _print_table(columns, "times")


def print_sensitivity(file: Path, sensitivity: Sensitivity) -> None:
    _print_heading(file, sensitivity.model)
    if not sensitivity.parameters:
        print_paragraph("The scenario has no [parameters], so there are only the maps of the derivatives by rates.")
        return
    elasticities = {name: sensitivity.elasticity(name) for name in sensitivity.values}
    largest = {p: max(abs(each[p]) for each in elasticities.values()) for p in sensitivity.parameters}
    parameters = sorted(largest, key=lambda parameter: -largest[parameter])[:_MOST_COLUMNS]
    when = moment(sensitivity.model.run.begin, sensitivity.time)
    print(f"\nBy how many percent each observable changes at {when}, for 1% more of a parameter:")
    columns = {"": list(elasticities)}
    for parameter in parameters:
        columns[parameter] = [f"{each[parameter]:.3g}" for each in elasticities.values()]
    _print_table(columns, "observables")
    if len(largest) > len(parameters):
        print(f"  and {len(largest) - len(parameters):,} more parameters, which matter less")


def print_fit(file: Path, model: Model, fit: Fit) -> None:
    """The fit's notes are not repeated, as each has been given as a warning."""
    _print_heading(file, model)
    for name, fitted in fit.fitted.items():
        print_paragraph(rows_in_words(name, fitted, model.run.begin))
    print_paragraph(f"Method: {fit.method}.")
    if fit.estimates:
        columns = {"parameter": list(fit.estimates)}
        for field in Estimate._fields:
            columns[field] = _cells(getattr(estimate, field) for estimate in fit.estimates.values())
        print()
        _print_table(columns, "parameters")
    outcome = "converged" if fit.converged else "did NOT converge"
    doubts = " See the warnings above." if fit.notes else ""
    print_paragraph(f"The fit {outcome}, with a log-likelihood of {fit.log_likelihood:,.1f}.{doubts}")


def print_forecast(file: Path, model: Model, forecast: Forecast) -> None:
    _print_heading(file, model)
    last_origin = forecast.predictions[-1].origin
    latest = latest_predictions(forecast)
    for prediction in latest:
        print_paragraph(rows_in_words(prediction.target, prediction, forecast.begin))
    print_paragraph(f"Method: {forecast.method}.")
    if parameters := parameters_in_words(forecast):
        print_paragraph(f"Fitted to the rows up to {moment(forecast.begin, last_origin)}: {parameters}.")
    for prediction in latest:
        _print_prediction(forecast, prediction)
    if scores := forecast.scores:
        print("\nWeighted interval scores against the later rows (lower is better):")
        columns = {
            "table": [score.target for score in scores],
            "horizon": [str(score.horizon) for score in scores],
            "score": _cells(score.wis for score in scores),
            "repeating the last value": _cells(score.baseline_wis for score in scores),
            "in 50% interval": [f"{score.coverage_50:.0%}" for score in scores],
            "in 90% interval": [f"{score.coverage_90:.0%}" for score in scores],
        }
        _print_table(columns, "horizons")
        print_paragraph(scores_in_words(forecast))


def _print_prediction(forecast: Forecast, prediction: Prediction) -> None:
    """The first and the last horizon, in all and at the few locations that expect the most."""
    levels = [np.abs(forecast.levels - level).argmin() for level in (0.5, 0.025, 0.975)]
    quantiles = prediction.quantiles[:, :, levels]  # (horizon, location, level)
    highest = np.argsort(-quantiles[:, :, 0].sum(axis=0), kind="stable")[:_MOST_LOCATIONS]
    rows = [(prediction.locations[location], quantiles[:, location]) for location in highest]
    if prediction.total:
        rows.insert(0, ("all together", prediction.total.quantiles[:, 0, levels]))
    print(f"\n{prediction.target} from {moment(forecast.begin, prediction.origin)}, as median (95% interval):")
    columns = {"location": [name for name, _ in rows]}
    for horizon in (0, -1):
        cells = ["{:.5g} ({:.5g} to {:.5g})".format(*numbers[horizon]) for _, numbers in rows]
        columns[moment(forecast.begin, prediction.times[horizon])] = cells
    _print_table(columns, "locations")
    if left_out := len(prediction.locations) - len(highest):
        print(f"  and {left_out:,} more locations, which expect fewer")


def print_sweep(sweep: Sweep) -> None:
    print(f"The limit's shares of the population at t = {sweep.times[-1]:g}:")
    columns = {"case": [str(number) for number in range(len(sweep))]}
    for key in sweep.cases[0]:
        columns[key] = [str(case[key]) for case in sweep.cases]
    for name in list(sweep.series)[:_MOST_COLUMNS]:
        columns[name] = _cells(sweep.series[name][:, -1])
    _print_table(columns, "cases")


def print_written(folder: Folder, seconds: float) -> None:
    print(f"\nWrote {', '.join(path.name for path in folder.written)} into {folder.path} in {seconds:.1f} s.")


def print_paragraph(text: str) -> None:
    if text:
        print(f"\n{textwrap.fill(text, _LINE_WIDTH)}")


def _cells(values: Iterable[float]) -> list[str]:
    return [f"{value:.4g}" for value in values]


def _print_table(columns: Columns, row_noun: str) -> None:
    """The first column is set to the left, and the others to the right."""
    shown = [[title, *cells[:_MOST_ROWS]] for title, cells in columns.items()]
    first_width, *widths = [max(map(len, column)) for column in shown]
    for name, *cells in zip(*shown, strict=True):
        print(f"  {name:<{first_width}}", *(cell.rjust(width + 2) for cell, width in zip(cells, widths, strict=True)))
    left_out = len(next(iter(columns.values()))) - _MOST_ROWS
    if left_out > 0:
        print(f"  and {left_out:,} more {row_noun}")
