"""Each region keeps its own people, and only motion takes them across a border."""

import warnings

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import femsir as fs
from femsir.io.store.stored_domain import encoded_domain, read_domain
from femsir.space.fem.laplacian import Laplacian
from femsir.space.fem.projection import project, sampling
from tests.support import SQUARE, slope, unstructured, wanderers
from tests.support.regions import MESHES, halves, in_region, region_totals, with_point_data

CASES = [(kind, order) for kind in MESHES for order in (1, 2)] + [("triangles", 4)]
every_mesh = pytest.mark.parametrize(("kind", "order"), CASES)


def initial_of(domain, initial):
    return wanderers(domain, initial).compiled.discretisation.initial[0]


@pytest.mark.parametrize(("kind", "order"), [("segments", 1), ("triangles", 1), ("triangles", 3), ("periodic", 2)])
def test_each_region_has_the_integral_of_its_own_data(kind, order):
    domain = MESHES[kind](order)
    totals = region_totals(domain, initial_of(domain, "1000*exp(3*x)*region('west') + x**3*region('east')"))
    assert totals["west"] / totals["east"] == pytest.approx(1000 * np.expm1(1.5) / 3 / (15 / 64), rel=1e-7)


def test_a_region_keeps_a_peak_that_its_nodes_miss():
    domain = halves(0.25, 1)
    peak = project(domain, lambda points: np.exp(-((points[:, 0] - 0.5) ** 2) / (2 * 0.02**2)) * (points[:, 0] < 0.5))
    assert region_totals(domain, peak) == pytest.approx({"west": 0.01 * np.sqrt(2 * np.pi), "east": 0}, rel=1e-4)


def test_a_rate_that_jumps_only_later_is_read_from_each_node_s_own_side():
    domain = halves(0.25, 2)
    points, matrix = sampling(domain, [lambda points: 1 + points[:, 1]])
    cells, _ = domain.locate(points)
    assert matrix @ np.isin(cells, domain.regions["west"]) == pytest.approx(1.0 * in_region(domain, "west"))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_without_motion_an_outbreak_stays_in_its_region_at_the_well_mixed_size(order):
    domain = halves(0.3, order)
    compartments = {
        "S": fs.Compartment(initial="990*region('west') + 3*region('east')"),
        "I": fs.Compartment(initial="10*region('west')"),
        "R": fs.Compartment(),
    }
    transitions = [fs.Infection("S", "I", rate=2), fs.Progression("I", "R", rate=1)]
    removed = fs.solve(fs.Model(domain, compartments, transitions), [60]).fields["R"][0]
    final_size = brentq(lambda size: 1 - size - 0.99 * np.exp(-2 * size), 0.1, 1)
    assert region_totals(domain, removed)["west"] == pytest.approx(final_size * 1000 / 1003, rel=1e-4)
    assert not removed[in_region(domain, "east")].any()


@every_mesh
def test_the_mean_of_the_copies_obeys_the_conforming_scheme(kind, order):
    domain = MESHES[kind](order)
    conforming = domain.conforming
    values = np.random.default_rng(0).random(len(domain.nodes))
    mean = domain.copies.averaging
    expected = conforming.stiffness @ (mean @ values) / conforming.weights
    assert len(domain.nodes) > len(conforming.nodes)
    assert mean @ (domain.stiffness @ values / domain.weights) == pytest.approx(expected, abs=1e-9 * expected.max())


@given(st.integers(0, 2**32), st.integers(1, 40))
@settings(max_examples=15)
def test_no_regions_make_a_link_negative_or_a_hop_faster(seed, count):
    plain = unstructured(0.3, 1)
    rng = np.random.default_rng(seed)
    regions = {str(k): np.flatnonzero(rng.random(len(plain.volumes)) < 0.2) for k in range(count)}
    domain = plain.with_regions(regions)
    plain_rates = plain.links.sum(axis=1) / plain.weights
    assert domain.links.data.min() > 0
    assert domain.links.sum(axis=1) / domain.weights == pytest.approx(plain_rates[domain.copies.sites])
    for name, cells in regions.items():
        assert domain.weights[in_region(domain, name)].sum() == pytest.approx(domain.volumes[cells].sum())


@pytest.mark.parametrize(
    ("kind", "order", "motion"),
    [
        ("triangles", 1, {"diffusion": 0.01, "drift": ["0.3", "-0.2*x"]}),
        ("triangles", 1, {"drift": ["0.3", "0"]}),
        ("triangles", 2, {"diffusion": [["0.02 + 0.01*x", 0.005], [0.005, 0.01]]}),
        ("triangles", 5, {"diffusion": 0.05}),
        ("periodic", 2, {"diffusion": 0.05, "drift": [0.1, 0]}),
    ],
)
def test_borders_do_not_change_a_smooth_solution(kind, order, motion):
    domain = MESHES[kind](order)
    initial = 2 + np.cos(2 * np.pi * domain.conforming.nodes + 1).prod(axis=1)

    def final(mesh):
        model = fs.Model(mesh, {"U": fs.Compartment(initial=initial, **motion)})
        return fs.solve(model, [0.5], tolerance=1e-8).fields["U"][0]

    assert final(domain) == pytest.approx(final(domain.conforming)[domain.copies.sites], abs=2e-6)


@pytest.mark.filterwarnings("ignore:the layer")
@pytest.mark.parametrize(("order", "expected", "finest"), [(1, 2, 1e-3), (2, 3, 1e-5)])
def test_a_city_empties_into_its_neighbour_at_the_right_rate(order, expected, finest):
    odd = np.arange(1, 40, 2)
    arrived = 0.5 - np.sum(4 / (np.pi * odd) ** 2 * np.exp(-0.03 * (np.pi * odd) ** 2))
    spacings = [1 / 8, 1 / 16, 1 / 32]
    errors = []
    for spacing in spacings:
        model = wanderers(halves(spacing, order), "region('west')", 0.03, east="region('east')")
        errors.append(abs(fs.solve(model, [1], tolerance=1e-8).series["east"][0] - arrived))
    print(order, errors)
    assert slope(spacings, errors) > expected - 0.3
    assert errors[-1] < finest


@pytest.mark.parametrize(
    ("order", "spacing", "diffusion", "is_coarse"),
    [(1, 0.2, 2e-4, True), (2, 0.2, 3e-5, True), (2, 0.04, 1e-3, False), (2, 0.2, 1e-9, False), (1, 0.02, 3e-3, False)],
)
def test_cells_too_large_for_the_layer_at_a_border_get_a_warning(order, spacing, diffusion, is_coarse):
    model = wanderers(halves(spacing, order), "1 + 99*region('west')", diffusion, east="region('east')")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        east = fs.solve(model, [1]).series["east"][0]
    exact = (0.5 + 99 * np.sqrt(diffusion / np.pi)) / 50.5
    assert (abs(east / exact - 1) > 0.02) == is_coarse
    assert ["the people of east" in str(warning.message) for warning in caught] == [True] * is_coarse


@pytest.mark.filterwarnings("ignore:the layer")
@pytest.mark.parametrize("order", [1, 2])
def test_a_layer_far_thinner_than_a_cell_moves_no_more_people_than_it_should(order):
    model = wanderers(halves(0.2, order), "region('west')", 1e-6, east="region('east')")
    assert 0 < fs.solve(model, [1]).series["east"][0] < 2 * np.sqrt(1e-6 / np.pi)


@pytest.mark.parametrize("kind", MESHES)
def test_the_factors_cover_the_links_between_copies(kind):
    domain = MESHES[kind](1 if kind == "tetrahedra" else 2)
    right = np.random.default_rng(0).random((len(domain.nodes), 1))
    solution = np.empty_like(right)
    Laplacian(domain, 1e-8).resolvent(0.1, often=True)(right, solution)
    assert (domain.mass + 0.1 * domain.stiffness) @ solution == pytest.approx(domain.mass @ right)


@every_mesh
def test_the_basis_and_the_drawing_show_the_jumps(kind, order):
    domain = MESHES[kind](order)
    values = np.where(in_region(domain, "west"), 7.0, 1.0)
    basis = domain.basis
    integral = skfem.Functional(lambda w: w.u * w.x[0]).assemble(basis, u=basis.interpolate(values[domain.basis_nodes]))
    assert integral == pytest.approx(7 / 8 + 3 / 8)
    points, _, cells, nodes = domain.drawing
    is_west = points[cells, 0].mean(axis=1) < 0.5
    assert (values[nodes][cells] == np.where(is_west, 7, 1)[:, None]).all()


@pytest.mark.parametrize("order", [1, 2])
def test_every_kind_of_array_is_taken(order):
    domain, source_points = with_point_data(order)
    places = [domain.nodes, domain.basis.doflocs.T, domain.conforming.nodes, domain.linear.nodes, source_points]
    arrays = [1 + points[:, 0] for points in [*places, domain.linear.conforming.nodes]]
    for given_as in [*arrays, "data('height')"]:
        assert initial_of(domain, given_as) == pytest.approx((1 + domain.nodes[:, 0]) / 1.5)
    assert domain.interpolate(arrays[2], [0.7, 0.4]) == pytest.approx(1.7)
    with pytest.raises(fs.InputError, match=f"each of the {len(domain.nodes)} nodes"):
        initial_of(domain, np.ones(5))


def test_an_array_at_order_one_keeps_its_jumps_at_order_two():
    domain = halves(0.3, 2)
    initial = initial_of(domain, 1.0 * in_region(domain.linear, "west"))
    assert initial == pytest.approx(2.0 * in_region(domain, "west"))


@pytest.mark.parametrize("kind", ["overlapping", "periodic"])
def test_a_stored_domain_has_the_same_nodes_and_regions(kind, tmp_path):
    domain = MESHES[kind](2)
    (tmp_path / "domain.npz").write_bytes(encoded_domain(domain))
    stored = read_domain(tmp_path / "domain.npz")
    assert np.array_equal(stored.cell_nodes, domain.cell_nodes)
    assert np.array_equal(stored.drawing.points, domain.drawing.points)
    assert list(stored.regions) == list(domain.regions)
    assert np.array_equal(stored.regions["middle"], domain.regions["middle"])


def test_a_box_cannot_have_borders():
    with pytest.raises(fs.InputError, match="use a mesh"):
        fs.box(SQUARE, 2).with_regions({"corner": np.array([0])})


def test_regions_that_are_only_labels_leave_the_nodes_and_the_data_alone():
    domain = fs.box(SQUARE, 4)
    domain.regions = {"corner": np.array([0])}
    assert len(domain.linear.nodes) == 25
    assert project(domain, lambda points: 1 + points[:, 0]) == pytest.approx(1 + domain.nodes[:, 0])


@pytest.mark.parametrize("order", [1, 2])
def test_a_drift_alone_carries_a_city_over_its_border(order):
    compartments = {"U": fs.Compartment(initial="region('west')", drift=[0.2, 0])}
    limit = fs.solve(fs.Model(halves(0.05, order), compartments, observe={"east": {"U": "region('east')"}}), [1])
    assert limit.series["east"][0] == pytest.approx(0.4, rel=0.03)
    assert limit.fields["U"].min() > -1e-3
