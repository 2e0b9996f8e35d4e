"""The commands that start from tables of counts."""

import time
from argparse import ArgumentTypeError, Namespace
from typing import Any

import femsir as fs
from femsir.cli.arguments import add_command, add_scenario, add_scheduler, add_seed, add_work, command_line
from femsir.errors import InputError, located, warn, whole

RANK = 3

_AHEAD_IN_A_REPORT = 4


def register(commands: Any) -> None:
    purpose = "estimate parameters from tables of counts: estimates.csv, fitted.csv and report.html"
    fit = add_command(commands, "fit", purpose, _fit)
    add_scenario(fit)
    text = f"the periods that the report forecasts (default: {_AHEAD_IN_A_REPORT}; 0 for none)"
    fit.add_argument("--ahead", type=int, default=_AHEAD_IN_A_REPORT, metavar="H", help=text)

    purpose = "forecast the counts that will be reported: forecast.csv, scores.csv and forecast.html"
    forecast = add_command(commands, "forecast", purpose, _forecast)
    add_scenario(forecast)
    forecast.add_argument("--ahead", type=int, required=True, metavar="H", help="how many periods to forecast")
    text = "see only the rows up to this date or time (default: the last row's, up to until); may be repeated"
    forecast.add_argument("--origin", type=_origin, action="append", default=[], metavar="DATE", help=text)
    forecast.add_argument("--resume", action="store_true", help="keep the origins that DIR has, and make the rest")

    for command in (fit, forecast):
        add_seed(command, 0)
        add_scheduler(command)
        add_work(command)


def _origin(text: str) -> float | str:
    """A time, or else text that should be a date."""
    try:
        return float(text)
    except ValueError:
        if not text.strip():
            raise ArgumentTypeError("expected a date such as 2014-09-01, or a time") from None
        return text


def _fit(arguments: Namespace) -> None:
    from femsir.cli.summary import print_fit, print_written
    from femsir.cli.workspace import workspace
    from femsir.inference.fitting import fit_watched
    from femsir.inference.forecasting import MAX_AHEAD
    from femsir.io.store.inference.fits import SearchWriter, write_fit
    from femsir.plotting.pages.fit_page import fit_html

    began = time.perf_counter()
    file = arguments.file
    progress = not arguments.quiet
    ahead = whole("--ahead", arguments.ahead, least=0, most=MAX_AHEAD)
    model = fs.load(file, dict(arguments.set))
    with workspace(arguments, file, model, ["search", "fit", "report"]) as (folder, executor):
        with SearchWriter(folder) as writer:
            fit = fit_watched(model, arguments.seed, executor, progress, writer)
        write_fit(folder, fit)

        forecast = None
        try:
            forecast = fit.forecast(ahead, seed=arguments.seed, progress=progress) if ahead else None
        except InputError as error:
            warn(f"the report has no forecast: {error}")
        command = command_line(arguments, "--ahead", ahead, "--seed", fit.seed)
        folder.put("report", fit_html(fit, forecast, model, command))
    if progress:
        print_fit(file, model, fit)
        print_written(folder, time.perf_counter() - began)


def _forecast(arguments: Namespace) -> None:
    from femsir.cli.summary import print_forecast, print_written
    from femsir.cli.workspace import workspace
    from femsir.inference.forecasting import MAX_AHEAD, forecasts
    from femsir.inference.likelihood import Likelihood
    from femsir.inference.posterior import Search
    from femsir.io.store.inference.forecasts import ForecastWriter
    from femsir.io.store.resuming import resume_forecast
    from femsir.plotting.pages.fit_page import fit_html

    began = time.perf_counter()
    file = arguments.file
    progress = not arguments.quiet
    ahead = whole("--ahead", arguments.ahead, most=MAX_AHEAD)
    model = fs.load(file, dict(arguments.set))
    with workspace(arguments, file, model, ["forecast", "forecast report"]) as (folder, executor):
        earlier = None
        waiting = arguments.origin
        if arguments.resume and waiting:
            earlier, waiting = resume_forecast(folder, waiting, ahead, arguments.seed)
        with located(file), ForecastWriter(folder, earlier) as writer:
            if waiting or earlier is None:
                search = Search(Likelihood(model.compiled))
                for so_far in forecasts(search, ahead, waiting, arguments.seed, executor, progress):
                    writer(so_far)
            else:
                writer.grown()
        folder.finish("forecast")

        forecast = writer.forecast
        assert forecast is not None
        origins = [word for origin in arguments.origin for word in ("--origin", origin)]
        command = command_line(arguments, *origins, "--ahead", ahead, "--seed", forecast.seed)
        folder.put("forecast report", fit_html(None, forecast, model, command))
    if progress:
        print_forecast(file, model, forecast)
        print_written(folder, time.perf_counter() - began)
