"""Hops go along each edge at its rate, and come as a Poisson process although most of them are only counted."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import femsir as fs
from femsir.particles.lattice.aliases import make_aliases

FLOWS = st.sampled_from([0.0, 1e-9, 1.0, 1.0, 3.0]) | st.floats(1e-3, 1e3)


@given(st.lists(FLOWS, min_size=1, max_size=14).filter(any))
def test_the_aliases_give_each_edge_its_share_of_the_flow(flows):
    degree = len(flows)
    aliases = make_aliases(np.array([0, degree]), np.arange(degree), np.array([2.0]), np.array([flows]))
    edges = aliases.edges[:-1]
    kept = np.minimum(edges["kept"] / 2**48, 1)
    shares = np.bincount(edges["step"], kept, degree) + np.bincount(edges["alias_step"], 1 - kept, degree)
    np.testing.assert_allclose(shares / degree, np.divide(flows, sum(flows)), atol=1e-13)
    assert not shares[np.equal(flows, 0)].any()
    assert aliases.totals[0, 0] == pytest.approx(sum(flows) / 2)


def test_the_number_of_hops_is_poisson():
    """Everyone hops at the rate 2 D / spacing² = 1, so 5,000 hops are expected, nearly all of them not timed."""
    model = fs.Model(fs.torus([(0, 1)], 8, order=1), {"A": fs.Compartment(initial=1, diffusion=1 / 128)}, [])
    hops = fs.simulate(model, [5], population=1000, runs=1000, seed=1, engine="mesh").events

    def chance(mean, deviation):
        return stats.kstest(hops, stats.norm(mean, deviation).cdf).pvalue

    assert chance(5000, 5000**0.5) > 0.01
    assert chance(5020, 5000**0.5) < 1e-4
    assert chance(5000, 0.75 * 5000**0.5) < 1e-3
