"""No way of solving an implicit step starts an outbreak ahead of a front. Each is forced on a small mesh."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import femsir as fs
from femsir.space.fem import resolvents, separable

LENGTH = 200
UNTIL = 25  # by then the front is at 100, and round-off would have grown by e⁵⁰


def with_tiny_cells(order):
    tiny = 1 + np.cumsum(np.geomspace(1e-3, 0.05, 40))
    return fs.mesh(skfem.MeshLine(np.union1d(np.linspace(0, LENGTH, LENGTH // order + 1), tiny)), order=order)


@skfem.BilinearForm
def with_wind(u, v, _):
    return 2 * dot(grad(u), grad(v)) - 0.01 * u * grad(v)[0]


def front(domain, onset=None, until=UNTIL, **motion):
    """The cases at the end, as a share of the local population, and the final size."""
    compartments = {
        "S": fs.Compartment(initial="1 - 0.1*(x < 2)"),
        "I": fs.Compartment(initial="0.1*(x < 2)", **motion),
        "R": fs.Compartment(),
    }
    transitions = [fs.Infection("S", "E" if onset else "I", by=["I"], rate=3), fs.Progression("I", "R", rate=1)]
    if onset:
        compartments["E"] = fs.Compartment(**motion)
        transitions += onset
    limit = fs.solve(fs.Model(domain, compartments, transitions), [until], tolerance=1e-4)
    return domain.measure * np.abs(limit.fields["I"][-1]), limit.series["R"][-1]


ITERATIONS = {
    "conjugate gradients": (lambda: with_tiny_cells(2), {"diffusion": 2}),
    "settled": (lambda: with_tiny_cells(1), {"diffusion": 2, "settled": True}),
    "BiCGSTAB": (lambda: with_tiny_cells(1), {"motion": with_wind}),
    "Chebyshev": (lambda: fs.box([(0, LENGTH)], 500), {"diffusion": 2}),
    "Chebyshev, uneven": (lambda: fs.box([(0, LENGTH)], 200, order=1), {"diffusion": "2 + 3000*exp(-(x/3)**2)"}),
    "high order": (lambda: fs.box([(0, LENGTH)], 50, order=8), {"diffusion": 2}),
}


@pytest.mark.filterwarnings("ignore:.*(too narrow|will not stay exactly)")
@pytest.mark.parametrize("path", ITERATIONS)
def test_iterations_give_the_front_that_factors_give(monkeypatch, path):
    make, motion = ITERATIONS[path]
    domain = make()
    ahead = domain.nodes[:, 0] > 160
    by_factors, final_size = front(domain, **motion)
    assert by_factors[ahead].max() < 1e-15
    monkeypatch.setitem(resolvents._FACTORISABLE, 1, 0)
    by_iterations, iterated_size = front(domain, **motion)
    assert by_iterations[ahead].max() < 1e-15
    assert iterated_size == pytest.approx(final_size, rel=1e-3)


def test_without_care_for_the_tail_iterations_would_start_an_outbreak(monkeypatch):
    monkeypatch.setitem(resolvents._FACTORISABLE, 1, 0)
    monkeypatch.setattr(resolvents._SymmetricResolvent, "_spreads_errors", False)
    domain = with_tiny_cells(2)
    assert front(domain, diffusion=2)[0][domain.nodes[:, 0] > 160].max() > 1e-6


@pytest.mark.parametrize(
    "onset",
    [
        [fs.Progression("E", "I", rate=1e5)],
        [fs.Progression("E", "I", rate="1e5*(1 + x/200)")],
        [fs.Progression("E", "I", rate=1e5), fs.Progression("I", "E", rate=1e3)],
    ],
)
def test_fast_fluxes_leave_the_land_ahead_empty(onset):
    domain = with_tiny_cells(2)
    cases, final_size = front(domain, onset, diffusion=2)
    assert cases[domain.nodes[:, 0] > 160].max() < 1e-15
    assert final_size == pytest.approx(front(domain, diffusion=2)[1], rel=0.02)  # in the pair, 1% are latent


@pytest.mark.filterwarnings("ignore:.*too narrow")
def test_fast_diagonalisation_gives_the_front_that_factors_give(monkeypatch):
    """On the longest box that it takes, with cells so small that the step is implicit."""
    domain = fs.box([(0, 120), (0, 1)], (31, 3), order=3)
    assert separable.is_separable(domain)
    ahead = domain.nodes[:, 0] > 110
    by_modes, final_size = front(domain, until=14, diffusion=2)
    assert by_modes[ahead].max() < 1e-12
    monkeypatch.setattr(separable, "_MOST_NODES", 0)
    by_factors, factorised_size = front(domain, until=14, diffusion=2)
    assert by_modes == pytest.approx(by_factors, abs=1e-5)
    assert final_size == pytest.approx(factorised_size, rel=1e-5)
