"""The parts of a model, as the user writes them. `Model` checks them and binds them to a domain."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from femsir.expressions.fields import FieldLike
from femsir.model.kernels import Kernel


@dataclass(frozen=True, kw_only=True, eq=False)
class Compartment:
    """A state that individuals can be in.

    Args:
        initial: the density at time 0. All compartments are scaled together to a total of 1.
        diffusion: D in ∂u/∂t = ∇∇:(D u) − ∇·(b u); a step in time dt has the covariance 2D dt. A function of place and
            time, or a symmetric matrix of them as a list of rows, or its diagonal.
        drift: the given part of b: a function of place and time for each axis.
        infectivity: a member's weight in the infections that name this compartment in `by`. A number, or an
            expression or function of `age` (the time since entering), the member's own `duration`, and its traits.
        traits: laws by name, from which each individual draws independently on entering.
        settled: whether members mix without the population spreading out: ∂u/∂t = ∇·(D B₀ ∇(u/B₀)), where B₀ is the
            initial population of their group.
        motion: a scikit-fem `BilinearForm` a, for (∂u/∂t, v) = −a(u, v), in place of `diffusion`.

    Example:
        >>> import femsir as fs
        >>> susceptible = fs.Compartment(initial="1 + x", diffusion=0.01)
        >>> cases = fs.Compartment(infectivity="height * exp(-age)", traits={"height": fs.laws.Gamma(1, sd=2)})
        >>> model = fs.Model(fs.box([(0, 1)], cells=8), {"S": susceptible, "I": cases})
    """

    initial: FieldLike = 0.0
    diffusion: FieldLike | Sequence[FieldLike] = 0.0
    drift: Sequence[FieldLike] | Callable[..., Any] | None = None
    infectivity: float | str | Callable[..., Any] = 1.0
    traits: Mapping[str, Any] | None = None
    settled: bool = False
    motion: Any = None


@dataclass(frozen=True, eq=False)
class Infection:
    """Moves individuals from `from_` to `to` at the rate Γ(t,x) = rate(t,x) · ∫ K(x,y) F(t,y) / W^exponent dy.

    Args:
        from_: the compartment of those who can be infected.
        to: the compartment that they enter.
        by: the infectious compartments, whose summed infectivity is F. By default, `to`.
        rate: contacts per unit time.
        kernel: K, from `femsir.kernels`, or any function K(x, y) of a susceptible's place x and a case's place y. Both
            come as arrays of (axis, pair). Without a kernel, infection is local.
        normalise: "source" for W = ∫K(z,y) B(z) dz, "target" for W = B(x), "none" for W = 1, where B is
            the density of the whole population.
        exponent: between 0 and 1.
        mixing: ``mixing[a][b]`` is the contacts that a member of group a has with group b: rows in the order of the
            model's groups, or a table by their names. Without it the groups mix as one.
        name: by which observables count it.

    Example:
        >>> import femsir as fs
        >>> ring = fs.torus([(0, 1)], cells=8)
        >>> people = {"S": fs.Compartment(initial=0.99), "I": fs.Compartment(initial=0.01)}
        >>> model = fs.Model(ring, people, [fs.Infection("S", "I", rate=2, kernel=fs.kernels.Gaussian(0.2))])
        >>> fs.solve(model, [0, 2]).series["I"].round(2)  # logistic growth
        array([0.01, 0.36])
    """

    from_: str
    to: str
    _: KW_ONLY
    rate: FieldLike
    by: Sequence[str] | str | None = None
    kernel: Kernel | Callable[..., Any] | None = None
    normalise: str = "source"
    exponent: float | str = 1.0
    mixing: Sequence[Sequence[float | str]] | Mapping[str, Mapping[str, float | str]] | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Progression:
    """Moves each individual from `from_` to `to`, either at a `rate` or after a `duration`.

    Any number of rates may compete with each other and with one duration.

    Args:
        from_: the compartment that is left.
        to: the compartment that is entered.
        rate: for each individual and unit of time; a function of place and time.
        duration: in place of a rate, a law from `femsir.laws` or a frozen `scipy.stats` law, drawn on entering `from_`.
        name: by which observables count it.

    Example:
        >>> import femsir as fs
        >>> ring = fs.torus([(0, 1)], cells=8)
        >>> people = {"I": fs.Compartment(initial=1), "R": fs.Compartment()}
        >>> model = fs.Model(ring, people, [fs.Progression("I", "R", rate=1)])
        >>> fs.solve(model, [0, 1]).series["R"].round(3)
        array([0.   , 0.632])
    """

    from_: str
    to: str
    _: KW_ONLY
    rate: FieldLike | None = None
    duration: Any = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Birth:
    """Each member of `by` has offspring, at its own place.

    Args:
        to: the offspring's compartment. They take their parent's group, unless this names another.
        rate: for each parent and unit of time; a function of place and time.
        by: the parents' compartments; by default everyone.
        name: by which observables count it.

    Example:
        >>> import femsir as fs
        >>> ring = fs.torus([(0, 1)], cells=8)
        >>> model = fs.Model(ring, {"S": fs.Compartment(initial=1)}, [fs.Birth("S", rate=1)])
        >>> fs.solve(model, [0, 1]).series["S"].round(3)  # shares of the population at time 0
        array([1.   , 2.718])
    """

    to: str
    _: KW_ONLY
    rate: FieldLike
    by: Sequence[str] | str | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Death:
    """Removes individuals, either at a `rate` or after a `duration`.

    Args:
        from_: the compartments whose members die; by default everyone. With a duration it must be one.
        rate: for each individual and unit of time; a function of place and time.
        duration: in place of a rate, the law of the stay that death ends.
        name: by which observables count it.

    Example:
        >>> import femsir as fs
        >>> ring = fs.torus([(0, 1)], cells=8)
        >>> deaths = fs.Death(rate=1, name="deaths")
        >>> people = {"S": fs.Compartment(initial=1)}
        >>> model = fs.Model(ring, people, [deaths], observe={"dead": {"cumulative": "deaths"}})
        >>> fs.solve(model, [0, 1]).series["dead"].round(3)
        array([0.   , 0.632])
    """

    from_: Sequence[str] | str | None = None
    _: KW_ONLY
    rate: FieldLike | None = None
    duration: Any = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Arrival:
    """Newcomers from outside, who join `to`.

    Args:
        to: the compartment that they join.
        people: a head count for each unit of time, which may vary in time.
        where: a weight on the initial population, in proportion to which they are placed.
        name: by which observables count it.

    Example:
        >>> import femsir as fs
        >>> ring = fs.torus([(0, 1)], cells=8)
        >>> people = {"S": fs.Compartment(initial=1), "I": fs.Compartment()}
        >>> model = fs.Model(ring, people, [fs.Arrival("I", people=2, where="x < 0.5")], run=fs.Run(population=100))
        >>> fs.solve(model, [0, 5]).series["I"].round(3)
        array([0. , 0.1])
    """

    to: str
    _: KW_ONLY
    people: FieldLike
    where: FieldLike = 1.0
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Seed:
    """Moves a head count from `from_` to `to` at time 0: the first cases.

    Args:
        from_: the compartment that they are taken from.
        to: the compartment that they start in.
        people: how many.
        where: a weight on the members of `from_`, in proportion to which they are chosen.

    Example:
        >>> import femsir as fs
        >>> ring = fs.torus([(0, 1)], cells=8)
        >>> people = {"S": fs.Compartment(initial=1), "I": fs.Compartment()}
        >>> model = fs.Model(ring, people, [fs.Seed("S", "I", people=5, where="x < 0.5")], run=fs.Run(population=100))
        >>> fs.solve(model, [0]).series["I"].round(3)
        array([0.05])
    """

    from_: str
    to: str
    _: KW_ONLY
    people: float | str
    where: FieldLike = 1.0


Transition: TypeAlias = Infection | Progression | Birth | Death | Arrival


@dataclass(frozen=True, kw_only=True)
class Random:
    """A Gaussian field of mean 0 that rates can name, as in ``"contacts*exp(name)"``.

    Args:
        sd: its standard deviation, the same everywhere.
        in_time: the time over which its correlation falls by the factor e. Without it the field is constant in time.
        in_space: the distance at which its Matérn correlation has fallen to 0.14, or "region" to make regions
            independent. Without it the field is constant in space.

    Each run of the leap engine draws its own field, and `fit` infers it. The limit takes it as 0.

    Example:
        >>> import femsir as fs
        >>> model = fs.Model(
        ...     fs.torus([(0, 1)], cells=8),
        ...     {"S": fs.Compartment(initial=99), "I": fs.Compartment(initial=1)},
        ...     [fs.Infection("S", "I", rate="2*exp(weather)")],
        ...     random={"weather": fs.Random(sd=0.3, in_time=30)},
        ... )
    """

    sd: float | str
    in_time: float | str | None = None
    in_space: float | str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Attraction:
    """Adds the drift strength · ∇(K ∗ Σ u_towards) to the `movers`. A negative strength repels.

    Args:
        strength: a function of place and time.
        kernel: K, as in `Infection`.
        movers: the compartments that are pulled; by default all.
        towards: the compartments that pull; by default all.

    Example:
        >>> import femsir as fs
        >>> people = {"S": fs.Compartment(initial=1, diffusion=0.01), "I": fs.Compartment(initial="x")}
        >>> flight = fs.Attraction(strength=-0.1, kernel=fs.kernels.Gaussian(0.2), movers="S", towards="I")
        >>> model = fs.Model(fs.box([(0, 1)], cells=8), people, interactions=[flight])
    """

    strength: FieldLike
    kernel: Kernel | Callable[..., Any]
    movers: Sequence[str] | str | None = None
    towards: Sequence[str] | str | None = None


@dataclass(frozen=True, eq=False)
class Interaction:
    """Adds the drift strength · Σ_f ∫ V(x, c, y, f) u_f(y) dy to each compartment c among the `movers`.

    Args:
        velocity: V, or a function of (x, y) alone. The places come as arrays of (axis, pair) and the compartments as
            names. It returns an entry for each axis.
        strength: a function of place and time.
        movers: the compartments c; by default all.
        towards: the compartments f; by default all.

    Example:
        >>> import femsir as fs
        >>> herding = fs.Interaction(lambda x, y: y - x, strength=0.5)  # towards the centre of mass
        >>> people = {"S": fs.Compartment(initial=1, diffusion=0.01)}
        >>> model = fs.Model(fs.box([(0, 1)], cells=8), people, interactions=[herding])
    """

    velocity: Callable[..., Any]
    _: KW_ONLY
    strength: FieldLike = 1.0
    movers: Sequence[str] | str | None = None
    towards: Sequence[str] | str | None = None
