"""The shorthands of the ``observe`` table, written out: transitions that are only named, and {region} in a name."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from femsir.errors import InputError
from femsir.expressions.scope import Within
from femsir.model.description import MAX_NAME_LENGTH, is_letter

COUNTS = ("cumulative", "incidence")
KINDS = ("infectivity", *COUNTS)
_EACH_REGION = "{region}"


def written_out(weights: Any) -> Any:
    """With a weight of 1 for the transitions that are only named."""
    if not isinstance(weights, Mapping):
        return weights
    weights = dict(weights)
    for kind in weights.keys() & COUNTS:
        names = [weights[kind]] if isinstance(weights[kind], str) else weights[kind]
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            weights[kind] = dict.fromkeys(names, 1.0)
    return weights


def with_regions(
    observe: Mapping[str, Any], regions: Sequence[str]
) -> tuple[dict[str, Any], dict[str, tuple[str, str]]]:
    """The table written out, with an observable in each region for each name that has {region} in it; and which."""
    expanded: dict[str, Any] = {}
    regional = {}
    for template, given in observe.items():
        weights = written_out(given)
        if not isinstance(template, str) or _EACH_REGION not in template:
            expanded[template] = weights
            continue
        if not regions:
            raise InputError(
                f"observe.{template}: the domain has no regions. They are the named features of an outline, "
                "or the groups of cells in a mesh."
            )
        for region in regions:
            name = _regional_name(template, region, taken=lambda name: name in expanded or name in observe)
            expanded[name] = _within(region, weights)
            regional[name] = (template, region)
    return expanded, regional


def _regional_name(template: str, region: str, taken: Callable[[str], bool]) -> str:
    """The template with the region's name in it, cut to fit and numbered if need be."""
    text = unicodedata.normalize("NFC", region).translate(str.maketrans("’‘–—", "''--"))
    text = "".join(character if is_letter(character) or character in ".'+-" else " " for character in text)
    text = " ".join(text.split()).lstrip(" .'+-") or "region"
    room = max((MAX_NAME_LENGTH - len(template.replace(_EACH_REGION, ""))) // template.count(_EACH_REGION), 8)
    name = template.replace(_EACH_REGION, text[:room].rstrip(" ."))
    number = 1
    while taken(name):
        number += 1
        name = template.replace(_EACH_REGION, f"{text[: room - 1 - len(str(number))]} {number}")
    return name


def _within(region: str, weights: Any) -> Any:
    if not isinstance(weights, Mapping):
        return weights
    return {
        name: _within(region, weight) if name in KINDS else Within(region, weight) for name, weight in weights.items()
    }
