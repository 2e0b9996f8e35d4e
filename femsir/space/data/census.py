"""How many people were read, and where they are: facts for summaries, and a check of the initial population."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import warn
from femsir.space.data.districts import FEATURE_AREA, district_of_cells, warn_of_overlaps
from femsir.space.data.names import folded_name
from femsir.space.data.source import CellFunction, DataSource
from femsir.space.domains.domain import Domain
from femsir.space.domains.quality import count_pieces

_PEOPLE = re.compile(
    r"(?<![a-z])(tot|total|t)?pop|people|persons|inhabit|habitant|residents|einwohner|^ewz$|bevolk|poblaci|inwoner"
)
_NOT_A_COUNT = re.compile(r"dens|dicht|km|(?<![a-z])(per|pct|perc\w*|sq\w*|rank|year|rate|ha)(?![a-z])|share|growth|%")


def is_head_count(name: str) -> bool:
    """Whether a property's name suggests that it counts people."""
    folded = folded_name(name)
    return bool(_PEOPLE.search(folded)) and not _NOT_A_COUNT.search(folded)


def census(domain: Domain, fields: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """For each head count: its total, how many were moved in, and the regions with the most and the fewest.

    They are the head counts among the model's `fields`, as the user gave them, or else among the map's properties.
    """
    facts = {}
    for name, field in fields.items():
        if isinstance(field, DataSource) and (counts := field.head_counts(domain)) is not None:
            moved = field.moved_in(domain)
            facts[name] = _extremes(domain, counts) | ({"moved_in": moved} if moved else {})
    if not facts and FEATURE_AREA in domain.cell_data:
        district = district_of_cells(domain)
        for name in filter(is_head_count, domain.cell_data):
            people = np.nan_to_num(_by_cell(domain, name))
            facts[name] = _extremes(domain, np.bincount(district, people, len(domain.regions) + 1))
    return facts


def census_lines(domain: Domain, fields: Mapping[str, Any]) -> list[str]:
    """The `census` as sentences, and one about the regions and the separate pieces if there are several."""
    lines = []
    for name, facts in list(census(domain, fields).items())[:5]:
        line = f"{name}: {_count(facts['total'])} read"
        if "moved_in" in facts:
            line += f", of which {_count(facts['moved_in'])} moved in from just outside"
        for key, word in (("largest", "most"), ("smallest", "fewest")):
            if key in facts:
                line += f"; {word} in {facts[key]['region']} ({_count(facts[key]['people'])})"
        lines.append(line)
    pieces = count_pieces(domain)
    in_pieces = "one piece" if pieces == 1 else f"{pieces:,} separate pieces"
    if len(domain.regions) > 1:
        lines.append(f"{len(domain.regions):,} regions, in {in_pieces}")
    elif pieces > 1:
        lines.append(f"the domain is in {in_pieces}")
    return lines


def check_initial_density(domain: Domain, everyone: CellFunction) -> None:
    """Warn if the density of all compartments together is a head count of the map, not divided by an area.

    If it is rightly divided, warn of regions that hold each other's people.
    """
    if FEATURE_AREA not in domain.cell_data or len(domain.cell_data) == 1:
        return
    cells = np.arange(len(domain.volumes))
    centres = domain.place(cells, domain.element.points.mean(axis=0)[None])[:, 0]
    density = everyone(centres, cells)
    areas = domain.cell_data[FEATURE_AREA]
    for name, values in domain.cell_data.items():
        if name == FEATURE_AREA or not np.isfinite(values).all():
            continue
        is_varied_count = np.ptp(values) > 0 and (values % 1 == 0).all() and not _NOT_A_COUNT.search(name.casefold())
        if not (is_head_count(name) or is_varied_count):
            continue
        if _proportional(density, values / areas):
            if not _proportional(density, np.ones(len(cells))):
                warn_of_overlaps(domain, f"the property {name!r}", _by_cell(domain, name))
        elif np.ptp(values) > 0 and _proportional(density, values):
            warn(
                f"the initial densities add up to the property {name!r}, which seems to be a head count. Used as a "
                f"density, it gives large districts too many people. Write {name} / {FEATURE_AREA}, or make a field "
                f'with property = "{name}".'
            )
            return


def _proportional(first: Array, second: Array) -> bool:
    """Whether the two are in one ratio everywhere, give or take the first cases."""
    present = second > 0
    if not present.any() or first[~present].any():
        return False
    ratios = first[present] / second[present]
    return bool(ratios.min() > 0.98 * ratios.max())


def _by_cell(domain: Domain, name: str) -> Array:
    return domain.cell_data[name] / domain.cell_data[FEATURE_AREA] * domain.volumes


def _extremes(domain: Domain, counts: Array) -> dict[str, Any]:
    facts: dict[str, Any] = {"total": float(f"{counts.sum():.12g}")}
    if len(names := list(domain.regions)) > 1:
        for key, position in (("largest", counts[:-1].argmax()), ("smallest", counts[:-1].argmin())):
            facts[key] = {"region": names[position], "people": float(f"{counts[position]:.12g}")}
    return facts


def _count(people: float) -> str:
    return f"{people:,.0f}" if people >= 100 else f"{people:.3g}"
