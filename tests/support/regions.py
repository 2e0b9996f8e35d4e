"""Small meshes of the unit interval, square and cube that have regions."""

import meshio
import numpy as np
import shapely
import skfem

import femsir as fs
from femsir.space.domains.simplices import Simplices
from femsir.space.meshing.triangulation import triangles


def halves(spacing, order):
    """Unstructured triangles, with the regions "west" and "east" on either side of x = 0.5."""
    faces = np.array([shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)])
    vertices, cells, face = triangles(faces, spacing, order)
    regions = {"west": np.flatnonzero(face == 0), "east": np.flatnonzero(face == 1)}
    return Simplices(vertices, cells, order).with_regions(regions)


def tiled(kind, cells, order, periodic=None):
    """A uniform mesh of scikit-fem's class `kind`, with "west", "east", and "middle" across their border."""
    mesh = kind.init_tensor(*kind().dim() * [np.linspace(0, 1, cells + 1)])
    subdomains = {
        "west": lambda x: x[0] < 0.5,
        "east": lambda x: x[0] > 0.5,
        "middle": lambda x: (np.abs(x - 0.5) < 0.25).all(axis=0),
    }
    return fs.mesh(mesh.with_subdomains(subdomains), order=order, periodic=periodic)


def with_point_data(order):
    """Two squares side by side, from a mesh with a point that no cell uses, and the array "height" = 1 + x."""
    points = np.array([[9.0, 9], [0, 0], [0.5, 0], [1, 0], [0, 1], [0.5, 1], [1, 1]])
    cells = [("triangle", [[1, 2, 5], [1, 5, 4], [2, 3, 6], [2, 6, 5]])]
    sets = {"west": [np.array([0, 1])], "east": [np.array([2, 3])]}
    source = meshio.Mesh(points, cells, cell_sets=sets, point_data={"height": 1 + points[:, 0]})
    return fs.mesh(source, order=order), points


def in_region(domain, name):
    """Whether each node belongs to the region."""
    return np.isin(domain.node_cells, domain.regions[name])


def region_totals(domain, values):
    return {name: (domain.weights * values)[in_region(domain, name)].sum() for name in domain.regions}


MESHES = {
    "segments": lambda order: tiled(skfem.MeshLine1, 8, order),
    "triangles": lambda order: halves(0.17, order),
    "overlapping": lambda order: tiled(skfem.MeshTri1, 4, order),
    "periodic": lambda order: tiled(skfem.MeshQuad1, 4, order, periodic=True),
    "tetrahedra": lambda order: tiled(skfem.MeshTet1, 4, order),
}
