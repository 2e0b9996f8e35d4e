"""Functions of two points, once they are checked: contact kernels K(x, y), and the parts of a velocity V(x, y)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.kernels.machine_code import address_of
from femsir.errors import InputError, located, shown, warn
from femsir.space.domains.domain import Domain
from femsir.space.kernels.pairwise import DistanceBound, PairProduct, random_pairs, random_points
from femsir.space.kernels.radial import Radial

_CHECKED_PAIRS = 2048  # at which machine code must agree with the function
_SLOW_FROM = 10_000  # individuals, if Python is called for each candidate


class PairKernel:
    """K(x, y). It offers what a `RadialKernel` does, with a bound on K standing for the function of the distance."""

    in_time = False

    def __init__(self, key: str, function: Callable[..., Any], domain: Domain, signed: bool = False) -> None:
        self.key = key
        self._function = function
        self._domain = domain
        self._signed = signed
        points = random_points(domain, np.random.default_rng(0), 14).T
        self.between(points[:, :7], points[:, 7:])  # refuses a bad function now

    def between(self, targets: Array, sources: Array) -> Array:
        """The values for pairs of points, given as (axis, pair)."""
        with located(self.key), np.errstate(all="ignore"):
            values = checked_values(self._function, targets, sources)
            if not (values.min() >= (-1e300 if self._signed else 0) and values.max() < 1e300):
                worst = np.argmin(np.where(np.abs(values) < 1e300, values, -np.inf))
                remedy = "It must be finite" if self._signed else "It must be finite and not negative"
                raise InputError(
                    f"the value is {values[worst]:.4g} at x = {targets[:, worst].round(6).tolist()}, "
                    f"y = {sources[:, worst].round(6).tolist()}. {remedy}."
                )
        return values

    def at(self, target: Array, source: Array, distance: float) -> float:
        """The value for one pair, which a particle engine has proposed by the bound at this distance."""
        value = float(self.between(target[:, None], source[:, None])[0])
        if value > self._bound(distance) + 1e-3 * self._bound(0.0):
            raise InputError(
                f"{self.key}: the value {value:.4g} at x = {target.round(6).tolist()}, y = {source.round(6).tolist()} "
                "is above all its samples, so it has a peak too narrow to simulate. Widen the peak, or cap it."
            )
        return value

    def address(self, population: int) -> int:
        """Of machine code for `at`, or 0 if there can be none. That is worth a warning if the population is large."""
        targets, sources, _ = random_pairs(self._domain, 2**18)
        targets, sources = targets[:, :_CHECKED_PAIRS], sources[:, :_CHECKED_PAIRS]
        address = address_of(self._function, targets, sources, self.between(targets, sources))
        if not address and population >= _SLOW_FROM:
            warn(
                f"{self.key} cannot be compiled, so Python is called for each pair who might meet, which makes runs "
                "tens of times slower. Write it with numpy's arithmetic, comparisons and np.where, or so that "
                "numba.njit accepts it."
            )
        return address

    @cached_property
    def _bound(self) -> DistanceBound:
        return DistanceBound(self._domain, self.between)

    def __call__(self, distances: Array, time: float) -> Array:
        return self._bound(distances)

    def radial(self, time: float, slack: float = 0.0) -> Radial:
        """The bound, which also holds for pairs that are `slack` nearer."""
        return Radial(lambda r: self._bound(r - slack), self._domain.dimension, self._domain.diameter)

    def signature(self, time: float) -> bytes:
        return b""

    def switches(self, until: float) -> list[float]:
        return []

    def product(self, domain: Domain) -> Callable[[Array], Array]:
        """The product with nodal values on the model's domain, or on its cells at another order."""
        with located(self.key):
            product = PairProduct(domain, self.between, self._bound.reach)
        if domain.spacing == self._domain.spacing and not self._signed:
            self._check_masses(domain, product)
        return product

    def _check_masses(self, domain: Domain, product: PairProduct) -> None:
        """Warn if the sums over the nodes are not the integrals, as seen from a few nodes."""
        reference, jacobian = domain.element.from_cube(_midpoints(domain))
        points = domain.place(np.arange(len(domain.volumes)), reference).reshape(-1, domain.dimension).T.copy()
        volumes = np.outer(domain.volumes, jacobian / jacobian.sum()).ravel()
        nodes = np.random.default_rng(0).permutation(len(domain.nodes))[:12]
        exact = [volumes @ self.between(np.broadcast_to(x[:, None], points.shape), points) for x in domain.nodes[nodes]]
        gap = np.abs(product(np.ones(len(domain.nodes)))[nodes] - exact).max()
        if gap > 0.01 * max(exact):
            warn(
                f"{self.key} is too narrow or too rough for the mesh: its sum over the nodes is up to "
                f"{gap / (max(exact) or gap):.0%} off its integral. Use more cells, or a kernel that depends on the "
                "distance only, whose integral is kept on any mesh."
            )


def _midpoints(domain: Domain) -> Array:
    """The middles of a regular grid in the unit cube, with about 2¹⁹ points over all cells."""
    cuts = max(int((2**19 / len(domain.volumes)) ** (1 / domain.dimension)), 3)
    return (np.indices(domain.dimension * [cuts]).reshape(domain.dimension, -1).T + 0.5) / cuts


def checked_values(function: Callable[..., Any], targets: Array, sources: Array) -> Array:
    """One number for each pair."""
    try:
        result = function(targets, sources)
        if result is not None and not np.iscomplexobj(result):
            values = np.asarray(result, dtype=float)
            return np.full(targets.shape[1], values) if values.ndim == 0 else values.reshape(targets.shape[1])
        reason = f"it returned {shown(result)}"
    except (TypeError, ValueError, IndexError) as error:
        reason = str(error).rstrip(".")
    raise InputError(
        f"the function failed ({reason}). It is given many pairs of points at once, as arrays of (axis, pair): "
        "write x[0] - y[0] for the first coordinate of their difference."
    )
