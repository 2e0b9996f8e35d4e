"""Implicit diffusion steps, against a dense solver."""

import numpy as np
import pytest
import skfem

import femsir as fs
from femsir.space.fem import resolvents
from femsir.space.fem.laplacian import Laplacian
from tests.support import HOLED, unstructured

DOMAINS = {
    "cylinder": lambda order: fs.box([(0, 2), (-1, 0.5)], (4, 3), periodic=(True, False), order=order),
    "triangles": lambda order: unstructured(0.2, order, HOLED),
    "tetrahedra": lambda order: fs.mesh(skfem.MeshTet().refined(1), order=order),
}


@pytest.mark.parametrize("columns", [1, 5])
@pytest.mark.parametrize("kind", ["cylinder", "triangles", "tetrahedra"])
def test_both_implicit_solvers_invert_the_operator(kind, columns):
    domain = DOMAINS[kind](2)
    laplacian, right = Laplacian(domain, 1e-12), np.random.default_rng(2).random((len(domain.nodes), columns))
    exact = np.linalg.solve((domain.mass + 0.3 * domain.stiffness).toarray(), domain.mass @ right)
    solver, solutions = laplacian.resolvent(0.3), np.zeros((2, *right.shape))
    solver(right, solutions[0])
    solver.reconsider(expected=np.inf)
    solver(right, solutions[1])
    assert solver.is_direct
    assert np.abs(solutions - exact).max() < 1e-9


def stalling_solver(monkeypatch, system_type):
    """One that may take four iterations, where it needs dozens, and has not chosen to factorise."""
    monkeypatch.setattr(resolvents, "MAX_ITERATIONS", 4)
    monkeypatch.setattr(resolvents.Resolvent, "reconsider", lambda *_: None)
    domain = DOMAINS["triangles"](2)
    system = system_type(domain, domain.stiffness, domain.weights)
    return domain, resolvents.Resolvents(system, 1e-10)(0.3)


@pytest.mark.parametrize("system_type", [resolvents.SymmetricSystem, resolvents.SkewSystem])
def test_an_iteration_that_stalls_falls_back_on_factors(monkeypatch, system_type):
    domain, solver = stalling_solver(monkeypatch, system_type)
    right = domain.nodes[:, :1].copy()
    solution = np.zeros_like(right)
    solver(right, solution)
    assert solver.is_direct
    assert (domain.mass + 0.3 * domain.stiffness) @ solution == pytest.approx(domain.mass @ right, abs=1e-12)


@pytest.mark.parametrize("system_type", [resolvents.SymmetricSystem, resolvents.SkewSystem])
def test_an_iteration_that_stalls_on_a_huge_mesh_says_so(monkeypatch, system_type):
    monkeypatch.setitem(resolvents._FACTORISABLE, 2, 10)
    domain, solver = stalling_solver(monkeypatch, system_type)
    with pytest.raises(fs.InputError, match="did not converge in 4 iterations"):
        solver(domain.nodes[:, :1].copy(), np.zeros((len(domain.nodes), 1)))


@pytest.mark.parametrize(
    ("cells", "order", "periodic"), [((3, 2), 8, True), ((9, 19), 5, (True, False)), ((2, 3, 2), 4, False)]
)
@pytest.mark.parametrize("shift", [1e-6, 1e-3, 10])
def test_fast_diagonalisation_agrees_with_the_factors_and_leaves_no_round_off(cells, order, periodic, shift):
    domain = fs.box([(0, 2), (-1, 0.5), (0, 1)][: len(cells)], cells, periodic=periodic, order=order)
    laplacian = Laplacian(domain, 1e-12)
    bump = np.maximum(0.3 - np.linalg.norm(domain.nodes - domain.nodes[0], axis=1), 0)
    right = np.array([bump, np.ones(len(bump)), 0 * bump, 1 - bump])
    by_factors, by_modes = np.zeros((2, *right.shape))
    laplacian.resolvent(shift).each(right, range(4), by_factors)
    laplacian.separable.solve(laplacian.separable.gains(4 * (shift,)), np.arange(4), right, by_modes)
    assert by_modes == pytest.approx(by_factors, abs=1e-9)
    assert by_modes @ domain.weights == pytest.approx(right @ domain.weights, rel=1e-14)
    assert np.array_equal(by_modes[1:3], right[1:3])
    assert not by_modes[0, np.abs(by_factors[0]) < 1e-15].any()
