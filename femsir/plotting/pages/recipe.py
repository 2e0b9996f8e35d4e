"""The Python calls that give some results again, for the report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femsir.plotting.views import Views


def recipe(views: Views, validation: Mapping[str, Any] | None) -> str:
    """`validation` is the contents of ``validation.json``."""
    lines = ["import femsir as fs", ""]
    if views.model.file:
        lines.append(f"model = fs.load({Path(views.model.file).name!r})")
    else:
        lines.append("model = ...  # as built in Python")

    if limit := views.limit:
        control = f"accuracy={limit.accuracy!r}" if limit.accuracy else f"tolerance={limit.tolerance!r}"
        lines.append(f"limit = fs.solve(model, {_times(limit.times)}, {control})")
    if noise := views.noise:
        lines.append(f"noise = fs.fluctuate(limit, {noise.population}, start={noise.start!r})")
    if threshold := views.threshold:
        lines.append(f"threshold = fs.threshold(model, {_times(threshold.times)})")
    if runs := views.runs:
        times = "limit.times" if _are_the_limits(views, runs.times) else _times(runs.times)
        settings = f"runs={len(runs)}, seed={runs.seed}, start={runs.start!r}, engine={runs.engine!r}"
        lines.append(f"runs = fs.simulate(model, {times}, population={runs.population}, {settings})")
    if validation:
        lines.append(f"verdict = fs.validate({_validation_arguments(views, validation)})")
    return "\n".join(lines)


def _validation_arguments(views: Views, validation: Mapping[str, Any]) -> str:
    runs = views.runs
    if runs and validation["seed"] == runs.seed and validation["simulated"] == runs.population:
        return f"{'noise' if views.noise else 'model'}, particles=runs"
    subject = "limit" if _are_the_limits(views, validation["times"]) else f"model, {_times(validation['times'])}"
    settings = [f"runs={made['runs']}" for made in validation["runs"] if made["population"] == validation["simulated"]]
    settings += [f"{key}={validation[key]!r}" for key in ("population", "simulated", "seed", "start", "engine")]
    return ", ".join([subject, *settings])


def _are_the_limits(views: Views, times: Any) -> bool:
    return views.limit is not None and np.array_equal(views.limit.times, times)


def _times(times: Any) -> str:
    """An expression for exactly these times, which is short if they are many and even."""
    given = np.asarray(times).tolist()
    last = given[-1]
    steps = len(given) - 1
    if steps > 8 and given == [last * k / steps for k in range(steps + 1)]:
        return f"[{last!r} * k / {steps} for k in range({steps + 1})]"
    return repr(given)
