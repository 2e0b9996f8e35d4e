"""Fields filed by a tick of the clock, in bins that widen where a stay's profiles hardly change."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.limit.age.profiles import Profiles, at_ages


class AgeBins(NamedTuple):
    """Bins of fields, oldest first.

    Attributes:
        fields: as (node, bin, ...).
        first, last: the ticks that each bin covers. Its age is the clock less their mean.
    """

    fields: Array
    first: Array
    last: Array

    def ages(self, clock: int) -> Array:
        """In steps, as (bin,)."""
        return clock - (self.first + self.last) / 2

    def with_fields(self, fields: Array) -> "AgeBins":
        return AgeBins(fields, self.first, self.last)

    def with_new_bin(self, tick: int) -> "AgeBins":
        empty = np.zeros_like(self.fields[:, :1])
        return AgeBins(np.hstack([self.fields, empty]), np.append(self.first, tick), np.append(self.last, tick))

    def coarsened(self, clock: int, profiles: Profiles, slack: float, are_densities: bool) -> "AgeBins":
        """Without the bins that no longer matter, and with neighbours merged where that costs little.

        The new bins depend on the old ones and on the profiles, but not on the fields.

        Args:
            slack: how much a profile may change across a bin, relative to its largest value.
            are_densities: if so, Σ survival · field is kept, rather than Σ field; and so is the first bin, which holds
                the initial members.
        """
        protected = 1 if are_densities else 0
        ages = self.ages(clock)
        is_kept = (ages if are_densities else clock - self.last) < profiles.end
        is_kept[:protected] = True

        # For each bin together with the next:
        pair_widths = self.last[1:] - self.first[:-1]
        pair_ages = clock - (self.first[:-1] + self.last[1:]) / 2
        can_merge = at_ages(profiles.steepness, clock - self.last[1:]) * pair_widths <= slack
        can_merge &= is_kept[:-1] & (pair_ages < profiles.end)
        merging: list[int] = []
        for k in np.flatnonzero(can_merge[:-2]).tolist():  # the two youngest bins are still being filled
            if k >= protected and k - 1 not in merging[-1:]:
                merging.append(k)
        if is_kept.all() and not merging:
            return self

        is_kept[np.array(merging, int) + 1] = False
        fields = self.fields.compress(is_kept, axis=1)
        new_index = is_kept.cumsum() - 1
        survival = at_ages(profiles.survival, ages)
        last = self.last.copy()
        for k in merging:
            last[k] = last[k + 1]
            shares = survival[k : k + 2] / at_ages(profiles.survival, pair_ages[k]) if are_densities else (1, 1)
            fields[:, new_index[k]] = shares[0] * self.fields[:, k] + shares[1] * self.fields[:, k + 1]
        return AgeBins(fields, self.first[is_kept], last[is_kept])
