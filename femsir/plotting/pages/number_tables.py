"""The report's tables of numbers, as text."""

from collections.abc import Iterator, Sequence

import numpy as np

from femsir.particles.result import Runs
from femsir.plotting import style
from femsir.plotting.mapping.regions import PEAK_TIME, LargeMap
from femsir.plotting.take_off import arrival_quantile, arrival_times, run_quantiles
from femsir.plotting.views import Views

Row = tuple[str, dict[str, str]]  # its name, and its cells by their headings


def _amount(views: Views, share: float) -> str:
    """A share in the unit that is shown."""
    value = views.scale * float(share)
    if views.population and abs(value) < 0.005:  # a trace of a person is none
        return "0"
    return style.rounded(value)


def observable_rows(views: Views, names: Sequence[str]) -> Iterator[Row]:
    for name in names:
        cells = {}
        if limit := views.limit:
            series = limit.series[name]
            cells["highest"] = _amount(views, series.max())
            cells["reached"] = views.moment(limit.times[series.argmax()])
            cells["limit at the end"] = _amount(views, series[-1])
        if noise := views.noise:
            reliable = views.reliable(name)
            is_reliable = reliable is None or reliable[-1]
            cells["limit at the end"] += f" ± {_amount(views, noise.series[name][-1])}" if is_reliable else " ± ?"
        if runs := views.runs:
            cells["runs at the end"] = _runs_at_the_end(views, runs, name)
        yield name, cells


def _runs_at_the_end(views: Views, runs: Runs, name: str) -> str:
    if views.has_many_runs:
        median, low, high = (_amount(views, share) for share in run_quantiles(views, name, [0.5, 0.05, 0.95])[:, -1])
        return f"{median} ({low} to {high})"
    mean = _amount(views, runs.mean(name)[-1])
    return f"{mean} ± {_amount(views, runs.std(name)[-1])}" if len(runs) > 1 else mean


def arrival_rows(views: Views) -> Iterator[Row]:
    """Each region in the order in which it is reached."""
    times = arrival_times(views)
    if times is None:
        return
    levels = {"median": 0.5, "early (5%)": 0.05, "late (95%)": 0.95} if views.has_many_runs else {"median": 0.5}
    quantiles = {heading: arrival_quantile(times, level) for heading, level in levels.items()}
    regions = list(views.model.domain.regions)
    for region in np.argsort(quantiles["median"], kind="stable"):
        cells = {heading: _arrival(views, values[region]) for heading, values in quantiles.items()}
        yield regions[region], {"reached in": f"{np.isfinite(times[:, region]).mean():.0%}"} | cells


def _arrival(views: Views, time: float) -> str:
    if np.isinf(time):
        return "not reached"
    return views.moment(np.floor(time)) if views.begin else f"{float(f'{time:.3g}'):g}"


def region_rows(views: Views, maps: Sequence[LargeMap]) -> Iterator[Row]:
    """What the maps show, with the regions that are highest on the first map first."""
    if not maps:
        return
    regions = list(views.model.regions.items())
    for number in np.argsort(-maps[0].values, kind="stable"):
        name, share = regions[number]
        cells = {"people": _amount(views, share)} if views.population else {}
        for each in maps:
            value = each.values[number]
            if each.title == PEAK_TIME:
                cells[each.title] = "" if np.isnan(value) else views.moment(value)
            else:
                cells[each.title] = style.rounded(round(value, 3))
        yield name, cells
