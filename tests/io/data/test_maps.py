"""Outlines with several features, rasters, and the mesh command."""

import json
import pickle
import warnings

import cloudpickle
import meshio
import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.cli import main
from tests.support import ROOT, SQUARE, wanderers, z_scores

PUBLIC = ROOT.parent / "shared" / "geography"
# The border of the first runs past the corner where the other two meet.
DISTRICTS = {
    "Vallée d'Or": shapely.box(10, 50, 11, 52),
    "Saint-Jean (Nord)": shapely.box(11, 50.7, 13, 52),
    "south": shapely.box(11, 50, 13, 50.7),
}


def saved(path, shapes, **more):
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {"code": "x", "NOM": name, "people": k}}
        for k, (name, shape) in enumerate(shapes.items(), 1)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **more}))
    return path


def square_kilometres(shape):
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.01))[0]) / 1e6


def measures(domain):
    return {name: domain.volumes[cells].sum() for name, cells in domain.regions.items()}


def wall_length(domain):
    return np.linalg.norm(domain.walls.normals, axis=1).sum()


AREAS = {name: square_kilometres(shape) for name, shape in DISTRICTS.items()}


@pytest.fixture
def districts(tmp_path):
    return saved(tmp_path / "districts.geojson", DISTRICTS)


def test_features_are_regions_with_no_wall_between_them(districts, tmp_path):
    domain = fs.outline(districts, spacing=20, order=1)
    whole = fs.outline(saved(tmp_path / "whole.json", {"all": shapely.box(10, 50, 13, 52)}), spacing=20, order=1)
    assert measures(domain) == pytest.approx(AREAS, rel=1e-4)
    assert wall_length(domain) == pytest.approx(wall_length(whole), rel=1e-5)
    assert domain.links.data.min() > 0
    assert domain.volumes.min() > 20


@given(st.integers(0, 1000), st.sampled_from([0, 1e-12, 1e-5]))
def test_cracks_and_overlaps_of_round_off_are_closed(tmp_path_factory, seed, noise):
    rng, frame = np.random.default_rng(seed), shapely.box(0, 0, 1, 1)
    tiles = (
        shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.random((8, 2))), extend_to=frame)) & frame
    )
    rings = [shapely.get_coordinates(tile)[:-1] for tile in tiles]
    shaken = [shapely.Polygon(ring + rng.uniform(-noise, noise, ring.shape)) for ring in rings]
    path = saved(tmp_path_factory.getbasetemp() / "tiles.json", {f"t{k}": tile for k, tile in enumerate(shaken)})
    domain = fs.outline(path, spacing=0.1, order=1, coordinates="planar")
    assert list(measures(domain).values()) == pytest.approx(shapely.area(tiles), abs=1e-4)
    assert wall_length(domain) == pytest.approx(4, abs=1e-3)
    assert domain.links.data.min() > 0


def test_features_may_overlap_or_be_islands(tmp_path):
    land = shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 2, 2)
    shapes = {"land": land, "city": shapely.box(3, 3, 5, 5), "isle": shapely.box(1.2, 1.2, 1.7, 1.7)}
    domain = fs.outline(saved(tmp_path / "a.json", shapes), spacing=0.5, coordinates="planar")
    assert measures(domain) == pytest.approx({"land": 15, "city": 4, "isle": 0.25})
    assert domain.measure == pytest.approx(18.25)
    assert list(fs.outline(tmp_path / "a.json", cells=4, names="people").regions) == ["1", "2", "3"]


def test_one_line_gives_each_district_a_curve_with_error_bars(districts):
    domain = fs.outline(districts, spacing=12)
    model = wanderers(domain, "people / feature_area", **{"U in {region}": 1, "north": "not south"})
    names = ("U in Vallée d'Or", "U in Saint-Jean Nord", "U in south")
    assert model.observables == ("U", *names, "north")
    noise = fs.fluctuate(fs.solve(pickle.loads(cloudpickle.dumps(model)), [0]), 1000)
    runs = fs.simulate(model, [0], population=1000, runs=30, seed=1)
    for name, share in zip((*names, "north"), np.array([1, 2, 3, 3]) / 6, strict=True):
        assert noise.limit.series[name][0] == pytest.approx(share, rel=0.03)
        assert noise.std(name)[0] == pytest.approx(np.sqrt(share * (1 - share) / 1000), rel=0.05)
        assert abs(z_scores(runs.series[name], share)) < 4


def test_a_district_can_have_its_own_rate_and_its_own_lockdown(districts):
    domain = fs.outline(districts, spacing=8)
    compartments = {"I": fs.Compartment(initial=1), "R": fs.Compartment()}
    model = fs.Model(domain, compartments, [fs.Progression("I", "R", rate="0.1 * south * (t > 1)")])
    share = AREAS["south"] / domain.measure
    assert fs.solve(model, [2]).series["R"][0] == pytest.approx(share * -np.expm1(-0.1), rel=2e-3)
    with pytest.raises(fs.InputError, match="has no regions"):
        wanderers(fs.box(SQUARE, 2), **{"{region}": 1})


@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
def test_the_mesh_command_keeps_regions_data_and_degrees(districts, tmp_path, suffix):
    out = tmp_path / f"made{suffix}"
    finer = ["--refine", "10.5", "51.5", "15", "2", "--refine-region", "south", "8"]
    assert main(["mesh", str(districts), "--spacing", "25", "--out", str(out), "--quiet", *finer]) == 0
    domain = fs.mesh(out, order=1, mend=False)
    assert measures(domain) == pytest.approx(AREAS, rel=1e-4)
    assert set(domain.cell_data["people"][domain.regions["south"]]) == {3}
    assert domain.links.data.min() > 0
    cells = domain.locate(domain.from_lonlat([(10.5, 51.5), (12, 50.3), (12.4, 51.6)]))[0]
    assert np.sqrt(domain.volumes[cells] / (3**0.5 / 4)) == pytest.approx([2, 8, 25], rel=0.3)
    assert sum(map(len, meshio.read(out).cells)) == len(domain.volumes)


def test_inspect_lists_the_regions(districts, capsys):
    assert main(["inspect", str(districts), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["regions"] == pytest.approx(AREAS, rel=1e-4)


def test_simplifying_keeps_neighbours_together(tmp_path):
    wiggle = np.stack([1 + 1e-3 * np.sin(np.arange(500)), np.linspace(0, 1, 500)], axis=1)
    shapes = {"a": shapely.Polygon([*wiggle, (0, 1), (0, 0)]), "b": shapely.Polygon([*wiggle, (2, 1), (2, 0)])}
    domain = fs.outline(saved(tmp_path / "a.json", shapes), spacing=0.2, order=1, coordinates="planar", simplify=0.05)
    assert (len(domain.nodes) < 120, wall_length(domain)) == (True, pytest.approx(6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": [{"centre": [51, 11], "radius": 5, "spacing": 1}]}, "longitude comes first"),
        ({"refine": [{"region": "suoth", "spacing": 1}]}, "Did you mean 'south'"),
        ({"refine": [{"region": "south", "spacing": 1e-5}]}, "nodes and need"),
        ({"spacing": 1e-4}, "nodes and need"),
        ({"names": "name"}, "unknown property"),
    ],
)
def test_bad_requests_are_refused(districts, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.outline(districts, **options)


def test_swapped_degrees_are_pointed_out(districts, tmp_path):
    path = saved(tmp_path / "a.json", {"Japan": shapely.box(33, 135, 36, 140)})
    with pytest.warns(fs.FemsirWarning, match="swapped"):
        fs.outline(path, cells=4)
    with pytest.raises(fs.InputError, match="swapped"):
        fs.outline(path, cells=4, coordinates="lonlat")
    domain = fs.outline(districts, cells=8)
    with pytest.warns(fs.FemsirWarning, match="swapped"):
        wanderers(domain, "distance(51, 11)")
    for header, message in (("lat,lon", "seem to be swapped"), ("X,Y", "look like degrees")):
        (tmp_path / "t.csv").write_text(f"{header},n\n11,51,5\n12,50.5,7\n")
        with pytest.raises(fs.InputError, match=message):
            wanderers(domain, fs.places(tmp_path / "t.csv", value="n", spread=10))


def test_a_land_cut_at_180_degrees_is_joined_without_a_sliver(tmp_path):
    east = shapely.Polygon([(180, -17), (180, -16.2), (180, -16), (179, -16), (179, -17)])
    west = shapely.Polygon([(-180, -17), (-179.5, -17), (-180, -16.5), (-180, -16.4)])
    domain = fs.outline(saved(tmp_path / "a.json", {"a": shapely.MultiPolygon([east, west])}), spacing=10, order=1)
    assert domain.volumes.min() > 1
    assert wall_length(domain) < 520


@pytest.mark.parametrize(
    ("name", "system"), [("a.shp", "EPSG:3857"), ("a.gpkg", "EPSG:4326"), ("a.json", "EPSG:32632")]
)
def test_other_formats_and_coordinate_systems_give_the_same_map(tmp_path, capfd, name, system):
    convert = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True).transform
    shapes = shapely.transform(shapely.segmentize(list(DISTRICTS.values()), 0.1), convert, interleaved=False)
    path = tmp_path / name
    if name == "a.json":
        saved(path, dict(zip(DISTRICTS, shapes, strict=True)), crs={"properties": {"name": system}})
    else:
        raw, names = pytest.importorskip("pyogrio.raw"), np.array(list(DISTRICTS), dtype=object)
        raw.write(path, shapely.to_wkb(shapes), [names], ["NAME_2"], geometry_type="Polygon", crs=system)
    assert measures(fs.outline(path, spacing=30, order=1)) == pytest.approx(AREAS, rel=1e-4)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(fs.InputError, match=name):
        fs.outline(path)
    assert capfd.readouterr() == ("", "")


def geotiff(path, values, west, north, size, crs="EPSG:4326", nodata=None):
    rasterio = pytest.importorskip("rasterio")
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, crs, transform, "float64", nodata) as file:
        file.write(values, 1)
    return path


@pytest.mark.parametrize("size", [0.5, 0.1, 0.005])
def test_a_raster_keeps_everyone_where_they_live(districts, tmp_path, size):
    values = np.ones((round(2 / size), round(3 / size)))
    values[: len(values) // 2, : len(values) // 2] = 7
    values[-1, -1] = -99
    source = fs.raster(geotiff(tmp_path / "a.tif", values, 10.01, 52, size, nodata=-99))  # a little off the east coast
    model = wanderers(fs.outline(districts, spacing=10), source, west="x < -20")
    (tmp_path / "a.tif").unlink()
    total = values.clip(0).sum()
    assert pickle.loads(cloudpickle.dumps(model))._start.total == pytest.approx(total, rel=1e-4)
    assert fs.solve(model, [0]).series["west"][0] == pytest.approx((8 + 2 * 0.206) / size**2 / total, rel=0.01)


def test_a_raster_is_cut_at_a_border_and_says_so(districts, tmp_path):
    domain = fs.outline(districts, spacing=10, order=1)
    path = geotiff(tmp_path / "a.tif", np.full((200, 200), 3.0), 4e5, 5.9e6, 2500, "EPSG:32632")
    for units, density in (("count", 3 / 2.5**2), ("density", 3)):
        with pytest.warns(fs.FemsirWarning, match="goes on outside"):
            total = wanderers(domain, fs.raster(path, units=units))._start.total
        assert total == pytest.approx(density * domain.measure, rel=5e-3)


def test_bad_rasters_are_refused(districts, tmp_path, capfd):
    domain, path, ones = fs.outline(districts, cells=8), tmp_path / "a.tif", np.ones((40, 40))
    for arguments, message in [
        ((-9999 * ones, 10, 52, 0.1), "nodata"),
        ((ones, 50, 13, 0.1), "outside the domain"),
        ((ones, 10, 52, 0.1, None), "no coordinate system"),
    ]:
        with pytest.raises(fs.InputError, match=rf"a\.tif.*{message}"):
            wanderers(domain, fs.raster(geotiff(path, *arguments)))
    whole = geotiff(path, ones, 10, 52, 0.1).read_bytes()
    for content in (whole[:20], whole[:5000], b"lon,lat\n"):
        path.write_bytes(content)
        with pytest.raises(fs.InputError, match="cannot be read as a GeoTIFF"):
            wanderers(domain, fs.raster(path))
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public outlines are not beside the checkout")
@pytest.mark.parametrize(("name", "area"), [("cote_divoire", 320_676), ("france", 547_838), ("fiji", 18_936)])
def test_real_countries_have_their_area_and_all_their_people(name, area):
    domain, table = fs.outline(PUBLIC / f"{name}.geojson", order=1), PUBLIC / f"{name}_towns.csv"
    assert domain.measure == pytest.approx(area, rel=1e-4)
    assert domain.links.data.min() > 0
    assert domain.volumes.min() > 1e-5
    people = sum(int(line.rpartition(",")[2]) for line in table.read_text(encoding="utf-8").splitlines()[1:])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = wanderers(domain, fs.places(table, value="population", spread=10))
    assert model._start.total == pytest.approx(people, rel=1e-4)
