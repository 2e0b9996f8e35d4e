"""A number that follows a table over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import warn


@dataclass(frozen=True, repr=False, eq=False)
class Timeline:
    """Values at rising times, joined by straight lines or held in `steps`. The first and the last hold beyond them."""

    times: Array
    values: Array
    steps: bool
    source: str

    def __repr__(self) -> str:
        return f"<{len(self.times):,} values from {self.source}, at times {self.times[0]:g} to {self.times[-1]:g}>"

    def __call__(self, t: Any) -> Any:
        if self.steps:
            return self.values[np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)]
        return np.interp(t, self.times, self.values)

    def switches(self, until: float) -> list[float]:
        """The times at which it jumps or bends."""
        if 0 < until < self.times[0]:
            warn(f"{self.source} begins at time {self.times[0]:g}, after the run ends. Count its times from 0.")
        changes = np.diff(self.values)
        if self.steps:
            times = self.times[1:][changes != 0]
        else:
            times = self.times[np.diff(changes / np.diff(self.times), prepend=0, append=0) != 0]
        return times[(times > 0) & (times <= until)].tolist()
