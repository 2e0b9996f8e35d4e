"""``report.html``: one page that needs no other file, no network and no script."""

import base64
import io
import os
import warnings
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

import femsir
from femsir.errors import InputError
from femsir.fluctuations.result import Fluctuations
from femsir.io.files import write_text
from femsir.io.store.results import Views, sorted_views
from femsir.io.store.verdicts import validation_record
from femsir.io.text import as_path
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.plotting.figure import MOST_CURVES, curves_height, draw_curves
from femsir.plotting.maps import draw_maps, head_count, map_height
from femsir.plotting.model_summary import as_toml, region_of, tables_of
from femsir.validation.judgement import Comparison
from femsir.validation.result import Validation
from femsir.validation.summary import overview

_WIDTH = 11.0
_MOST_MAPS = 5
_QUESTIONS = {
    "mean": "Do the runs centre on the limit?",
    "spread": "Is their standard deviation the predicted one?",
    "correlation": "Do observables vary together as predicted?",
    "skewness": "Is their law symmetric?",
    "kurtosis": "Are its tails those of a Gaussian?",
    "response": "Do the fluctuations linearise the limit?",
}


def write_report(file: str | os.PathLike[str], *results: Limit | Fluctuations | Runs | Validation) -> Path:
    """Write one self-contained page: the verdict, curves, maps, the model, and how to reproduce them.

    Args:
        file: ending in ``.html``; or a folder, to hold ``report.html``.
        results: from `solve`, `fluctuate`, `simulate` and `validate`, in any order. Stored ones will do.
    """
    path = as_path(file)
    if path.is_dir() or not path.suffix:
        path /= "report.html"
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is a web page; give a name that ends in .html.")
    write_text(path, report_html(*results))
    return path


def report_html(*results: Any, command: str | None = None) -> str:
    """The page. A validation may be given as its stored record, and `command` is the line that made the results."""
    checks = [result for result in results if isinstance(result, Validation | Mapping)]
    if len(checks) > 1 or (checks and len(checks) == len(results)):
        raise InputError("a report takes at most one validation, and with it a result of solve, fluctuate or simulate.")
    if checks and isinstance(checks[0], Mapping) and "comparisons" not in checks[0]:
        raise InputError("expected the result of validate, or the contents of validation.json.")
    views = sorted_views(tuple(result for result in results if not isinstance(result, Validation | Mapping)))
    model, record = views.model, None
    if checks:
        record = validation_record(checks[0]) if isinstance(checks[0], Validation) else checks[0]
    comparisons = [Comparison(*(c[key] for key in Comparison._fields)) for c in record["comparisons"]] if record else []
    others = [name for name in model._names if name != views.compartment][: _MOST_MAPS - 1] if views.limit else []
    people = head_count(views)

    template = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(template).render(
        title=Path(model._file).stem if model._file else " – ".join(model._names),
        views=views,
        until=(views.limit or views.runs).times[-1],  # type: ignore[union-attr]
        domain=model.domain,
        region=region_of(model.domain),
        people=people,
        validation=record,
        checks=list(overview(comparisons)),
        questions=_QUESTIONS,
        curves=_curves(views),
        undrawn=max(len(model.observables) - MOST_CURVES, 0),
        figures=list(_figures(views, people)),
        maps=_maps(views, views.compartment),
        other_maps={name: _maps(views._replace(runs=None), name) for name in others},
        tables=tables_of(model),
        scenario=model._scenario and as_toml(model._scenario),
        file=Path(model._file or "").name,
        command=command,
        recipe=_recipe(views, record),
        version=femsir.__version__,
    )
    return page.encode("utf-8", "backslashreplace").decode()  # a file's name may not be valid text


def _curves(views: Views) -> str:
    figure = Figure((_WIDTH, curves_height(views)), layout="constrained")
    draw_curves(figure, views)
    # Thousands of output times would make a drawing of megabytes.
    points = sum(len(view.times) * count for view, count in ((views.limit, 3), (views.runs, 30)) if view)
    return _address(figure, "svg" if points * len(figure.axes) < 30_000 else "png")


def _maps(views: Views, compartment: str) -> str:
    figure = Figure((_WIDTH, map_height(views, _WIDTH)), layout="constrained")
    draw_maps(figure, views, compartment)
    return _address(figure, "png")


def _address(figure: Figure, kind: str) -> str:
    """A data URL. In a drawing text stays text, so the browser supplies any letters that matplotlib lacks."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "femsir"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=140, metadata={"Date": None} if kind == "svg" else None)
    return f"data:image/{'svg+xml' if kind == 'svg' else kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _figures(views: Views, people: int | None) -> Iterator[dict[str, str]]:
    """The row of each observable in the table of numbers."""
    _, limit, noise, runs = views

    def amount(share: float) -> str:
        value = float(share) * (people or 1)
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}").replace("-", "−", value < 0)

    for name in views.model.observables:
        row = {"": name}
        if limit:
            series = limit.series[name]
            row |= {"highest": amount(series.max()), "at time": f"{limit.times[series.argmax()]:g}"}
            row["limit at the end"] = amount(series[-1]) + (f" ± {amount(noise.series[name][-1])}" if noise else "")
        if runs:
            spread = f" ± {amount(runs.std(name)[-1])}" if len(runs) > 1 else ""
            row["runs at the end"] = amount(runs.mean(name)[-1]) + spread
        yield row


def _recipe(views: Views, validation: Mapping[str, Any] | None) -> str:
    """The calls that give these results again."""
    model, limit, noise, runs = views
    lines = ["import femsir as fs", ""]
    lines.append(f"model = fs.load({Path(model._file).name!r})" if model._file else "model = ...  # as built in Python")

    if limit:
        tolerance = limit._system.tolerance if hasattr(limit, "_system") else model.run.tolerance
        lines.append(f"limit = fs.solve(model, {_times(limit.times)}, tolerance={tolerance!r})")
    if noise:
        lines.append(f"noise = fs.fluctuate(limit, {noise.population}, start={noise.start!r})")
    if runs:
        settings = f"runs={len(runs)}, seed={runs.seed}, start={runs.start!r}, engine={runs.engine!r}"
        when = "limit.times" if limit and _times(limit.times) == _times(runs.times) else _times(runs.times)
        lines.append(f"runs = fs.simulate(model, {when}, population={runs.population}, {settings})")
    if validation and runs and (validation["seed"], validation["simulated"]) == (runs.seed, runs.population):
        lines.append(f"verdict = fs.validate({'noise' if noise else 'model'}, particles=runs)")
    elif validation:
        count = next(made["runs"] for made in validation["runs"] if made["population"] == validation["simulated"])
        keys = ("population", "simulated", "seed", "start", "engine")
        settings = ", ".join(f"{key}={validation[key]!r}" for key in keys)
        times = validation["times"]
        subject = "limit" if limit and np.array_equal(limit.times, times) else f"model, {_times(times)}"
        lines.append(f"verdict = fs.validate({subject}, runs={count}, {settings})")
    return "\n".join(lines)


def _times(times: Any) -> str:
    given = np.asarray(times).tolist()
    last, steps = given[-1], len(given) - 1
    even = steps > 8 and given == [last * k / steps for k in range(steps + 1)]
    return f"[{last!r} * k / {steps} for k in range({steps + 1})]" if even else repr(given)
