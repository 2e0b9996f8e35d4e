"""Mesh files as other programs write them."""

import re
import warnings

import meshio
import numpy as np
import pytest
import pyvista
import shapely
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial import Delaunay

import femsir as fs
from femsir.space.kernels.radial import Radial
from tests.support import CUBE, ROOT, SQUARE, unstructured, wanderers, z_scores

PUBLIC = ROOT.parent / "shared" / "meshes"

# A unit square called "Côte d'Or", and beside it a 2 by 1 quadrilateral. Node tags are sparse and out of order.
GMSH_41 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 5 "shore"\n2 5 "Côte d'Or"\n$EndPhysicalNames
$Entities\n1 1 2 0\n1 0 0 0 0\n1 0 0 0 1 0 0 1 5 0\n1 0 0 0 1 1 0 1 5 0\n2 1 0 0 3 1 0 0 0\n$EndEntities
$Nodes\n2 7 10 70\n0 1 0 2\n70\n10\n9 9 0\n0 0 0\n2 1 0 5\n20\n30\n40\n50\n60
1 0 0\n1 1 0\n0 1 0\n3 0 0\n3 1 0\n$EndNodes
$Elements\n4 5 1 5\n0 1 15 1\n1 70\n1 1 1 1\n2 10 20\n2 1 2 2\n3 10 20 30\n4 10 40 30\n2 2 3 1\n5 20 50 60 30
$EndElements
$NodeData\n1\n"height"\n1\n0\n3\n0\n1\n6\n60 3\n50 3\n40 0\n30 1\n20 1\n10 0\n$EndNodeData
$ElementData\n1\n"soil type"\n1\n0\n3\n0\n1\n3\n5 7\n3 2\n4 2\n$EndElementData
"""
GMSH_22 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n2 1 "Côte d'Or"\n2 2 "all"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 3 0 0\n6 3 1 0\n$EndNodes
$Elements\n5\n1 2 2 1 1 1 2 3\n2 2 2 2 1 1 2 3\n3 2 2 1 1 1 3 4\n4 2 2 2 1 1 3 4\n5 3 2 2 2 2 5 6 3\n$EndElements
"""
ABAQUS = """*Heading\n** a comment\n*Part, name=P\n*node\n1, 0., 0.\n2, 1., 0.\n3, 1., 1.\n4, 0., 1.\n15, 3., 0.
16, 3., 1.\n*Element, type=CPE3\n1, 1, 2, 3\n2, 1, 3, 4\n*ELEMENT, TYPE=DC2D4, ELSET=all\n7, 2, 15, 16, 3
*Elset, elset="Côte d'Or", generate\n1, 2, 1\n*Elset, elset=ALL\n1, 2,\n*End Part\n*Instance, part=P\n*End Instance
"""
OBJ = """v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvn 0 0 1\no Côte d'Or\nf 1//1 2//1 3//1 4//1
v 3 0 0\nv 3 1 0\nv 2 1 0\no rest\nf 2 -3 -2 -1 3
"""
FREEFEM = "6 4 1\n0 0 1\n1 0 1\n1 1 1\n0 1 1\n3 0 1\n3 1 1\n1 2 3 4\n1 3 4 4\n2 5 6 0\n2 6 3 0\n1 2 1\n"
MEDIT = """MeshVersionFormatted 1\n# a comment\nDimension\n2\nVertices 6\n0 0 1 1 0 1 1 1 1 0 1 1 3 0 1 3 1 1
Corners 1 1\nTriangles\n2\n1 2 3 4\n1 3 4 4\nQuadrilaterals\n1\n2 5 6 3 0\nEnd
"""
FILES = {
    "all.msh": (GMSH_41, {"Côte d'Or": 1}),
    "twice.msh": (GMSH_22, {"Côte d'Or": 1, "all": 3}),
    "part.inp": (ABAQUS, {"Côte d'Or": 1, "all": 3}),
    "plane.obj": (OBJ, {"Côte d'Or": 1, "rest": 2}),
    "freefem.msh": (FREEFEM, {"4": 1, "0": 2}),
    "medit.mesh": (MEDIT, {"4": 1, "0": 2}),
}


def saved(folder, name, text):
    (folder / name).write_bytes(text.encode())
    return folder / name


def measures(domain):
    return {name: domain.volumes[cells].sum() for name, cells in domain.regions.items()}


def triangles(points, cells, **data):
    return meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)], **data)


def shaken(count, seed=0, hole=False):
    """The unit square in triangles, with its inner vertices moved at random. Its opposite sides match."""
    source = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, count + 1)])
    points, cells = source.p.T.copy(), source.t.T
    fixed = (np.abs(points - 0.5).max(axis=1) > 0.499) | (hole & (np.abs(points - [0.25, 0.5]) < 0.126).all(axis=1))
    if hole:
        cells = cells[(np.abs(points[cells].mean(axis=1) - [0.25, 0.5]) > 0.125).any(axis=1)]
    points[~fixed] += np.random.default_rng(seed).uniform(-0.24, 0.24, points[~fixed].shape) / count
    return triangles(points, cells)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_its_measure_and_its_groups(tmp_path, name, ending):
    text, regions = FILES[name]
    domain = fs.mesh(saved(tmp_path, name, text.replace("\n", ending)))
    assert domain.measure == pytest.approx(3)
    assert measures(domain) == pytest.approx(regions)
    assert np.linalg.norm(domain.walls.normals, axis=1).sum() == pytest.approx(8)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh", "binary": True}),
        ("b.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.xdmf", {}),
        ("b.xdmf", {"data_format": "XML"}),
        ("a.ply", {}),
        ("b.ply", {"binary": False}),
        ("a.stl", {"binary": True}),
        ("b.stl", {"binary": False}),
        ("a.vtu", {}),
    ],
)
def test_what_meshio_writes_is_read_whole_or_not_at_all(tmp_path, capfd, name, options):
    source = shaken(3)
    source.point_data["height"] = source.points[:, 0] + 1
    meshio.write(tmp_path / name, source, **options)
    capfd.readouterr()
    domain = fs.mesh(tmp_path / name, order=1)
    assert domain.measure == pytest.approx(1)
    if "stl" not in name:
        assert domain.point_data["height"] == pytest.approx(domain.nodes[:, 0] + 1)
    whole = (tmp_path / name).read_bytes()
    for length in (len(whole) // 2,) if "vtu" in name else (30, len(whole) // 2, len(whole) - 25):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(fs.InputError, match=name):
            fs.mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["all.msh", "twice.msh", "freefem.msh", "medit.mesh"])
@given(st.data())
def test_a_file_cut_anywhere_is_never_misread(tmp_path_factory, name, data):
    text = FILES[name][0].replace("4\nQuad", "4 Quad")  # a cut between Medit's sections leaves a sound file
    path = saved(tmp_path_factory.getbasetemp(), name, text[: data.draw(st.integers(0, len(text) - 1))])
    try:
        fine = fs.mesh(path).measure == pytest.approx(3)
    except fs.InputError as error:
        fine = name in str(error)
    assert fine


def test_a_format_without_counts_shows_a_cut_by_its_unused_vertices(tmp_path):
    with pytest.raises(fs.InputError, match="cut short"):
        fs.mesh(saved(tmp_path, "a.obj", OBJ[:-6]))


def test_vtk_polydata_is_read_and_a_damaged_file_does_not_end_the_process(tmp_path, capfd):
    plane = pyvista.Plane(i_size=2, j_size=3, i_resolution=2, j_resolution=2)
    plane.cell_data["land"] = ["wet", "dry", "dry", "dry"]
    plane.save(tmp_path / "a.vtk", binary=False)
    assert measures(fs.mesh(tmp_path / "a.vtk")) == pytest.approx({"wet": 1.5, "dry": 4.5})
    text = (tmp_path / "a.vtk").read_text()
    with pytest.raises(fs.InputError, match=r"b\.vtk"):
        fs.mesh(saved(tmp_path, "b.vtk", text[: text.index("CONNECTIVITY") + 35]))
    assert capfd.readouterr() == ("", "")


def test_groups_and_data_are_fields_and_weights(tmp_path):
    domain = fs.mesh(saved(tmp_path, "a.msh", GMSH_41))
    weights = {"gold": 'region("Côte d’Or")', "high": "height", "soil": "data('soil type') == 7"}
    model = wanderers(domain, "data('soil type')", **weights, **{"U in {region}": "x"})
    exact = {"gold": 2 / 16, "high": (1 + 7 * 4) / 16, "soil": 14 / 16, "U in Côte d'Or": 1 / 16}
    runs = fs.simulate(model, [0], population=2000, runs=12, seed=1)
    for name, value in exact.items():
        assert abs(z_scores(runs.series[name], value)) < 4
    # The limit holds the density at the nodes, which blurs a jump over a cell.
    even = fs.solve(wanderers(domain, **weights, **{"U in {region}": "x"}), [0]).series
    assert [even[name][0] for name in exact] == pytest.approx([1 / 3, 1.5, 2 / 3, 1 / 6], rel=1e-6)
    with pytest.raises(fs.InputError, match='Did you mean "Côte d\'Or"'):
        wanderers(domain, "region('Cote dOr')")


def test_values_for_the_points_of_the_users_own_mesh_follow_it():
    points = np.array([[9, 9], [0, 0], [1, 0], [0.5, 0.1], [0.5, 1], [1, 1e-13]])
    domain = fs.mesh(triangles(points, [[1, 2, 3], [1, 3, 4], [3, 5, 4]]), order=1)
    assert domain.links.data.min() > 0
    density = fs.solve(wanderers(domain, 1 + points[:, 0]), [0]).fields["U"][0]
    assert density / density[0] == pytest.approx(1 + domain.nodes[:, 0])
    points = np.concatenate([points, [[7, 7]]])
    with pytest.raises(fs.InputError, match="as many and differ"):
        wanderers(fs.mesh(triangles(points, [[1, 2, 3], [1, 3, 4], [3, 5, 4]]), order=1), points[:, 0])


@given(st.integers(0, 1000), st.floats(1, 4))
def test_mending_leaves_no_negative_weight_and_moves_no_border(seed, stretch):
    rng = np.random.default_rng(seed)
    points = np.concatenate([[[0, 0], [1, 0], [0, 1], [1, 1]], rng.uniform(0.05, 0.95, (30, 2))])
    cells = Delaunay(points).simplices
    points *= [stretch, 1]
    west = np.flatnonzero(points[cells, 0].mean(axis=1) < stretch / 2)
    domain = fs.mesh(triangles(points, cells, cell_sets={"west": [west]}), order=1)
    assert domain.links.data.min() > 0
    assert domain.measure == pytest.approx(stretch)
    assert np.array_equal(domain.nodes[: len(points)], points)
    before = shapely.union_all(shapely.polygons(points[cells[west]]))
    after = shapely.polygons(domain.vertices[domain.cells[domain.regions["west"]]])
    assert shapely.area(shapely.intersection(after, before)).sum() == pytest.approx(before.area)
    assert shapely.area(after).sum() == pytest.approx(before.area)


def test_a_mesh_can_be_left_as_it_is():
    assert fs.mesh(shaken(6), order=1, mend=False).links.data.min() < 0


def test_uneven_boxes_are_cut_into_tetrahedra_with_no_negative_weight():
    source = skfem.MeshHex.init_tensor([0, 0.2, 1], [0, 0.7, 1], [0, 0.1, 0.5, 1])
    shuffle = np.random.default_rng(0).permutation(source.nvertices)
    source = skfem.MeshHex(source.p[:, np.argsort(shuffle)], shuffle[source.t])
    for periodic in (False, True):
        assert fs.mesh(source, order=1, periodic=periodic).links.data.min() > 0


def test_cells_that_do_not_meet_are_pointed_out():
    points = [[0, 0], [1, 0], [1, 1], [2, 0.5], [1, 0.5]]
    with pytest.warns(fs.FemsirWarning, match="without sharing a side"):
        fs.mesh(triangles(np.array(points), [[0, 1, 2], [1, 3, 4], [4, 3, 2]]), mend=False)
    with pytest.raises(fs.InputError, match="three or more cells"):
        fs.mesh(triangles(np.array(points), [[0, 1, 2], [0, 1, 4], [0, 1, 3]]))


def paired(tmp_path, pairs):
    lines = "".join(f"{first} {second}\n" for first, second in pairs)
    return saved(tmp_path, "p.msh", f"{GMSH_22}$Periodic\n1\n1 1 2\n{len(pairs)}\n{lines}$EndPeriodic\n")


def test_gmsh_pairs_join_sides_by_translation_only(tmp_path):
    domain = fs.mesh(paired(tmp_path, [(5, 1), (6, 4)]), order=1)
    assert (domain.periodic, len(domain.conforming.nodes), measures(domain)["all"]) == (
        (True, False),
        4,
        pytest.approx(3),
    )
    with pytest.raises(fs.InputError, match="no rotation"):
        fs.mesh(paired(tmp_path, [(2, 4), (1, 1), (3, 5)]))
    assert fs.mesh(tmp_path / "p.msh", periodic=False).periodic == (False, False)
    with pytest.raises(fs.InputError, match="cannot be periodic in x"):
        fs.mesh(triangles(np.array([[0, 0], [1, 0], [0, 1.0]]), [[0, 1, 2]]), periodic=True)


def test_equal_boxes_with_joined_sides_are_a_torus():
    source = pyvista.ImageData(dimensions=(4, 3, 1), spacing=(0.5, 2, 1))
    source.cell_data["left"] = source.cell_centers().points[:, 0] < 0.5
    domain, torus = fs.mesh(source, periodic=True), fs.torus([(0, 1.5), (0, 4)], (3, 2))
    assert np.array_equal(domain.nodes, torus.nodes)
    assert np.array_equal(domain.cell_data["left"], domain.origins[:, 0] < 0.25)


def epidemic(domain, infected="0.2*exp(-distance(0.02, 0.9)**2/0.03)", scale=0.12):
    return fs.sir(
        domain,
        infection_rate=3,
        recovery_rate=1,
        infected=infected,
        diffusion=scale**2,
        kernel=fs.kernels.Gaussian(scale),
        observe={"east": {"I": "1 + sin(2*pi*x)"}},
    )


def test_a_periodic_mesh_behaves_as_the_torus_does():
    domain, times = fs.mesh(shaken(12), periodic=True), [0, 1, 2]
    exact = fs.fluctuate(fs.solve(epidemic(fs.torus(SQUARE, 16)), times), 1)
    noise = fs.fluctuate(fs.solve(epidemic(domain), times), 1)
    assert noise.limit.series["east"] == pytest.approx(exact.limit.series["east"], rel=2e-3)
    assert noise.std("east") == pytest.approx(exact.std("east"), rel=5e-3)
    walled = fs.solve(epidemic(fs.mesh(shaken(12))), times).series["east"]
    for engine, limit in (("free", noise.limit), ("mesh", fs.solve(epidemic(domain.linear), times))):
        runs = fs.simulate(epidemic(domain), times, population=8000, runs=10, seed=1, engine=engine)
        assert np.abs(z_scores(runs.series["east"], limit.series["east"])).max() < 4
        assert np.abs(z_scores(runs.series["east"], walled)).max() > 6


@pytest.mark.parametrize("radius", [0.2, 0.45, 0.6])
@pytest.mark.parametrize("periodic", [(True, True), (True, False)])
def test_a_kernels_mass_on_a_periodic_mesh_with_a_hole(radius, periodic):
    domain, hole = fs.mesh(shaken(32, hole=True), periodic=periodic, order=1), shapely.box(0.125, 0.375, 0.375, 0.625)
    points = domain.nodes[::23]
    shifts = [(x, y) for x in (-1, 0, 1) for y in ((-1, 0, 1) if periodic[1] else (0,))]
    copies = shapely.union_all([shapely.affinity.translate(shapely.box(0, 0, 1, 1) - hole, *s) for s in shifts])
    half = np.where(periodic, 0.5, 2)
    seen = shapely.buffer(shapely.points(points), radius, quad_segs=128) & shapely.box(
        *(points - half).T, *(points + half).T
    )
    masses = domain.mass_around(Radial(lambda r: (r < radius) * 1.0, 2, domain.diameter), points)
    assert masses == pytest.approx(shapely.area(seen & copies), rel=1e-3)


@pytest.mark.parametrize("scale", [0.01, 0.1, 1])
def test_proxies_for_long_walls_keep_a_kernels_mass(scale):
    cube = fs.mesh(skfem.MeshTet.init_tensor(*[np.linspace(*ends, 9) for ends in CUBE]), order=1)
    for domain in (unstructured(0.01, 1), cube)[: 1 + (scale > 0.01)]:
        points, dimension = domain.nodes[::7], domain.dimension
        gaussian = Radial(lambda r: np.exp(-((r / scale) ** 2) / 2), dimension, domain.diameter, True)
        exact = (special.ndtr((1 - points) / scale) - special.ndtr(-points / scale)) * (2 * np.pi) ** 0.5 * scale
        assert domain.mass_around(gaussian, points) == pytest.approx(exact.prod(axis=1), rel=3e-4)


def public_meshes():
    text = (PUBLIC / "SOURCES.md").read_text() if PUBLIC.is_dir() else ""
    return re.findall(r"(?m)^\| (\S+\.\w+) \|.*\| (?:[\d.]+ \()?([\d.]+)\)? \|.*\|$", text)


@pytest.mark.parametrize(("name", "measure"), public_meshes())
def test_other_peoples_meshes_run_through_the_three_views(name, measure):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the mesh has curved cells")
        if "sector" in name:
            with pytest.raises(fs.InputError, match="no rotation"):
                fs.mesh(PUBLIC / name)
        domain = fs.mesh(PUBLIC / name, order=1, periodic=False if "sector" in name else None)
    assert domain.measure == pytest.approx(float(measure), rel=2e-7)
    assert any(domain.periodic) == (name in ("periodic-square.msh", "periodic-cube.msh"))
    model = epidemic(domain, 0.1, max(domain.diameter / 10, domain.spacing))
    noise = fs.fluctuate(fs.solve(model, [1]), 3000)
    for engine in ("free", "mesh")[: 1 + (domain.dimension == 2)]:
        runs = fs.simulate(model, [1], population=3000, seed=1, engine=engine)
        assert abs(runs.mean("R") - noise.limit.series["R"]) < 4 * noise.std("R")
