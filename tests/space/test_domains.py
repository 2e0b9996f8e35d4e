"""Making domains, and what they offer."""

import meshio
import numpy as np
import pytest
import pyvista
import shapely
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from skfem.models import laplace, mass

import femsir as fs
from femsir.space.fem.laplacian import Laplacian
from tests.support import CUBE, HOLED, LINE, SQUARE, unstructured

DOMAINS = {
    "ring": lambda order: fs.torus(LINE, 5, order=order),
    "cylinder": lambda order: fs.box([(0, 2), (-1, 0.5)], (4, 3), periodic=(True, False), order=order),
    "two cells": lambda order: fs.torus(SQUARE, (2, 1), order=order),
    "slab": lambda order: fs.box(CUBE, (2, 3, 2), periodic=(False, True, False), order=order),
    "segments": lambda order: fs.mesh(skfem.MeshLine(np.array([0, 0.1, 0.5, 1.0])), order=order),
    "triangles": lambda order: unstructured(0.2, order, HOLED),
    "tetrahedra": lambda order: fs.mesh(skfem.MeshTet().refined(1), order=order),
}
every_domain = pytest.mark.parametrize(("kind", "order"), [(k, o) for k in DOMAINS for o in (1, 2)])


@pytest.mark.parametrize("cells", [(7,), (2, 5), (6, 6), (3, 4, 5)])
def test_order_one_on_a_torus_is_the_lattice_laplacian(cells):
    lengths = [1.0, 2.5, 0.7][: len(cells)]
    domain = fs.torus([(0, length) for length in lengths], cells, order=1)
    u = np.random.default_rng(0).random(cells)
    lattice = sum(
        (np.roll(u, 1, axis) - 2 * u + np.roll(u, -1, axis)) * (n / length) ** 2
        for axis, (n, length) in enumerate(zip(cells, lengths, strict=True))
    ).ravel()
    compiled = np.empty((u.size, 1))
    Laplacian(domain, 1e-8).apply(1.0, u.reshape(-1, 1), compiled)
    for ours in (compiled[:, 0], -(domain.stiffness @ u.ravel()) / domain.weights):
        assert np.abs(ours - lattice).max() < 1e-14 * np.abs(lattice).max()


@every_domain
def test_the_matrices_are_those_of_the_basis_handed_back(kind, order):
    domain = DOMAINS[kind](order)
    basis = domain.basis
    fold = sparse.csr_array((np.ones(basis.N), (np.arange(basis.N), domain.basis_nodes)))
    assert np.allclose((fold.T @ laplace.assemble(basis) @ fold).toarray(), domain.stiffness.toarray())
    assert np.allclose(fold.T @ (mass.assemble(basis) @ np.ones(basis.N)), domain.mass.diagonal())
    assert domain.weights.min() > 0
    assert domain.weights.sum() == pytest.approx(domain.measure)


@every_domain
def test_interpolation_reproduces_polynomials_of_the_order(kind, order):
    domain = DOMAINS[kind](order)

    def polynomial(points):
        return (1 + points @ (np.arange(1, domain.dimension + 1) * ~np.array(domain.periodic))) ** order

    points = np.random.default_rng(1).uniform(*domain.bounds.T, (200, domain.dimension))
    if kind == "triangles":
        inside = shapely.contains_xy(HOLED, points)
        assert ((domain.locate(points)[0] >= 0) == inside).all()
        points = points[inside]
    assert np.allclose(domain.interpolate(polynomial(domain.nodes), points), polynomial(points))


@every_domain
def test_the_drawing_tiles_the_domain(kind, order):
    domain = DOMAINS[kind](order)
    sizes = domain.to_pyvista().compute_cell_sizes()[("Length", "Area", "Volume")[domain.dimension - 1]]
    assert sizes.min() > 0
    assert sizes.sum() == pytest.approx(domain.measure)


@given(st.lists(st.floats(0.15, 1), min_size=3, max_size=25), st.floats(0.05, 0.4))
def test_stars_are_meshed_whole_and_without_negative_weights(radii, spacing):
    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    star = shapely.Polygon(np.array(radii)[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1))
    domain = unstructured(spacing, 1, star)
    assert domain.measure == pytest.approx(star.area)
    assert domain.links.data.min() > 0


def test_a_coast_finer_than_any_cell_leaves_no_negative_weight():
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    coast = shapely.Polygon(rng.uniform(0.995, 1, (3000, 1)) * np.stack([np.cos(angles), np.sin(angles)], axis=1))
    domain = unstructured(0.5, 1, coast)
    assert domain.measure == pytest.approx(coast.area)
    assert domain.links.data.min() > 0


def test_a_disc_is_an_inscribed_polygon():
    domain = fs.disc((1, 2), 3, spacing=0.2)
    assert np.hypot(*(domain.nodes - (1, 2)).T).max() == pytest.approx(3)
    assert domain.measure == pytest.approx(9 * np.pi, rel=1e-3)
    assert domain.spacing == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(
    ("source", "measure", "boundary"),
    [
        (lambda: skfem.MeshQuad().refined(2), 1, 4),
        (lambda: skfem.MeshHex().refined(1), 1, 6),
        (lambda: pyvista.ImageData(dimensions=(3, 4, 3)).cast_to_structured_grid(), 12, 32),
        (lambda: pyvista.ImageData(dimensions=(3, 4, 3)), 12, 32),
        (lambda: pyvista.ImageData(dimensions=(3, 4, 1)), 6, 10),
        (lambda: pyvista.Plane(i_size=2, j_size=3), 6, 10),
    ],
)
def test_other_libraries_meshes_are_cut_into_simplices_that_meet(source, measure, boundary):
    domain = fs.mesh(source())
    assert domain.measure == pytest.approx(measure)
    assert np.linalg.norm(domain.walls.normals, axis=1).sum() == pytest.approx(boundary)


def test_unused_and_repeated_vertices_and_cells_are_dropped():
    points = [[9, 9, 5], [0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 1, 0]]
    cells = [("triangle", [[1, 2, 3], [3, 2, 1], [1, 4, 5]]), ("line", [[1, 2]])]
    domain = fs.mesh(meshio.Mesh(points, cells), order=1)
    assert (len(domain.nodes), domain.measure) == (4, 1)


def test_a_tilted_surface_is_refused_not_flattened():
    with pytest.raises(fs.InputError, match="plane of constant z"):
        fs.mesh(meshio.Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [("triangle", [[0, 1, 2]])]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fs.torus([0, 1], 4), "pairs"),
        (lambda: fs.box([(1, 0)], 4), "low < high"),
        (lambda: fs.box(SQUARE), "cells or spacing"),
        (lambda: fs.box(SQUARE, (3, 4, 5)), "each of the 2 axes"),
        (lambda: fs.box(SQUARE, 2.5), "whole number"),
        (lambda: fs.box(SQUARE, 4, periodic="yes"), "true or false"),
        (lambda: fs.box(SQUARE, 4, order=13), "12"),
        (lambda: fs.box(CUBE, 10**6), "the limit is"),
        (lambda: fs.disc(spacing=1e-9), "the limit is"),
        (lambda: fs.box(SQUARE, 4).interpolate(np.ones(81), [2, 0]), "outside the domain"),
    ],
)
def test_bad_domains_are_refused(make, message):
    with pytest.raises(fs.InputError, match=message):
        make()
