"""Transitions and kernels once they are checked and bound to a model: what the three views read."""

import dataclasses
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.pair_kernels import PairKernel
from femsir.errors import InputError, choice, located, number, positive, shown
from femsir.expressions.fields import Field, Scope
from femsir.model import kernels
from femsir.model.parts import Attraction, Infection, Interaction, Progression
from femsir.space.kernels.radial import Radial


class BoundKernel:
    """K(t, r) on a domain."""

    def __init__(self, key: str, kernel: Any, scope: Scope) -> None:
        self.key, self._kernel, self._domain = key, kernel, scope.domain
        axes = ("r",) if isinstance(kernel, kernels.Expression) else ()
        names = [part.name for part in dataclasses.fields(kernel)]
        self._parts = [scope.field(f"{key}.{name}", getattr(kernel, name), axes=axes) for name in names]
        self._probes = np.append(0, np.geomspace(1e-4, 1, 255) * scope.domain.diameter)[:, None]
        self.in_time = any(part.in_time for part in self._parts)
        self(self._probes[:, 0], 0.0)

    def __call__(self, distances: Array, time: float) -> Array:
        if isinstance(self._kernel, kernels.Expression):
            return self._parts[0](distances[:, None], time)
        sizes = [positive(part.key, part.at(time)) for part in self._parts]
        with located(self.key):
            return self._kernel._profile(distances, self._domain.dimension, *sizes)

    def radial(self, time: float) -> Radial:
        profile = partial(self, time=time)
        return Radial(profile, self._domain.dimension, self._domain.diameter, self._kernel._smooth)

    def signature(self, time: float) -> bytes:
        """Equal at two times if the kernel is."""
        if not self.in_time:
            return b""
        return self(np.append(self._probes, np.linspace(0, self._domain.diameter, 8192)), time).tobytes()

    def switches(self, until: float) -> list[float]:
        return [t for part in self._parts for t in part.switches(until, self._probes[:, : len(part.axes)])]


def bound_kernel(key: str, kernel: Any, scope: Scope) -> BoundKernel | PairKernel:
    if isinstance(kernel, kernels._Shape | kernels.Expression):
        return BoundKernel(key, kernel, scope)
    if argument_count(kernel) == 2 and not isinstance(kernel, type) and "r" not in inspect.signature(kernel).parameters:
        return PairKernel(key, kernel, scope.domain)
    raise InputError(
        f"{key}: expected a kernel such as kernels.Gaussian(0.1), kernels.Expression(...) around a function of r, "
        f"or a function of two points (x, y); not {shown(kernel)}."
    )


def argument_count(function: Any) -> int:
    """How many arguments must be given; 0 if it is not a function."""
    try:
        return sum(p.default is p.empty for p in inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return 0


@dataclass(frozen=True, eq=False)
class Flow:
    """A transition out of compartment number `origin`, into number `to`. On its own, a progression.

    Attributes:
        tally: the row of the state that counts it; −1 if it is not observed.
    """

    key: str
    origin: int
    to: int
    rate: Field
    tally: int = dataclasses.field(default=-1, kw_only=True)


@dataclass(frozen=True, eq=False)
class Contagion(Flow):
    """An infection.

    Attributes:
        by: whether each compartment is infectious.
        infectivity: the weight in F of each row of the state; see `Model`.
        at_target: whether W is taken at the susceptible's place. Without a kernel it always is.
        exponent: 0 where nothing is normalised.
    """

    by: Array
    infectivity: Array
    kernel: BoundKernel | PairKernel | None
    at_target: bool
    exponent: float


@dataclass(frozen=True, eq=False)
class Passage:
    """A progression after a duration."""

    key: str
    origin: int
    to: int
    law: Any


def bind(transitions: Sequence[Any], names: list[str], scope: Scope) -> tuple[list[Flow], list[Passage]]:
    """Check the user's transitions. Keys count each kind from 0, as a scenario's tables do.

    An infection's `infectivity` is left as `by`, for the model to fill in.
    """
    flows: list[Flow] = []
    passages, counts = [], {"infection": 0, "progression": 0}
    for transition in transitions:
        if not isinstance(transition, Infection | Progression):
            hint = " Give that under interactions=." * isinstance(transition, Attraction | Interaction)
            raise InputError(f"transitions: expected an Infection or a Progression, not {shown(transition)}.{hint}")
        kind = "infection" if isinstance(transition, Infection) else "progression"
        key = f"{kind}[{counts[kind]}]"
        counts[kind] += 1
        origin, to = _index(f"{key}.from", transition.from_, names), _index(f"{key}.to", transition.to, names)
        if origin == to:
            raise InputError(f"{key}: from and to are both {names[to]!r}; they must differ.")
        if isinstance(transition, Progression):
            if (transition.rate is None) == (transition.duration is None):
                raise InputError(f"{key}: give either a rate or a duration. For both, write two progressions.")
            if transition.duration is not None:
                passages.append(Passage(key, origin, to, transition.duration))
                continue
        flow = Flow(key, origin, to, scope.field(f"{key}.rate", transition.rate))
        flows.append(_contagion(flow, transition, names, scope) if isinstance(transition, Infection) else flow)
    return flows, passages


def _index(key: str, name: Any, names: list[str]) -> int:
    with located(key):
        return names.index(choice("compartment", name, names))


def listed(key: str, given: Any, names: list[str]) -> Array:
    """Whether each compartment is among those given."""
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, list | tuple | set) or not given:
        raise InputError(f'{key}: expected a list of compartments, such as ["I"], not {shown(given)}.')
    return np.isin(np.arange(len(names)), [_index(key, name, names) for name in given])


def _contagion(flow: Flow, infection: Infection, names: list[str], scope: Scope) -> Flow:
    key = flow.key
    infectious = listed(f"{key}.by", infection.to if infection.by is None else infection.by, names)
    with located(f"{key}.normalise"):
        normalise = choice("normalisation", infection.normalise, ("source", "target", "none"))
    exponent = number(f"{key}.exponent", scope.number(f"{key}.exponent", infection.exponent), most=1)
    kernel = None if infection.kernel is None else bound_kernel(f"{key}.kernel", infection.kernel, scope)
    return Contagion(
        **vars(flow),
        by=infectious,
        infectivity=infectious,
        kernel=kernel,
        at_target=kernel is None or normalise == "target",
        exponent=0.0 if normalise == "none" else exponent,
    )
