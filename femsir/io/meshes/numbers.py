"""The numbers of a mesh file, taken in order."""

import warnings

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError


class Numbers:
    """From text or, given a byte order, from binary data. Raises ValueError where there are too few."""

    def __init__(self, data: bytes, order: str | None = None) -> None:
        self._data = data
        self._order = order
        self._at = 0
        if order is None:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DeprecationWarning)  # which is how numpy reports a word among them
                self._values = np.fromstring(data, sep=" ") if data.strip() else np.empty(0)

    def take(self, count: int, kind: str = "f8") -> Array:
        """The next `count`, whose numpy type in a binary file is `kind`."""
        count = int(count)
        size = 1 if self._order is None else np.dtype(kind).itemsize
        if not 0 <= count * size <= self.left:
            raise ValueError("it ends before all the numbers that it announces")
        first = self._at
        self._at += count * size
        if self._order is None:
            values = self._values[first : self._at]
        else:
            values = np.frombuffer(self._data, self._order + kind, count, first)
        return values.astype(float if kind == "f8" else np.int64)

    @property
    def left(self) -> int:
        """Numbers of a text, or bytes of binary data."""
        return len(self._values if self._order is None else self._data) - self._at

    def one(self, kind: str) -> int:
        return int(self.take(1, kind)[0])

    def rows(self, count: int, width: int, kind: str = "f8") -> Array:
        return self.take(int(count) * int(width), kind).reshape(count, width)


def positions(tags: Array, wanted: Array) -> Array:
    """Where each of the `wanted` stands among the tags."""
    if not np.isin(wanted, tags).all():
        raise InputError(f"the mesh refers to number {np.setdiff1d(wanted, tags)[0]}, which it does not define.")
    ranked = np.argsort(tags, kind="stable")
    return ranked[np.searchsorted(tags[ranked], wanted)]
