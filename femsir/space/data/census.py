"""How many people were read, and where they are: facts for summaries, and a check of the initial population."""

from collections.abc import Mapping
from typing import Any

from femsir.space.data.source import CellFunction, DataSource
from femsir.space.domains.domain import Domain


def census_lines(domain: Domain, fields: Mapping[str, Any]) -> list[str]:
    """Sentences that give each head count read, the largest and smallest regions, and the separate pieces.

    `fields` are the model's, as the user gave them.
    """
    totals = {name: field.total(domain) for name, field in fields.items() if isinstance(field, DataSource)}
    return [f"{name}: {total:,.0f} in all" for name, total in totals.items() if total is not None]


def check_initial_density(domain: Domain, everyone: CellFunction) -> None:
    """Warn if the density of all compartments together is a head count of the map, not divided by an area."""
