"""The parts of a model, as the user writes them. `Model` checks them and binds them to a domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from femsir.model.fields import FieldLike
from femsir.model.kernels import Kernel


@dataclass(frozen=True, kw_only=True, eq=False)
class Compartment:
    """A state that individuals can be in.

    Args:
        initial: the density at time 0. All compartments are scaled together to a total of 1.
        diffusion: the constant D of ∂u/∂t = D Δu. Each coordinate of an individual gains variance 2Dt.
        infectivity: a member's weight in the infections that name this compartment in `by`. A number, or an
            expression or function of `age` (the time since entering), the member's own `duration`, and its traits.
        traits: laws by name, from which each individual draws independently on entering.
    """

    initial: FieldLike = 0.0
    diffusion: float | str = 0.0
    infectivity: float | str | Callable[..., Any] = 1.0
    traits: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Infection:
    """Moves individuals from `from_` to `to` at the rate Γ(t,x) = rate(t,x) · ∫ K(x,y) F(t,y) / W^exponent dy.

    Args:
        by: the infectious compartments, whose summed infectivity is F. By default, `to`.
        rate: contacts per unit time.
        kernel: K, from `femsir.kernels`. Without one, infection is local.
        normalise: "source" for W = ∫K(z,y) B(z) dz, "target" for W = B(x), "none" for W = 1, where B is
            the density of the whole population.
        exponent: between 0 and 1.
    """

    from_: str
    to: str
    _: KW_ONLY
    rate: FieldLike
    by: Sequence[str] | str | None = None
    kernel: Kernel | None = None
    normalise: str = "source"
    exponent: float | str = 1.0


@dataclass(frozen=True, eq=False)
class Progression:
    """Moves each individual from `from_` to `to`, either at a `rate` or after a `duration`.

    A duration is a law from `femsir.laws` or a frozen `scipy.stats` law, drawn on entering `from_`. Any number of
    rates may compete with each other and with one duration.
    """

    from_: str
    to: str
    _: KW_ONLY
    rate: FieldLike | None = None
    duration: Any = None
