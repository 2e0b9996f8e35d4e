"""A model in words, for the report."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from femsir.compiled.model import Model
from femsir.model.description import keyed
from femsir.results.model_info import ModelInfo, info_of
from femsir.space.domains.domain import Domain

_LONGEST = 300  # characters in one value
_TOLD_ELSEWHERE = ("format", "domain", "run")


def model_tables(model: Model | ModelInfo) -> dict[str, list[tuple[str, str]]]:
    """Rows of (name, words) under each heading, from the scenario or else from the parts given in Python."""
    tables = {}
    for heading, content in (info_of(model).scenario or _as_scenario(model)).items():
        if heading in _TOLD_ELSEWHERE or not content:
            continue
        if isinstance(content, Mapping):
            tables[heading] = [(str(name), _settings_in_words(value)) for name, value in content.items()]
        else:
            tables[heading] = [_event_row(heading, number, entry) for number, entry in enumerate(content)]
    return tables


def place_in_words(domain: Domain) -> str:
    """Where the individuals live, to end a sentence with."""
    if domain.map_projection:
        where = f"{len(domain.regions):,} regions that cover" if len(domain.regions) > 1 else "a region of"
        return f"in {where} {domain.measure:,.0f} km²"
    sides = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in domain.bounds).replace("-", "−")
    if domain.unbounded:
        return f"in open space, seen through the window {sides}"
    if all(domain.periodic):
        return f"on the {'ring' if domain.dimension == 1 else 'torus'} {sides}"
    is_box = np.isclose(domain.measure, domain.lengths.prod())
    return f"in {sides}" if is_box else f"in a region within {sides}"


def _as_scenario(model: Model | ModelInfo) -> dict[str, Any]:
    """The parts of a model that was made in Python, under the headings that a scenario would give them."""
    if isinstance(model, ModelInfo):  # a folder keeps only the names
        return {
            "compartments": {name: {} for name in model.compartments},
            "groups": {name: {} for name in model.groups},
        }
    said = model.description
    scenario: dict[str, Any] = {"parameters": said.parameters, "fields": said.fields, "random": said.random}
    scenario |= {"groups": said.groups, "compartments": said.compartments}
    for key, part in keyed([*said.transitions, *said.interactions]):
        scenario.setdefault(key.partition("[")[0], []).append(part)
    return scenario | {"observe": said.observe}


def _settings_of(part: Any) -> Any:
    """A part's keys and values, where they differ from the defaults. Anything else is left as it is."""
    if not dataclasses.is_dataclass(part):
        return part
    settings = {}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        is_default = type(value) is type(field.default) and value == field.default
        if not is_default and not (isinstance(value, Mapping) and not value):
            settings[field.name.rstrip("_")] = value
    return settings


def _event_row(heading: str, number: int, entry: Any) -> tuple[str, str]:
    """An arrow such as "S → I", with nothing on the side where individuals enter or leave, and the other settings."""
    settings = dict(_settings_of(entry))
    origin = settings.pop("from", "all" if heading == "death" else "")
    target = settings.pop("to", "")
    arrow = f"{in_words(origin)} → {in_words(target)}".strip() if origin or target else str(number)
    return arrow, _settings_in_words(settings)


def _settings_in_words(value: Any) -> str:
    settings = _settings_of(value)
    if not isinstance(settings, Mapping):
        return in_words(value)
    return ";  ".join(f"{key} = {in_words(entry)}" for key, entry in settings.items())


def in_words(value: Any) -> str:
    """Any value of a model, cut short if it is long."""
    if isinstance(value, Mapping):
        text = f"({', '.join(f'{key} = {in_words(entry)}' for key, entry in value.items())})"
    elif isinstance(value, list | tuple):
        text = f"[{', '.join(map(in_words, value))}]"
    elif isinstance(value, np.ndarray):
        text = f"{value.size:,} values"
    elif dataclasses.is_dataclass(value):
        text = type(value).__name__ + in_words(_settings_of(value))
    elif isinstance(value, bool):
        text = str(value).lower()
    elif isinstance(value, str | int | float | np.generic | datetime.date):
        text = str(value)
    elif callable(value):
        text = "a Python function"
    else:
        text = f"a Python {type(value).__name__}"
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"
