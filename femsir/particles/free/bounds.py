"""The bounds on rates and kernels at which the free engine proposes its events."""

import math
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import BoundKernel
from femsir.compiled.model import Model
from femsir.compiled.pair_kernels import PairKernel
from femsir.expressions.fields import Field
from femsir.expressions.switches import inside
from femsir.particles.contacts import Ceiling, ceiling, channels_of, make_bins, tallies_of, with_kernels
from femsir.particles.envelopes import Envelope, enveloped, packed
from femsir.particles.free.brownian import terrain_of
from femsir.particles.free.state import LISTED, SKIPPED, UPDATED, Rules
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product


def make_rules(model: Model, marks: Array, population: int) -> tuple[Rules, list[Envelope], float]:
    """The rules, the envelopes that their tables hold, and the width of the narrowest kernel."""
    domain, until = model.domain, float(marks[-1])
    sites = _Sites(domain, any(flow.rate.in_time and flow.rate.in_space for flow in model._flows))
    rates = [sites.envelope(flow.rate, marks) for flow in model._flows]
    kernels = [_Kernel(flow.kernel, domain, marks) for flow in with_kernels(model._flows) if flow.kernel]
    tops = np.array([rate.high.max() for rate in rates], dtype=float)

    mobility, plain = model._mobility, model._diffusion.copy()
    plain[mobility.drifting] = 0
    terrain, roles = terrain_of(domain, mobility.moving), _roles(model)
    # A case and a candidate have both moved since they were last seen.
    of_cases = max((plain[contagion.by].max() for contagion in model._contagions), default=0)
    diffusion = of_cases + plain[roles == LISTED].max(initial=0)
    window = _window(kernels, diffusion, until, domain) if kernels and diffusion and until else np.inf
    width = min((kernel.width for kernel in kernels), default=np.inf)
    margin = float(_margin(np.sqrt(2 * diffusion * min(window, until)), width))
    bins = make_bins(domain, [k.ceiling for k in kernels], width, margin, min(2 * population, 4e6))

    envelopes = [*rates, *(kernel.envelope for kernel in kernels)]
    rules = Rules(
        terrain,
        plain,
        channels_of(model),
        packed(envelopes),
        tops,
        sites.shape / domain.lengths,
        sites.shape,
        np.array([kernel.rings for kernel in kernels], dtype=float),
        bins,
        window if len(bins.around) > 1 else np.inf,
        roles,
        tallies_of(model),
    )
    return rules, envelopes, width


class _Sites:
    """The pieces of the domain on which rates are bounded: a fine grid in a box, and the cells of a mesh."""

    def __init__(self, domain: Domain, coarse: bool) -> None:
        self._domain, self._count = domain, 2**12 if coarse else 2**16
        size = (domain.lengths.prod() / self._count) ** (1 / domain.dimension)
        self.shape = np.ceil(domain.lengths / size).astype(np.int64)

    def _samples(self) -> Array:
        """Points that cover each site, as (point, site, axis)."""
        domain, dimension = self._domain, self._domain.dimension
        if not domain.element.simplex:
            index = (
                cartesian_product(*map(np.arange, self.shape))
                + cartesian_product(*dimension * [[1e-9, 0.5, 1 - 1e-9]])[:, None]
            )
            return domain.bounds[:, 0] + index * domain.lengths / self.shape
        cuts = max(3, int((16 * self._count / len(domain.volumes)) ** (1 / dimension)))
        steps = cartesian_product(*dimension * [np.arange(cuts + 1)])
        reference = (steps[steps.sum(axis=1) <= cuts] + 1e-9) / (cuts + 4e-9)
        return domain.place(np.arange(len(domain.volumes)), reference).transpose(1, 0, 2).copy()

    def envelope(self, rate: Field, marks: Array) -> Envelope:
        dimension = self._domain.dimension
        samples = self._samples() if rate.in_space else np.zeros((1, 1, dimension))

        def extremes(time: float) -> tuple[Array, Array]:
            values = rate(samples.reshape(-1, dimension), time).reshape(samples.shape[:2])
            return values.min(axis=0), values.max(axis=0)

        def exact(time: float, site: int, point: Array) -> float:
            place = point[:1, :dimension]
            return float(rate(self._domain.nearest(place) if self._domain.unbounded else place, time)[0])

        return enveloped(rate.key, extremes, exact, marks if rate.in_time else None)


class _Kernel:
    """A kernel's envelope on rings of equal width. The last ring stands for everything beyond its reach."""

    def __init__(self, kernel: BoundKernel | PairKernel, domain: Domain, marks: Array) -> None:
        times = [0.0]
        if kernel.in_time:
            for start, end in pairwise(marks):
                times += [
                    inside(t, start, end) for t in np.linspace(start, end, 3 + int(32 * (end - start) / marks[-1]))
                ]
        radials = [kernel.radial(time) for time in times]
        radials = [radial for radial in radials if radial.total > 0] or radials
        reach = max(radial.reach for radial in radials) * (1.1 if kernel.in_time else 1 + 1e-9)
        self.width = min(radial.width for radial in radials)
        count = 2048 if kernel.in_time else int(np.clip(4000 * reach / self.width, 2048, 2**18))
        self.rings = count / reach
        distances = np.minimum(np.linspace(0, reach, 2 * count + 1), radials[0].longest)

        periods = np.where(domain.periodic, domain.lengths, np.inf).tolist()

        def extremes(time: float) -> tuple[Array, Array]:
            values = kernel(distances, time)
            thirds = np.stack([values[:-1:2], values[1::2], values[2::2]])
            least = thirds.min(axis=0) * (not isinstance(kernel, PairKernel))
            return np.append(least, 0), np.append(thirds.max(axis=0), 0)

        def exact(time: float, ring: int, point: Array) -> float:
            target, source = point[:, : domain.dimension]
            if isinstance(kernel, PairKernel):
                return kernel.at(target, source, ring / self.rings)
            gaps = map(math.remainder, (target - source).tolist(), periods)
            return float(kernel(np.array([math.hypot(*gaps)]), time)[0])

        self.envelope = enveloped(kernel.key, extremes, exact, marks if kernel.in_time else None)
        self.ceiling: Ceiling = ceiling(np.arange(count) / self.rings, self.envelope.high.max(axis=0)[:-1], reach)


def _margin(deviation: Array, width: float) -> Array:
    """How much movement the bins allow for, given its standard deviation and the narrowest kernel's width.

    Whoever goes further can be missed, but only from the very edge of a bin and late in a window. That loses less
    than one contact in 10⁶. The fewer deviations a kernel spans, the more of its contacts come from afar.
    """
    return deviation * np.clip(3 + 0.35 * deviation / width, 3.25, 4.1)


def _window(kernels: list[_Kernel], diffusion: float, until: float, domain: Domain) -> float:
    """The window that balances sorting everyone against the candidates that a wider margin wastes."""
    windows = until / np.unique(np.geomspace(1, 4096, 40).astype(int))
    distances = np.geomspace(1e-6, 1, 400) * domain.diameter
    margins = np.append(0, _margin(np.sqrt(2 * diffusion * windows), min(kernel.width for kernel in kernels)))
    waste = np.zeros(len(windows))
    for kernel in kernels:
        masses = kernel.ceiling(distances - margins[:, None] - kernel.width / 2) @ distances**domain.dimension
        waste = np.maximum(waste, masses[1:] / max(masses[0], 1e-300))
    # An individual makes a few contacts in an epidemic, and a candidate costs many times as much as sorting.
    return float(windows[np.argmin(until / windows + 30 * waste)])


def _roles(model: Model) -> Array:
    """The bins list those whom a contact must be able to find.

    A normalised infection counts everyone. The others need only those who are susceptible, or may become so.
    """
    count = len(model._names)
    wanted = np.zeros(count, bool)
    for contagion in model._contagions:
        wanted[contagion.origin if contagion.exponent == 0 else slice(None)] = True
    arrows = [(flow.origin, flow.to) for flow in model._flows]
    arrows += [(stay.compartment, stay.to) for stay in model._stays if stay.duration]
    for origin, to in arrows * count:
        wanted[origin] |= wanted[to]
    infectious = np.any([wanted, *(contagion.by for contagion in model._contagions)], axis=0)
    return np.select([wanted, infectious], [LISTED, UPDATED], SKIPPED)
