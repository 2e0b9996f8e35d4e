"""Fields filed by a clock, in bins that widen where a stay's profiles hardly change."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.limit.age.profiles import Profiles, at


class History(NamedTuple):
    """Bins of fields, oldest first.

    Attributes:
        fields: as (node, bin, ...).
        first, last: the times, in steps, that each bin covers. Its age is the clock less their mean.
    """

    fields: Array
    first: Array
    last: Array

    def ages(self, clock: int) -> Array:
        return clock - (self.first + self.last) / 2

    def opened(self, time: int) -> "History":
        """With a new, empty bin."""
        empty = np.zeros_like(self.fields[:, :1])
        return History(np.hstack([self.fields, empty]), np.append(self.first, time), np.append(self.last, time))

    def tidied(self, clock: int, profiles: Profiles, slack: float, keep: int, conserving: bool) -> "History":
        """Without the bins that no longer matter, and with neighbours merged where that costs little.

        Args:
            slack: how much a profile may change across a bin, relative to its largest value.
            keep: how many bins at the start to leave alone.
            conserving: whether to keep Σ survival · field, as densities must, rather than Σ field.
        """
        first, last = self.first, self.last.copy()
        kept = (self.ages(clock) if conserving else clock - last) < profiles.end
        kept[:keep] = True
        widths = last[1:] - first[:-1]
        close = at(profiles.drift, clock - last[1:]) * widths <= slack
        close &= kept[:-1] & (clock - (first[:-1] + last[1:]) / 2 < profiles.end)
        older: list[int] = []
        for k in np.flatnonzero(close[:-2]).tolist():  # the two youngest bins are still being filled
            if k >= keep and k - 1 not in older[-1:]:
                older.append(k)
        if kept.all() and not older:
            return self
        kept[np.array(older, int) + 1] = False
        fields, places, before = (
            self.fields.compress(kept, axis=1),
            kept.cumsum() - 1,
            at(profiles.survival, self.ages(clock)),
        )
        for k in older:
            last[k] = last[k + 1]
            after = at(profiles.survival, clock - (first[k] + last[k]) / 2)
            shares = before[k : k + 2] / after if conserving else (1, 1)
            fields[:, places[k]] = shares[0] * self.fields[:, k] + shares[1] * self.fields[:, k + 1]
        return History(fields, first[kept], last[kept])
