"""The part of ``run.json`` that says what is known of the model."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from femsir.model.run import Run
from femsir.results.model_info import ModelInfo
from femsir.results.model_info import info_of as info_of
from femsir.space.domains.domain import Domain


def as_record(info: ModelInfo) -> dict[str, Any]:
    return {
        "scenario": info.scenario,
        "scenario_file": info.file,
        "run": {key.name: getattr(info.run, key.name) for key in fields(Run)},
        "compartments": info.rows,
        "groups": info.groups,
        "infectious": info.infectious,
        "infected": info.infected,
        "observables": info.observables,
        "counts": info.counts,
        "incidences": info.incidences,
        "regional": info.regional,
        "regions": info.regions,
        "towns": info.towns,
    }


def from_record(record: Mapping[str, Any], get_domain: Callable[[], Domain]) -> ModelInfo:
    """The reverse of `as_record`. The keys that have a default here are missing from the first release's folders."""
    run = {key.name: record["run"][key.name] for key in fields(Run) if key.name in record["run"]}
    if run.get("begin"):
        run["begin"] = datetime.date.fromisoformat(run["begin"])
    return ModelInfo(
        rows=tuple(record["compartments"]),
        groups=tuple(record.get("groups", ())),
        infectious=tuple(record["infectious"]),
        infected=tuple(record.get("infected", record["infectious"])),
        observables=tuple(record["observables"]),
        counts=tuple(record.get("counts", record["compartments"])),
        incidences=tuple(record.get("incidences", ())),
        regions={name: float(share) for name, share in dict(record.get("regions", {})).items()},
        towns={name: (float(x), float(y)) for name, (x, y) in dict(record.get("towns", {})).items()},
        regional={name: (template, region) for name, (template, region) in dict(record.get("regional", {})).items()},
        run=Run(**run),
        file=record["scenario_file"],
        scenario=record["scenario"],
        get_domain=get_domain,
    )
