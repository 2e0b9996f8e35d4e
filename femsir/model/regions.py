"""Observables for the named regions of a domain."""

from collections.abc import Mapping
from typing import Any

from femsir.space.domain import Domain


def with_regions(observe: Mapping[str, Any], domain: Domain) -> Mapping[str, Any]:
    """The user's `observe` table as plain names and weights."""
    return observe
