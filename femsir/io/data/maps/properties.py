"""Making sense of the properties of a map's features: their numbers, their names, and which are one district."""

import numbers
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import choice, located, warn
from femsir.io.data.tables.numerals import as_numbers, is_missing
from femsir.space.data.census import is_head_count
from femsir.space.data.names import listed, tidy_name

_NAME = re.compile(r"name|nom|^adm\d_[a-z]{2}$|^gen$|district|region|province|county|label|title", re.IGNORECASE)
# Variant spellings and names in a local script, as GADM, OCHA and Natural Earth give them.
_OTHER_NAME = re.compile(r"^var|^nl_|(?<![a-z])alt|name_?(alt|local|len)|type", re.IGNORECASE)
# What counts or measures the features themselves, and so differs among the parts of one district.
_BOOKKEEPING = re.compile(
    r"(ogc_|cartodb_|gml_|@)?(f|g|o|object)?id_?|part.*|piece|island|shape_.*|area", re.IGNORECASE
)
_CODE = re.compile(r"code|key|fips|geoid|insee|^ags$", re.IGNORECASE)


class Properties:
    """The properties of a map's features.

    Attributes:
        numbers: each numeric property, as (feature,). It is NaN where a feature has no value.
        head_counts: the names of those that seem to count people.
        districts: the features of each named district. It is empty if nothing names them.
        naming: the property that names them, if any.
    """

    def __init__(self, columns: dict[str, list[Any]], count: int, names: str | None, source: Path) -> None:
        self._source = source
        self._count = count
        self._texts = {key: [_text(value) for value in column] for key, column in columns.items()}
        self._textual = [key for key, column in columns.items() if any(isinstance(v, str) and v for v in column)]
        with located("names"):
            self.naming = self._likely_naming() if names is None else choice("property", names, columns)
        found = {key: self._as_numbers(key, column) for key, column in columns.items()}
        self.numbers = {key: values for key, values in found.items() if values is not None}
        self.head_counts = [key for key in self.numbers if is_head_count(key)]

        groups = self._grouped(range(count), self.naming) if self.naming else {}
        # Naming counties by their state joins them on purpose.
        self._joins_on_purpose = names is not None and len(groups) <= 2 * count / 3
        self.districts: dict[str, list[int]] = {}
        for name, features in groups.items():
            for full_name, members in self._told_apart(name, features).items():
                self.districts.setdefault(full_name, []).extend(members)
        self._name_of = {feature: name for name, features in self.districts.items() for feature in features}

    def name(self, feature: int) -> str:
        return repr(self._name_of[feature]) if self._name_of else f"feature {feature}"

    def described(self, feature: int) -> str:
        """A feature as messages mention it: by name, with its head count if it has one."""
        name = self.name(feature)
        if not self.head_counts or np.isnan(people := self.numbers[self.head_counts[0]][feature]):
            return name
        return f"{name} ({self.head_counts[0]} {people:,.10g})"

    def has_people(self, feature: int) -> bool:
        return any(self.numbers[key][feature] > 0 for key in self.head_counts)

    def first_copies(self) -> Array:
        """For each feature, the first one that has the same record.

        A district that was split into single polygons repeats its record, head count and all, in each of them.
        """
        compared = [*self._labels(), *(self.head_counts or filter(_is_about_the_place, self.numbers))]
        first = np.arange(self._count)
        repeated, summed = [], []
        for name, features in self.districts.items():
            records: dict[tuple[str, ...], int] = {}
            for feature in features:
                record = tuple(self._texts[key][feature] for key in compared)
                first[feature] = records.setdefault(record, feature)
            if any(first[feature] != feature and self.has_people(feature) for feature in features):
                repeated.append(self.described(next(feature for feature in features if first[feature] != feature)))
            if sum(map(self.has_people, records.values())) > 1 and not self._joins_on_purpose:
                summed.append(f"{name!r} ({np.nansum(self.numbers[self.head_counts[0]][[*records.values()]]):,.10g})")
        if repeated:
            warn(f"{self._source} repeats one head count in several features of {listed(repeated)}. It counts once.")
        if summed:
            warn(
                f"{self._source} has several features called {listed(summed)}. Those of one name are one district, "
                "and their head counts add up. If they are different districts, give names a property that differs."
            )
        return first

    def warn_of_missing_head_counts(self, features: Array) -> None:
        """Name those of these features that lack the map's head count."""
        for key in self.head_counts[:1]:
            if lacking := [feature for feature in features if np.isnan(self.numbers[key][feature])]:
                described = [
                    f"{self.described(feature)} ({self._texts[key][feature] or 'empty'})" for feature in lacking
                ]
                warn(f"{self._source}: {key} is no number for {listed(described)}. Fill it in before using it.")

    def _likely_naming(self) -> str | None:
        """The property that tells most features apart, among those that are called "name" or the like."""
        likely = [key for key in self._textual if _NAME.search(key)]
        likely = [key for key in likely if not _OTHER_NAME.search(key)] or likely
        if not likely and self._count > 1:
            likely = self._textual

        def merit(key: str) -> tuple[bool, bool, int]:
            variety = self._variety(key)
            return key.casefold() == "name" and variety >= min(self._count, 2), not _CODE.search(key), variety

        return max(likely, key=merit, default=None)

    def _variety(self, key: str) -> int:
        return len(set(self._texts[key]) - {""})

    def _grouped(self, features: Iterable[int], key: str) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for feature in features:
            groups.setdefault(self._texts[key][feature] or f"feature {feature}", []).append(feature)
        return groups

    def _labels(self) -> list[str]:
        """The properties that say which place a feature is: its names and codes, and those of its state."""
        words = [key for key in self._textual if key not in self.numbers]
        return [key for key in self._texts if (key in words or _CODE.search(key)) and _is_about_the_place(key)]

    def _told_apart(self, name: str, features: list[int]) -> dict[str, list[int]]:
        """Features of one name, as "Alder (North)" and "Alder (South)" if another property shows them to differ."""
        if len(features) == 1 or self._joins_on_purpose:
            return {name: features}
        filled = [key for key in self._labels() if all(self._texts[key][feature] for feature in features)]
        splits = {key: self._grouped(features, key) for key in filled}
        differing = [key for key, groups in splits.items() if len(groups) > 1]
        if not differing:
            return {name: features}
        # Of those that tell most of them apart, a name comes before a code, and a state before a county.
        key = min(differing, key=lambda key: (-len(splits[key]), not _NAME.search(key), self._variety(key)))
        return {f"{name} ({value})": members for value, members in splits[key].items()}

    def _as_numbers(self, key: str, column: list[Any]) -> Array | None:
        """The property's values, if they are numbers or numbers written as text, and not codes."""
        typed = [value if isinstance(value, numbers.Real) and not abs(value) > 1e300 else None for value in column]  # type: ignore[operator]
        values = np.array(typed, dtype=float)
        written = [k for k, text in enumerate(self._texts[key]) if typed[k] is None and not is_missing(text)]
        if written:
            texts = [self._texts[key][feature] for feature in written]
            is_code = key == self.naming or _CODE.search(key) or any(re.match(r"0\d", text) for text in texts)
            if is_code or not _is_about_the_place(key):
                return None
            values[written] = self._read(key, texts)
            if np.isnan(values[written]).any() and not is_head_count(key):
                return None
        return values if np.isfinite(values).any() else None

    def _read(self, key: str, texts: list[str]) -> Array:
        """The texts as numbers, with the decimal mark that suits more of them. A tie goes to the point."""
        with_point = as_numbers(texts, ".")
        with_comma = as_numbers(texts, ",")
        if np.isnan(with_comma).sum() < np.isnan(with_point).sum():
            return with_comma
        doubtful = np.isfinite(with_comma).all() and (with_point != with_comma).any()
        if doubtful and is_head_count(key) and "." in "".join(texts):
            example = texts[(with_point != with_comma).argmax()]
            warn(f"{self._source}: {key} is the text {example!r}, read as a fraction. For thousands, drop the point.")
        return with_point


def _is_about_the_place(key: str) -> bool:
    return not _BOOKKEEPING.fullmatch(key)


def _text(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer():  # GDAL gives whole numbers so if some are missing
        return str(int(value))
    return tidy_name(str(value))
