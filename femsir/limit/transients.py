"""The error of a step in which fast fluxes are implicit.

The Runge–Kutta pair's own estimate misleads there in both directions. Most of what it reports is forgotten within the
step. Yet it all but misses a *transient*: a distance from the balance of the fast fluxes, as at the start of a run,
which the step should have wiped out and has only damped.
"""

from collections.abc import Callable

import numpy as np

from femsir.arrays import Array
from femsir.limit.step import Step
from femsir.limit.stiff import Coupling
from femsir.limit.tableau import DIAGONAL

# A row that is drained fast follows its inflow at the last stage, which is less accurate than the step's result.
_CAUTION = 8.0
# The least that an error counts for, even if it dies out unseen. The adjoint does read the states in between.
_LEAST_WEIGHT = 4e-5
# The embedded rule reports a sixteenth of the error in the integral of a transient.
_QUADRATURE_CAUTION = 16.0
_LAYER_STEPS = 20  # a transient dies out in so many of the shortest implicit steps

Response = Callable[[Array], Array]


class TransientJudge:
    """Corrects the error estimates of one step, within an `interval` at whose end the state is looked at.

    Args:
        embedded: the pair's own estimate of the state's error.
        response: the change of the explicit slope that a change of the state makes. Without it, no error is forgiven.

    Attributes:
        step: the same, with a first slope that is fit for interpolation.
        state_error: the size of the error at each node.
        yardstick: the step against whose states errors are to be measured.
    """

    def __init__(
        self, step: Step, embedded: Array, coupling: Coupling, interval: tuple[float, float], response: Response | None
    ) -> None:
        self._coupling = coupling
        self._shift = (step.end - step.start) * DIAGONAL
        later = interval[1] - step.end
        layer = _LAYER_STEPS * coupling.shortest_step
        self._may_meet_transient = step.start - interval[0] < 100 * layer  # slower fluxes and places have theirs later

        # The fluxes magnify a transient in the first slope. For their rows, take the slope of a parabola.
        first_slope, last_slope = step.slopes
        of_parabola = 2 * (step.after - step.before) / (step.end - step.start) - last_slope
        transient_slope = coupling.fast_part(self._shift, first_slope - of_parabola)
        self.step = step._replace(slopes=(first_slope - transient_slope, last_slope))

        errors = [self._damped(embedded), self._damped(self._left_over(transient_slope))]
        weight = 1.0
        if response and later > layer:
            lasting = [self._damped(error, later / 2) for error in errors]
            passing = [error - kept for error, kept in zip(errors, lasting, strict=True)]
            weight = self._echo(max(passing, key=np.linalg.norm), response)
            errors = [kept + weight * lost for kept, lost in zip(lasting, passing, strict=True)]
        self.state_error = _CAUTION * np.hypot(*errors)

        # Within a layer, a row that started empty holds next to nothing yet. Its error matters beside what is to come.
        self.yardstick = self.step
        if step.end - interval[0] < layer and weight < 0.01:
            ahead = later / 10
            self.yardstick = self.step._replace(after=step.after + ahead * coupling.slow_part(ahead, last_slope))

    def _damped(self, error: Array, span: float | None = None) -> Array:
        """What the fluxes leave of it after twice the span; by default, within the step."""
        span = span or self._shift
        return self._coupling.slow_part(span, self._coupling.slow_part(span, error))

    def _left_over(self, transient_slope: Array) -> Array:
        """Of a transient that should fall by exp(−z), a step leaves 9/z · (z/(z + 4))⁷ too much: this, `_damped`."""
        left_over = 9 * DIAGONAL * self._shift * transient_slope
        for _ in range(4):
            left_over = self._coupling.fast_part(self._shift, left_over)
        return left_over

    def _echo(self, error: Array, response: Response) -> float:
        """The share of an error that lives on through the explicit terms, once the fluxes have wiped it out.

        It is small for a latent stage. For cases who recover no faster than they infect, it is not.
        """
        decay = np.zeros(error.shape)
        self._coupling.add_product(1.0, error, decay)
        echo = np.linalg.norm(response(error)) / (np.linalg.norm(decay) + 1e-300)
        return max(float(echo), _LEAST_WEIGHT) if echo < 1 else 1.0

    def integrals(self, errors: tuple[Array, ...]) -> tuple[Array, ...]:
        """The errors of the step's integrals, from the pair's own estimates."""
        return tuple(_QUADRATURE_CAUTION * error for error in errors) if self._may_meet_transient else errors
