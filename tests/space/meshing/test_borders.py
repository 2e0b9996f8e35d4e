"""Borders that nearly match, and the meshes that follow them."""

import warnings

import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import femsir as fs
from femsir.space.domains.quality import describe
from tests.support.maps import (
    AREAS,
    DISTRICTS,
    measures,
    people,
    populated,
    reprojected,
    square_kilometres,
    voronoi_tiles,
    wall_length,
    write_map,
    write_named,
)


@pytest.fixture
def districts(tmp_path):
    return write_named(tmp_path / "districts.geojson", DISTRICTS)


def test_features_are_regions_with_no_wall_between_them(districts, tmp_path):
    domain = fs.outline(districts, spacing=20, order=1)
    whole = fs.outline(write_named(tmp_path / "whole.json", {"all": shapely.box(10, 50, 13, 52)}), spacing=20, order=1)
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
    path = write_named(tmp_path_factory.getbasetemp() / "tiles.json", {f"t{k}": tile for k, tile in enumerate(shaken)})
    domain = fs.outline(path, spacing=0.1, order=1, coordinates="planar")
    assert list(measures(domain).values()) == pytest.approx(shapely.area(tiles), abs=1e-4)
    assert wall_length(domain) == pytest.approx(4, abs=1e-3)
    assert domain.links.data.min() > 0


def test_features_may_overlap_or_be_islands(tmp_path):
    land = shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 2, 2)
    shapes = {"land": land, "city": shapely.box(3, 3, 5, 5), "isle": shapely.box(1.2, 1.2, 1.7, 1.7)}
    domain = fs.outline(write_named(tmp_path / "a.json", shapes), spacing=0.5, coordinates="planar")
    assert measures(domain) == pytest.approx({"land": 15, "city": 4, "isle": 0.25})
    assert domain.measure == pytest.approx(18.25)
    assert list(fs.outline(tmp_path / "a.json", cells=4, names="people").regions) == ["1", "2", "3"]


def test_simplifying_keeps_neighbours_together(tmp_path):
    wiggle = np.stack([1 + 1e-3 * np.sin(np.arange(500)), np.linspace(0, 1, 500)], axis=1)
    shapes = {"a": shapely.Polygon([*wiggle, (0, 1), (0, 0)]), "b": shapely.Polygon([*wiggle, (2, 1), (2, 0)])}
    domain = fs.outline(
        write_named(tmp_path / "a.json", shapes), spacing=0.2, order=1, coordinates="planar", simplify=0.05
    )
    assert (len(domain.nodes) < 120, wall_length(domain)) == (True, pytest.approx(6))


def test_a_land_cut_at_180_degrees_is_joined_without_a_sliver(tmp_path):
    east = shapely.Polygon([(180, -17), (180, -16.2), (180, -16), (179, -16), (179, -17)])
    west = shapely.Polygon([(-180, -17), (-179.5, -17), (-180, -16.5), (-180, -16.4)])
    domain = fs.outline(
        write_named(tmp_path / "a.json", {"a": shapely.MultiPolygon([east, west])}), spacing=10, order=1
    )
    assert domain.volumes.min() > 1
    assert wall_length(domain) < 520


@settings(max_examples=25, phases=[Phase.generate])  # shrinking a seed tells nothing
@given(
    seed=st.integers(0, 10**6),
    noise=st.sampled_from([0, 1e-13, 1e-9, 1e-6, 1e-4]),
    system=st.sampled_from([None, "EPSG:3035", "EPSG:32632", "EPSG:4807", "EPSG:2062"]),
)
def test_shaken_split_reprojected_and_reordered_maps_keep_their_people(tmp_path_factory, seed, noise, system):
    rng = np.random.default_rng(seed)
    tiles = voronoi_tiles(rng, rng.integers(3, 20), shapely.box(2, 41, 4, 42.5))
    counts = {f"d{k}": float(count) for k, count in enumerate(rng.integers(0, 10**6, len(tiles)))}
    features = []
    for tile, (name, count) in zip(tiles, counts.items(), strict=True):
        halves = tile & shapely.box([0, tile.centroid.x], 0, [tile.centroid.x, 9], 90)
        for part in halves if rng.random() < 0.3 else [tile]:
            ring = shapely.get_coordinates(part.segmentize(rng.uniform(0.05, 0.2)))[:-1]
            ring = np.roll(ring, rng.integers(len(ring)), axis=0)[:: rng.choice([-1, 1])]
            shaken = shapely.Polygon(ring + rng.uniform(-noise, noise, ring.shape))
            features.append((reprojected(shaken, system or "EPSG:4326"), {"name": name, "population": count}))
    path = tmp_path_factory.getbasetemp() / "shaken.json"
    write_map(path, [features[k] for k in rng.permutation(len(features))], system)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*repeats one head count")
        domain = fs.outline(path, cells=16, order=1)

    assert people(populated(domain, fs.districts(property="population"))) == pytest.approx(counts, rel=1e-9)
    areas = dict(zip(counts, map(square_kilometres, tiles), strict=True))
    assert measures(domain) == pytest.approx(areas, abs=2e-4 * domain.measure)
    facts = describe(domain)
    assert (facts["pieces"], facts["quality"]["negative_edge_weights"]) == (1, 0)
    assert wall_length(domain) == pytest.approx(666, rel=0.01)
    assert facts["quality"]["smallest_cell"] > 1e-10 * domain.measure
    assert facts["quality"]["smallest_angle"] > 0.5


def test_copies_of_a_corner_that_differ_by_round_off_are_one(tmp_path):
    def made(corner):
        alder = shapely.Polygon([(10.898, 45.391), (10.791, 45.31), (10.483, 45.295), corner, (10.541, 45.518)])
        tips = ([(10.449, 45.809), (10.541, 45.518)], [(10.538, 45.457), (10.198, 45.52)])
        birch = shapely.MultiPolygon([shapely.Polygon([(10.506, 45.506), *others]) for others in tips])
        with pytest.warns(fs.FemsirWarning, match="6% of 'Birch' .people 2. is in 'Alder'"):
            return fs.outline(write_named(tmp_path / "a.json", {"Alder": alder, "Birch": birch}), cells=16)

    domain = made((10.505999999999851, 45.50599999999987))
    assert measures(domain) == pytest.approx(measures(made((10.506, 45.506))), rel=1e-9)
    assert people(populated(domain, "people / feature_area")) == pytest.approx({"Alder": 1, "Birch": 2})


def test_sides_are_straight_in_the_files_own_coordinates(tmp_path):
    shapes = {"south": shapely.box(450e3, 5480e3, 490e3, 5500e3), "north": shapely.box(460e3, 5500e3, 480e3, 5520e3)}
    junctions = fs.outline(write_named(tmp_path / "a.json", shapes, "EPSG:32632"), cells=8, order=1)
    assert wall_length(junctions) == pytest.approx(160, rel=1e-3)
    triangle = shapely.Polygon([(4e6, 2.5e6), (5e6, 2.5e6), (4.5e6, 3e6)])
    equal_area = write_named(tmp_path / "b.json", {"t": triangle}, "EPSG:3035")
    assert fs.outline(equal_area, cells=8).measure == pytest.approx(250_000, rel=1e-5)


def test_a_narrow_gap_is_closed_and_a_wider_one_is_named(tmp_path):
    def pieces(gap, **options):
        path = write_named(tmp_path / "a.json", {"A": shapely.box(30, 0, 31, 1), "B": shapely.box(31 + gap, 0, 32, 1)})
        return describe(fs.outline(path, cells=8, order=1, **options))["pieces"]

    assert pieces(0.001) == 1
    with pytest.warns(fs.FemsirWarning, match="0.56 km wide between 'A' and 'B'.*simplify = 0.61"):
        assert pieces(0.005) == 2
    assert pieces(0.005, simplify=0.61) == 1
    assert pieces(0.05) == 2


def test_a_tiny_district_survives_on_a_large_map(tmp_path):
    town = shapely.Point(10, 45).buffer(0.002)
    shapes = {"town": town, "land": shapely.box(0, 40, 20, 50) - town}
    domain = fs.outline(write_named(tmp_path / "a.json", shapes), cells=8, order=1)
    assert measures(domain)["town"] == pytest.approx(square_kilometres(town), rel=0.01)


@pytest.mark.parametrize(
    "ring", [[(-180, -80), (180, -80), (180, -90), (-180, -90)], [(0, -80), (120, -80), (-120, -80)]]
)
def test_a_land_may_surround_a_pole(tmp_path, ring):
    domain = fs.outline(write_named(tmp_path / "a.json", {"cap": shapely.Polygon(ring)}), cells=16, order=1)
    parallel = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(np.arange(0, 360, 0.1), np.full(3600, -80))
    assert (domain.measure, wall_length(domain)) == pytest.approx((abs(parallel[0]) / 1e6, parallel[1] / 1e3), rel=5e-3)


def test_no_obtuse_angle_faces_a_border(tmp_path):
    tiles = voronoi_tiles(np.random.default_rng(3), 30, shapely.box(0, 0, 1, 1))
    path = write_named(tmp_path / "a.json", {f"t{k}": tile for k, tile in enumerate(tiles)})
    domain = fs.outline(path, cells=6, order=1, coordinates="planar")
    district = domain.cell_data["people"]
    for corner in range(3):
        apex, start, end = domain.vertices[np.roll(domain.cells, -corner, axis=1)].transpose(1, 0, 2)
        faces_border = district != district[domain.neighbours[:, corner]]
        assert ((start - apex) * (end - apex)).sum(axis=1)[faces_border].min() > -1e-12
