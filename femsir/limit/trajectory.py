"""What is kept of a solve, for the views that are computed about the limit."""

from dataclasses import dataclass, field
from typing import NamedTuple

from femsir.arrays import Array
from femsir.limit.system import System
from femsir.runtime.spool import Spool


class Checkpoint(NamedTuple):
    """Where the time stepper can start again: a state, as (row, node), and the size of step to try first."""

    state: Array
    step_size: float


@dataclass(eq=False)
class Trajectory:
    """The limit's states, and what is needed to recompute those in between.

    Attributes:
        system: the equations that were solved.
        times: the output times.
        states: the state at each output time, as (row, node). `states.array` is all of them, as (time, row, node).
        age_step: the finest step of age that was used; 0 for a Markov model.
        restarts: for a Markov model, the state at each of the system's `breakpoints`.
        step_sizes: the size of step with which the stepper left each of those.
    """

    system: System
    times: Array
    states: Spool
    age_step: float = 0.0
    restarts: Spool | None = None
    step_sizes: list[float] = field(default_factory=list)

    def checkpoint(self, index: int) -> Checkpoint:
        """That at one of the system's `breakpoints`, in a Markov model."""
        assert self.restarts is not None
        return Checkpoint(self.restarts[index], self.step_sizes[index])
