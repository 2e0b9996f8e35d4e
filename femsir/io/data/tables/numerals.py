"""Numbers written as text, with either decimal mark and any separator of thousands."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from femsir.arrays import Array

# By the decimal mark, the other one.
OTHER_MARK = {".": ",", ",": "."}
_MISSING = {"", "na", "<na>", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none", "unknown", *"-–—.?", "..", "..."}


def is_missing(text: str) -> bool:
    """Whether a cell says that it has no value."""
    return text.strip().casefold() in _MISSING


def _pattern(mark: str) -> re.Pattern[str]:
    other = OTHER_MARK[mark]
    thousands = rf"[1-9]\d{{0,2}}([{other} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}}"
    whole_part = rf"\d+|{thousands}|{lakhs}|(?=[{mark}]\d)"
    return re.compile(rf"[-+]?({whole_part})([{mark}]\d*)?([eE][-+]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}
# Typographers' minus signs and apostrophes. Superscripts are spoilt, lest a footnote's mark become a digit.
_TYPOGRAPHY = str.maketrans("−’⁰¹²³⁴⁵⁶⁷⁸⁹", "-'" + 10 * "^")


def as_numbers(texts: Sequence[str], mark: str) -> Array:
    """The texts as numbers with this decimal mark; NaN for each that is not a finite one."""
    pattern = _PATTERNS[mark]
    to_python = str.maketrans(mark, ".", OTHER_MARK[mark] + " '")
    plain = (unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).strip() for text in texts)
    values = np.array([float(text.translate(to_python)) if pattern.fullmatch(text) else np.nan for text in plain])
    return np.where(np.isfinite(values), values, np.nan)
