"""Joining the names in a table to the regions of a domain."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError

# Only the accents of the Latin, Greek and Cyrillic scripts. In Devanagari or Thai a combining mark is a vowel.
_ACCENTS = re.compile("[\u0300-\u036f]")
_INVISIBLE = re.compile("[\x00-\x08\x0e-\x1b\x7f\u00ad\u200b\u200e\u200f\u2060\ufeff]")
# Letters whose stroke Unicode does not count as an accent, and typographers' punctuation.
_LOOKALIKES = str.maketrans("øłđðħı’‘ʼ`‐‑–—", "olddhi''''----")
_TOTAL = re.compile(r"\b(sub-?)?tota(l|le|ls|ux|al)\b|^(sum|summe|all|ensemble|(ins)?gesamt)\b")
_MOST_LISTED = 8


def tidy_name(name: str) -> str:
    """The name without what cannot be seen: outer and repeated spaces, and how its accents are encoded."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", name)).split())


def folded_name(name: str) -> str:
    """The name without case or accents either. Digits stay as they are, so "08111" is not "8111"."""
    letters = unicodedata.normalize("NFKD", tidy_name(name).casefold())
    return _ACCENTS.sub("", letters).casefold().translate(_LOOKALIKES)


def is_called_total(name: str) -> bool:
    return bool(_TOTAL.search(folded_name(name)))


def find_regions(names: Sequence[str], regions: Iterable[str]) -> Array:
    """The position among the `regions` of each name, or −1.

    The closest spelling wins, so regions that differ only in case or by an accent stay apart.
    """
    regions = list(regions)
    found = dict.fromkeys(names, -1)
    for spelling in (str, tidy_name, lambda name: tidy_name(name).casefold(), folded_name):
        positions: dict[str, int] = {}
        for position, region in enumerate(regions):
            key = spelling(region)
            positions[key] = -1 if key in positions else position
        found |= {name: positions.get(spelling(name), -1) for name, position in found.items() if position < 0}
    return np.array([found[name] for name in names], dtype=int)


def join_names(names: Sequence[str], regions: Iterable[str], *, every_region: bool = True) -> Array:
    """The position among the `regions` of each name of a table. Names may repeat. Callers name the file.

    A name that is no region's is an error, and so is a region that is never named, if `every_region` is needed.
    """
    regions = list(regions)
    if not regions:
        raise InputError(
            "the table names regions, and the domain has none. They are the named features of an outline, "
            "or the groups of cells in a mesh."
        )
    positions = find_regions(names, regions)
    strangers = list(dict.fromkeys(name for name, position in zip(names, positions, strict=True) if position < 0))
    unnamed = [regions[position] for position in np.setdiff1d(np.arange(len(regions)), positions)]
    complaints = []
    if strangers:
        described = [_with_nearest(name, unnamed or regions) for name in strangers[:_MOST_LISTED]]
        complaints.append(f"the domain has no region {listed(described, len(strangers))}")
    if unnamed and every_region:
        described = [_with_nearest(region, strangers) for region in unnamed[:_MOST_LISTED]]
        complaints.append(f"the table has no row for {listed(described, len(unnamed))}")
    if complaints:
        raise InputError(f"{'; and '.join(complaints)}. {_remedy(strangers, regions, bool((positions >= 0).any()))}")
    return positions


def listed(items: Sequence[str], count: int | None = None) -> str:
    """The first few of `count` items, as a message lists them."""
    shown = items[:_MOST_LISTED]
    rest = (len(items) if count is None else count) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def _with_nearest(name: str, candidates: Sequence[str]) -> str:
    by_folded = {folded_name(candidate): candidate for candidate in candidates}
    padded = [key for key in by_folded if key.lstrip("0") == folded_name(name).lstrip("0")]
    nearest = padded or difflib.get_close_matches(folded_name(name), by_folded, n=1, cutoff=0.4)
    return f"{name!r} (nearest: {by_folded[nearest[0]]!r})" if nearest else repr(name)


def _remedy(strangers: Sequence[str], regions: Sequence[str], some_match: bool) -> str:
    codes = {region.lstrip("0") for region in regions if region.isdecimal()}
    if any(name.isdecimal() and name.lstrip("0") in codes for name in strangers):
        return "Codes keep their leading zeros, which a spreadsheet drops unless the column is formatted as text."
    if not some_match:
        return "No name matches: choose the outline's property that holds these names, with the key names."
    return "Spell the names alike, or delete the rows of other places." if strangers else "Give every region a row."
