"""Sweeps of hops against the exponential of their generator."""

import numpy as np
import pytest
import skfem
from scipy import linalg, sparse

import femsir as fs
from femsir.particles.leap.hops import Sweeps, sweep_order, transition_matrix
from femsir.runtime.random_numbers import generator, take_over
from femsir.space.fem.edges import Edges
from tests.support import slope, z_scores

SEED = 1


def strip_with(points):
    return fs.mesh(skfem.MeshTri.init_tensor(np.array(points), np.linspace(0, 1, 9)), order=1)


def moved(domain, diffusion, start, steps, runs=1, hops_per_sweep=0.3):
    """The counts after unit time as (run, node), and the exact transition matrix."""
    edges = Edges(domain)
    rates = diffusion * edges.links / domain.weights[edges.tails]
    sweeps = Sweeps(edges, sweep_order(edges), rates / steps, hops_per_sweep)
    counts = np.tile(start, (1, runs, 1))
    streams = np.array([take_over(generator(SEED, run)) for run in range(runs)])
    for _ in range(steps):
        sweeps.move(counts, streams, np.zeros(runs))
    return counts[0], linalg.expm(edges.matrix(diffusion * edges.links).toarray() / domain.weights[:, None])


def test_the_transition_matrix_of_a_stiff_chain():
    hops = np.diag([1e-3, 1e7, 2.0, 0.5], 1) + np.diag([1.0, 3e7, 1e4, 0.0], -1)
    exact = linalg.expm(hops - np.diag(hops.sum(axis=1)))
    assert transition_matrix(sparse.csr_array(hops)).toarray() == pytest.approx(exact, abs=1e-6)


def test_sweeps_are_of_second_order():
    domain = strip_with(np.linspace(0, 1, 9))
    start = np.rint(1e14 * domain.weights * (domain.nodes[:, 0] < 0.4)).astype(np.int64)
    errors = []
    for steps in (2, 4, 8):
        counts, exact = moved(domain, 0.005, start, steps)
        errors.append(np.abs(counts[0] - start @ exact).sum())
    assert slope([2, 4, 8], errors) == pytest.approx(-2, abs=0.15)


def test_a_row_of_tiny_cells_is_no_barrier():
    domain = strip_with(np.union1d(np.linspace(0, 1, 9), [0.5 + 1e-7, 0.5 + 2e-7]))
    start = np.rint(1e14 * domain.weights * (domain.nodes[:, 0] < 0.4)).astype(np.int64)
    counts, exact = moved(domain, 0.03, start, steps=4)
    beyond = domain.nodes[:, 0] > 0.6
    assert counts.sum() == start.sum()
    assert counts[0, beyond].sum() == pytest.approx((start @ exact)[beyond].sum(), rel=0.01)


@pytest.mark.parametrize("people", [3, 300])
@pytest.mark.parametrize("hops_per_sweep", [0.3, 1e-4], ids=["swept", "exact"])
def test_individuals_hop_independently(people, hops_per_sweep):
    domain = strip_with(np.linspace(0, 1, 9))
    start = people * (np.arange(len(domain.nodes)) == 40)
    counts, exact = moved(domain, 0.01, start, steps=16, runs=2000, hops_per_sweep=hops_per_sweep)
    beyond = domain.nodes[:, 0] > 0.55
    chance = exact[40, beyond].sum()
    deviations = counts[:, beyond].sum(axis=1) - people * chance
    moments = np.stack([deviations, deviations**2], axis=1)
    assert counts.min() >= 0
    assert np.abs(z_scores(moments, [0, people * chance * (1 - chance)])).max() < 4
    assert np.abs(z_scores(moments, [0, people * chance])).max() > 4  # a Poisson variance
