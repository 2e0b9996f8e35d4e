"""`threshold` and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.model.run import frame_at


@dataclass(frozen=True, eq=False, repr=False)
class Threshold:
    """Whether an outbreak would take off, with the limit frozen at each output time. Made by `threshold`.

    Attributes:
        model, times: what was asked.
        series: over time, the "reproduction_number", which is the next-generation operator's spectral radius; the
            "growth_rate" of the number of cases; and the "extinction_probability" of the line of one of that time's
            cases, drawn at random, or with none, of a new case placed like the susceptible.
        fields: as (time, node), for one newly infected person there: the expected number of direct cases,
            "offspring", and the "outbreak_probability".
    """

    model: Model
    times: Array
    series: dict[str, Array]
    fields: Mapping[str, Array]

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of the fields at an output time: by default the first."""
        frame = 0 if time is None else frame_at(self.times, time)
        return self.model.domain.to_pyvista({name: values[frame] for name, values in self.fields.items()})

    def __str__(self) -> str:
        """The answer at the first time, and when it changes, in a few sentences."""
        numbers = self.series["reproduction_number"]
        growth_rate = self.series["growth_rate"][0]
        opening = f"At t = {self.times[0]:g} the reproduction number is {numbers[0]:.3g}"
        if numbers[0] > 1 and growth_rate > 0:
            chance = 1 - self.series["extinction_probability"][0]
            text = (
                f"{opening}, and cases grow at the rate {growth_rate:.3g}, doubling in a time of "
                f"{0.693147 / growth_rate:.3g}. One case starts an outbreak with probability {chance:.3g}."
            )
        else:
            text = f"{opening}, so the line of every case dies out."
        crossed = self.times[(numbers > 1) != (numbers[0] > 1)]
        if len(crossed):
            text += f" By t = {crossed[0]:g} the number has {'fallen below' if numbers[0] > 1 else 'risen above'} 1."
        return text

    def __repr__(self) -> str:
        first = self.series["reproduction_number"][0]
        return f"<Threshold at {len(self.times)} times: reproduction number {first:.4g} at t = {self.times[0]:g}>"
