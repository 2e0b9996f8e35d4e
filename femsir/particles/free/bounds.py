"""The envelopes of rates and kernels under which the free engine proposes its events, and the sizes of its bins."""

import math
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.kernels import AnyKernel, PairKernel
from femsir.expressions.fields import Field
from femsir.expressions.switches import inside
from femsir.particles.contacts import Bins, Ceiling, ceiling, make_bins
from femsir.particles.envelopes import Envelope, enveloped, packed
from femsir.particles.free.channels import channels_of, feedback_of, functions_of, kernels_of, outcomes_of
from femsir.particles.free.motion.tables import exact_motion
from femsir.particles.free.rules import LISTED, NONE, Functions, Rules
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product

_MOST_BIN_PAIRS = 4e6


def make_rules(model: CompiledModel, breakpoints: Array, population: int) -> tuple[Rules, list[Envelope], float]:
    """The rules, the envelopes of their functions, and the width of the narrowest kernel.

    Args:
        breakpoints: the ends of the run, and the switches between.
    """
    domain = model.domain
    outcomes = outcomes_of(model)
    channels, pools = channels_of(model, outcomes, population)
    motion, diffusions = exact_motion(model, breakpoints)

    fields = functions_of(model)
    sites = _Sites(domain, coarse=any(field.in_time and field.in_space for field in fields))
    kernels = [_KernelRings(kernel, domain, breakpoints, population) for kernel in kernels_of(model)]
    field_envelopes = [sites.envelope(field, breakpoints) for field in fields]
    envelopes = field_envelopes + [kernel.envelope for kernel in kernels]
    axes = 0 if motion.geometry.is_mesh else domain.dimension
    functions = Functions(
        table=packed(envelopes),
        lower=np.array([envelope.low.min() for envelope in field_envelopes], float),
        upper=np.array([envelope.high.max() for envelope in field_envelopes], float),
        site_low=motion.geometry.low[:axes],
        site_scale=(sites.shape / domain.lengths)[:axes],
        site_shape=sites.shape[:axes],
        rings=np.array([kernel.rings for kernel in kernels], float),
        squared_reaches=np.array([kernels[number].reach ** 2 for number in pools.kernel], float),
    )

    # A case and a candidate have both moved since they were last seen.
    of_cases = diffusions[channels.bucket[channels.pool != NONE]].max(initial=0)
    of_candidates = diffusions[pools.roles == LISTED].max(initial=0)
    can_grow = bool(outcomes.is_birth.any() or (outcomes.source != NONE).any())
    # Tabulating the bins should cost about as much as sorting people, of whom there may come to be more.
    people = max(population, 1000) if can_grow else population
    budget = min(2 * people, _MOST_BIN_PAIRS) / np.sqrt(pools.lists)
    bins, window = _bins_and_window(kernels, of_cases + of_candidates, float(breakpoints[-1]), domain, budget)

    rules = Rules(
        population=int(population),
        motion=motion,
        outcomes=outcomes,
        channels=channels,
        pools=pools,
        feedback=feedback_of(model),
        functions=functions,
        bins=bins,
        window=window,
        zones=np.array(domain.zones if domain.regions and motion.geometry.is_mesh else [], np.int64),
        can_grow=can_grow,
        passes_misses=bool((pools.power == 1).any()) and not motion.geometry.is_mesh and len(motion.readings) == 0,
    )
    return rules, envelopes, min((kernel.width for kernel in kernels), default=np.inf)


class _Sites:
    """The pieces of the domain on which fields are bounded: a fine grid in a box, and the cells of a mesh.

    Attributes:
        shape: of that grid.
    """

    def __init__(self, domain: Domain, coarse: bool) -> None:
        self._domain = domain
        self._count = 2**12 if coarse else 2**16
        size = (domain.lengths.prod() / self._count) ** (1 / domain.dimension)
        self.shape = np.ceil(domain.lengths / size).astype(np.int64)

    def _samples(self) -> Array:
        """Points that cover each site, as (point, site, axis)."""
        domain = self._domain
        dimension = domain.dimension
        if not domain.element.simplex:
            corners = cartesian_product(*map(np.arange, self.shape))
            within = cartesian_product(*dimension * [[1e-9, 0.5, 1 - 1e-9]])
            return domain.bounds[:, 0] + (corners + within[:, None]) * domain.lengths / self.shape
        cuts = max(3, int((16 * self._count / len(domain.volumes)) ** (1 / dimension)))
        steps = cartesian_product(*dimension * [np.arange(cuts + 1)])
        reference = (steps[steps.sum(axis=1) <= cuts] + 1e-9) / (cuts + 4e-9)
        return domain.place(np.arange(len(domain.volumes)), reference).transpose(1, 0, 2).copy()

    def envelope(self, field: Field, breakpoints: Array) -> Envelope:
        domain = self._domain
        samples = self._samples() if field.in_space else np.zeros((1, 1, domain.dimension))
        points_per_site, site_count, _ = samples.shape
        sites_are_cells = domain.element.simplex
        cells = np.tile(np.arange(site_count), points_per_site) if sites_are_cells else None

        def extremes(time: float) -> tuple[Array, Array]:
            values = field(samples.reshape(-1, domain.dimension), time, cells).reshape(points_per_site, site_count)
            return values.min(axis=0), values.max(axis=0)

        def exact(time: float, site: int, points: Array) -> float:
            point = points[:1, : domain.dimension]
            if domain.unbounded:
                point = domain.nearest(point)
            return float(field(point, time, np.array([site]) if sites_are_cells else None)[0])

        return enveloped(field.key, extremes, exact, breakpoints if field.in_time else None, field.signed)


class _KernelRings:
    """A kernel's envelope on rings of equal width. The last ring stands for everything beyond its reach.

    Attributes:
        reach: the outer edge of the rings.
        rings: how many there are per unit distance.
        width: the least that the kernel has at any time.
        ceiling: a bound at all times.
    """

    def __init__(self, kernel: AnyKernel, domain: Domain, breakpoints: Array, population: int) -> None:
        self._kernel = kernel
        self._periods = np.where(domain.periodic, domain.lengths, np.inf).tolist()
        radials = [kernel.radial(time) for time in (_sample_times(breakpoints) if kernel.in_time else [0.0])]
        radials = [radial for radial in radials if radial.total > 0] or radials
        reach = max(radial.reach for radial in radials) * (1.1 if kernel.in_time else 1 + 1e-9)
        self.width = min(radial.width for radial in radials)
        count = 2048 if kernel.in_time else int(np.clip(4000 * reach / self.width, 2048, 2**18))
        self.reach = reach
        self.rings = count / reach
        self._distances = np.minimum(np.linspace(0, reach, 2 * count + 1), radials[0].longest)  # edges and middles

        self.envelope = enveloped(kernel.key, self._extremes, self._exact, breakpoints if kernel.in_time else None)
        if isinstance(kernel, PairKernel):
            self.envelope = self.envelope._replace(address=kernel.address(population))
        self.ceiling: Ceiling = ceiling(np.arange(count) / self.rings, self.envelope.high.max(axis=0)[:-1], reach)

    def _extremes(self, time: float) -> tuple[Array, Array]:
        values = self._kernel(self._distances, time)
        samples = np.stack([values[:-1:2], values[1::2], values[2::2]])  # (inner edge, middle or outer edge, ring)
        greatest = np.append(samples.max(axis=0), 0)
        if isinstance(self._kernel, PairKernel):  # its values by distance are only upper bounds
            return np.zeros(len(greatest)), greatest
        return np.append(samples.min(axis=0), 0), greatest

    def _exact(self, time: float, ring: int, points: Array) -> float:
        target, source = points[:, : len(self._periods)]
        if isinstance(self._kernel, PairKernel):
            return self._kernel.at(target, source, ring / self.rings)
        gaps = map(math.remainder, (target - source).tolist(), self._periods)
        return float(self._kernel(np.array([math.hypot(*gaps)]), time)[0])


def _sample_times(breakpoints: Array) -> list[float]:
    """A few dozen times over the run, with three or more between any two switches."""
    times = [0.0]
    for start, end in pairwise(breakpoints):
        count = 3 + int(32 * (end - start) / breakpoints[-1])
        times += [inside(time, start, end) for time in np.linspace(start, end, count)]
    return times


def _bins_and_window(
    kernels: list[_KernelRings], diffusion: float, until: float, domain: Domain, budget: float
) -> tuple[Bins, float]:
    """The bins, and for how long one sort into them holds, if the gap between two people has this diffusion."""
    width = min((kernel.width for kernel in kernels), default=np.inf)
    window = _best_window(kernels, diffusion, until, domain) if kernels and diffusion and until else np.inf
    margin = float(_margin(np.sqrt(2 * diffusion * min(window, until)), width))
    bins = make_bins(domain, [kernel.ceiling for kernel in kernels], width, margin, budget)
    return bins, window if len(bins.around) > 1 else np.inf


def _margin(deviation: Array, width: float) -> Array:
    """How much movement the bins allow for, given its standard deviation and the narrowest kernel's width.

    Whoever goes further can be missed, but only from the very edge of a bin and late in a window. That loses less
    than one contact in 10⁶. The fewer deviations a kernel spans, the more of its contacts come from afar.
    """
    return deviation * np.clip(3 + 0.35 * deviation / width, 3.25, 4.1)


def _best_window(kernels: list[_KernelRings], diffusion: float, until: float, domain: Domain) -> float:
    """The window that balances sorting everyone against the candidates that a wider margin wastes."""
    sorts = np.unique(np.geomspace(1, 4096, 40).astype(int))
    windows = until / sorts
    margins = _margin(np.sqrt(2 * diffusion * windows), min(kernel.width for kernel in kernels))
    distances = np.geomspace(1e-6, 1, 400) * domain.diameter
    shell_volumes = distances**domain.dimension  # up to a factor, as the distances grow geometrically
    candidates = np.zeros(len(windows))  # for each that would be needed without motion
    for kernel in kernels:
        gaps = distances - kernel.width / 2
        without_motion = max(float(kernel.ceiling(gaps) @ shell_volumes), 1e-300)
        candidates = np.maximum(candidates, kernel.ceiling(gaps - margins[:, None]) @ shell_volumes / without_motion)
    # An individual makes a few contacts in an epidemic, and a candidate costs many times as much as sorting.
    return float(windows[np.argmin(sorts + 22 * candidates)])
