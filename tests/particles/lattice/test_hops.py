"""Hops go along each edge at its rate, and come as a Poisson process although most of them are only counted."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import femsir as fs
from femsir.particles.lattice.aliases import make_aliases

FLOWS = st.sampled_from([0.0, 1e-9, 1.0, 1.0, 3.0]) | st.floats(1e-3, 1e3)


@given(st.lists(FLOWS, min_size=1, max_size=14).filter(any), st.sampled_from([1, 1 + 1e-9, 2]))
def test_the_aliases_give_each_edge_its_share_of_the_flow(flows, change):
    """There are three nodes with the same steps. The second is like the first, and the third may not be."""
    degree = len(flows)
    flows = np.array([flows, flows, [change * flows[0], *flows[1:]]])  # (node, edge)
    heads = np.arange(3)[:, None] + np.arange(degree)
    aliases = make_aliases(degree * np.arange(4), heads.ravel(), np.full(3, 2.0), flows.reshape(1, -1))
    for own, first in zip(flows, aliases.first_edges[0], strict=True):
        edges = aliases.edges[first : first + degree]
        kept = np.minimum(edges["kept"] / 2**48, 1)
        shares = np.bincount(edges["step"], kept, degree) + np.bincount(edges["alias_step"], 1 - kept, degree)
        np.testing.assert_allclose(shares / degree, own / own.sum(), rtol=0, atol=1e-13)
        assert not shares[own == 0].any()
    np.testing.assert_allclose(aliases.totals[0], flows.sum(axis=1) / 2)


def test_the_number_of_hops_is_poisson():
    """Everyone hops at the rate 2 D / spacing² = 1, so 5,000 hops are expected, nearly all of them not timed."""
    model = fs.Model(fs.torus([(0, 1)], 8, order=1), {"A": fs.Compartment(initial=1, diffusion=1 / 128)}, [])
    hops = fs.simulate(model, [5], population=1000, runs=1000, seed=1, engine="mesh").events

    def chance(mean, deviation):
        return stats.kstest(hops, stats.norm(mean, deviation).cdf).pvalue

    assert chance(5000, 5000**0.5) > 0.01
    assert chance(5020, 5000**0.5) < 1e-4
    assert chance(5000, 0.75 * 5000**0.5) < 1e-3
