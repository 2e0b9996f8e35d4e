"""Settled motion, diffusions that vary in time and users' forms, as flows along edges."""

import numpy as np
import pytest
import skfem
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.sparse.linalg import expm_multiply
from skfem.helpers import dot, grad

import femsir as fs
from femsir.compiled.edge_flows import EdgeFlows
from tests.support import LINE, SQUARE, slope, unstructured
from tests.support.regions import MESHES, halves, in_region, region_totals

ROUGH = "(1 + 999*region('west')) * exp(6*sin(40*x)) * (abs(x - 0.8) > 0.07)"


def flows_of(domain, **compartment):
    compiled = fs.Model(domain, {"U": fs.Compartment(**{"initial": 1, **compartment})}).compiled
    return EdgeFlows(compiled.mobility, compiled.discretisation, np.array([0.0, 1.0]))


def matrix_of(flows, time=0.0):
    """L in du/dt = L u."""
    return flows.edges.matrix(flows.diffusive(0, time)).T / flows.domain.weights[:, None]


def applied(operator, values):
    result = np.empty_like(values)
    operator.apply(1.0, values, result)
    return result


@pytest.mark.parametrize(
    ("kind", "order", "diffusion"),
    [
        *((kind, order, 0.1) for kind in MESHES for order in (1, 2) if (kind, order) != ("tetrahedra", 2)),
        ("triangles", 3, "0.1*(y > 0.3)"),
        ("triangles", 2, [["0.1*(x > 0.2)", 0], [0, 0.3]]),
    ],
)
def test_settled_motion_keeps_a_rough_population_in_place_and_is_stable(kind, order, diffusion):
    flows = flows_of(MESHES[kind](order), initial=ROUGH, diffusion=diffusion, settled=True)
    population = flows.discretisation.initial[0]
    matrix = matrix_of(flows).toarray()
    assert (np.abs(matrix @ population) <= 1e-13 * np.abs(matrix) @ population).all()
    assert not matrix[population == 0].any()
    eigenvalues = np.linalg.eigvals(matrix).real
    assert eigenvalues.max() < 1e-11 * -eigenvalues.min()


@pytest.mark.parametrize("kind", ["segments", "triangles", "periodic"])
def test_settled_people_hop_at_most_twice_as_often_as_others(kind):
    domain = MESHES[kind](1)
    flows = flows_of(domain, initial="1e-9 + exp(-300*(x - 0.2)**2)", diffusion=1, settled=True)
    flows.check_hop_rates(0, "this test")
    assert (-matrix_of(flows).diagonal()).max() <= 2.001 * (domain.links.sum(axis=1) / domain.weights).max()


@pytest.mark.parametrize("make", [lambda order: fs.torus(SQUARE, (3, 4), order=order), MESHES["triangles"]])
@pytest.mark.parametrize("order", [1, 2])
def test_an_even_population_settles_by_plain_diffusion(make, order):
    settled, plain = (matrix_of(flows_of(make(order), diffusion=0.1, settled=flag)) for flag in (True, False))
    assert settled.toarray() == pytest.approx(plain.toarray(), abs=1e-9)


@pytest.mark.parametrize(("order", "expected"), [(1, 2), (2, 3)])
def test_settled_motion_converges_across_a_jump_in_the_population(order, expected):
    """With B = exp(2x) times a factor for each half, u/B = exp(−x) times a wave that is flat at the walls."""

    def wave(distance, k, sign):
        return np.cos(k * distance) + sign * np.sin(k * distance) / k

    def log_slope(k, sign):
        return -1 + sign * (-k * np.sin(k / 2) + sign * np.cos(k / 2)) / wave(0.5, k, sign)

    k = brentq(lambda k: (20 * log_slope(k, 1) - log_slope(k, -1)) * wave(0.5, k, 1) * wave(0.5, k, -1), 1, 4)
    spacings = [1 / 6, 1 / 12, 1 / 24]
    errors = []
    for spacing in spacings:
        domain = halves(spacing, order)
        flows = flows_of(domain, initial="exp(2*x) * (1 + 19*region('west'))", diffusion=1, settled=True)
        x = domain.nodes[:, 0]
        mode = np.exp(-x) * np.where(x < 0.5, wave(x, k, 1) / wave(0.5, k, 1), wave(1 - x, k, -1) / wave(0.5, k, -1))
        population = flows.discretisation.initial[0]
        moved = expm_multiply(0.02 * matrix_of(flows).tocsr(), population * mode) / population
        errors.append(np.sqrt(domain.weights @ (moved - mode * np.exp(-0.02 * (1 + k**2))) ** 2))
    print(order, errors)
    assert slope(spacings, errors) > expected - 0.3


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("wall", [{"initial": "region('west')"}, {"diffusion": "region('west')"}])
def test_an_empty_or_still_region_is_a_wall(order, wall):
    domain = halves(0.25, order)
    flows = flows_of(domain, **{"diffusion": 1, "settled": True, **wall})
    is_west = in_region(domain, "west")
    mixed = expm(10 * matrix_of(flows).toarray()) @ (is_west * domain.nodes[:, 1])
    assert mixed == pytest.approx(0.5 * is_west, abs=0.01)
    assert region_totals(domain, mixed)["east"] == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("order", [1, 2])
def test_an_empty_strip_one_cell_wide_is_a_wall(order):
    domain = fs.box(SQUARE, (5, 2), order=order)
    flows = flows_of(domain, initial="abs(x - 0.5) > 0.1", diffusion=1, settled=True)
    x = domain.nodes[:, 0]
    mixed = expm(matrix_of(flows).toarray()) @ (x < 0.1)
    assert mixed[x < 0.45].min() > 0
    assert mixed[x > 0.45] == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    "motion",
    [
        {"initial": ROUGH, "diffusion": 0.1, "settled": True},
        {"diffusion": "0.1 + x"},
        {"diffusion": "0.1*(x > 0.3)"},
        {"motion": skfem.BilinearForm(lambda u, v, w: 0.1 * dot(grad(u), grad(v)) + w.x[0] * u * v)},
    ],
    ids=["settled", "varying", "partly still", "lossy form"],
)
@pytest.mark.parametrize("often", [False, True])
def test_an_operator_its_adjoint_and_their_implicit_steps_agree(motion, often):
    domain = halves(0.2, 2)
    flows = flows_of(domain, **motion)
    forward, backward = (flows.operator(0, 1e-12, adjoint=adjoint) for adjoint in (False, True))
    u, psi = np.random.default_rng(0).random((2, len(domain.nodes), 5))
    u *= flows.discretisation.initial[0][:, None]
    assert domain.weights @ (psi * applied(forward, u)) == pytest.approx(domain.weights @ (u * applied(backward, psi)))
    for operator, right in ((forward, u), (backward, psi)):
        solver = operator.resolvent(1e-3, often)
        block = right.copy()
        solver(right, block)
        assert block - 1e-3 * applied(operator, block) == pytest.approx(right, abs=1e-7)
        rows = right.T.copy()
        solver.each(right.T.copy(), [1, 3], rows)
        assert rows[[1, 3]] == pytest.approx(block.T[[1, 3]], abs=1e-7)


@pytest.mark.parametrize("settled", [False, True])
@pytest.mark.parametrize(("text", "reshapes"), [("(1 + x)*(1 + {t})", False), ("1 + x*{t}", True)])
def test_a_diffusion_that_varies_in_time_has_the_flows_of_that_time(text, reshapes, settled):
    domain = fs.box(LINE, 40, order=1)
    varying = flows_of(domain, initial="1 + x", diffusion=text.format(t="t"), settled=settled)
    frozen = flows_of(domain, initial="1 + x", diffusion=text.format(t=0.7), settled=settled)
    assert varying.reshapes(0) == reshapes
    assert varying.diffusive(0, 0.7) == pytest.approx(frozen.diffusive(0), rel=1e-4)
    assert varying.room(0, 0.7) == pytest.approx(frozen.room(0), rel=1e-4)


def test_rows_that_move_alike_share_their_solvers():
    compartments = {name: fs.Compartment(initial=1, diffusion="1 + x", settled=True) for name in "AB"}
    compiled = fs.Model(fs.box(LINE, 5), compartments).compiled
    flows = EdgeFlows(compiled.mobility, compiled.discretisation, np.array([0.0, 1.0]))
    assert flows.operator(0, 1e-8) is flows.operator(1, 1e-8)


@pytest.mark.parametrize("make", [lambda order: fs.torus(SQUARE, (3, 4), order=order), *list(MESHES.values())[:4]])
@pytest.mark.parametrize("order", [1, 2])
def test_a_form_for_plain_diffusion_has_the_built_in_flows(make, order):
    own = flows_of(make(order), motion=skfem.BilinearForm(lambda u, v, _: 0.3 * dot(grad(u), grad(v))))
    built_in = flows_of(make(order), diffusion=0.3)
    assert own.conserves(0)
    assert own.diffusive(0) == pytest.approx(built_in.diffusive(0), rel=1e-11)


def test_a_form_carries_people_the_way_that_it_says():
    """a(u, v) = ∫ D ∇u·∇v − u b·∇v is a drift b, and moves the centre of mass at that speed."""
    domain = halves(0.1, 2)
    flows = flows_of(domain, motion=skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)) - 0.4 * u * grad(v)[0]))
    assert (domain.weights * domain.nodes[:, 0]) @ matrix_of(flows) @ np.ones(len(domain.nodes)) == pytest.approx(0.4)


@pytest.mark.parametrize(
    "motion",
    [
        {"diffusion": "1 + x"},
        {"diffusion": [["1 + x", 0.2], [0.2, 1]]},
        {"diffusion": 1, "settled": True, "initial": "1 + x"},
        {"motion": skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) - w.x[1] * u * grad(v)[0])},
    ],
)
@pytest.mark.parametrize("make", [lambda: unstructured(0.3), lambda: fs.box(SQUARE, (2, 3))])
def test_the_cells_parts_add_up_to_the_flows(motion, make):
    domain = make()
    flows = flows_of(domain, **motion)
    summed = np.zeros(2 * [len(domain.nodes)])
    np.add.at(summed, (domain.cell_nodes[:, :, None], domain.cell_nodes[:, None]), flows.cell_links(0))
    if "settled" in motion:
        summed /= flows.discretisation.initial[0][:, None]
    assert summed == pytest.approx(flows.edges.matrix(flows.unscaled(0)).toarray(), abs=1e-9)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v, _: dot(grad(u), grad(v)) + u * v, "creates or removes people"),
        (lambda u, v, _: 1e-3 * dot(grad(u), grad(v)) - u * grad(v)[0], "negative hop rate"),
        (lambda u, v, _: -dot(grad(u), grad(v)), "backwards in time"),
        (lambda u, v, w: w.missing * u * v, "could not be assembled"),
        (lambda u, v, w: np.sqrt(w.x[0] - 0.5) * u * v, "not real and finite"),
    ],
)
def test_forms_that_are_no_hop_rates_are_refused_by_name(form, message):
    with pytest.raises(fs.InputError, match=f"compartments.U.motion.*{message}"):
        flows_of(unstructured(0.3, 1), motion=skfem.BilinearForm(form)).check_hop_rates(0, "the mesh engine")
