"""A small outbreak on a ring, for the tests of `validate`."""

from functools import cache

import femsir as fs
from tests.support import LINE


def outbreak(rate=2.5, infected="0.1*(1 + cos(2*pi*x))", cells=8, scale=0.15, **options):
    kernel, domain = fs.kernels.Gaussian(scale), fs.torus(LINE, cells)
    return fs.sir(domain, infection_rate=rate, recovery_rate=1, infected=infected, kernel=kernel, **options)


@cache
def noise():
    return fs.fluctuate(fs.solve(outbreak(observe={"ripple": {"I": "cos(2*pi*x)"}}), range(5)), 4000)


def failed(validation):
    """The names of the checks that do not all agree."""
    return {comparison.check for comparison in validation.comparisons if comparison.verdict != "agrees"}
