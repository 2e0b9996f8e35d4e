"""Districts written for a GIS, read back by GDAL and by a strict JSON parser."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely

import femsir as fs
from tests.support import LINE
from tests.support.commands import femsir
from tests.support.maps import write_map

NAMES = ["Київ", "東京 <b>", 'Côte "Est"']


def shapes_from(west):
    """A district with a hole, the town that fills it, and one in two parts. They span five degrees."""
    town = shapely.box(west + 0.4, 10.4, west + 0.6, 10.6)
    islands = shapely.MultiPolygon([shapely.box(west + 1, 10, west + 2, 11), shapely.box(west + 4, 10, west + 5, 11)])
    return [shapely.box(west, 10, west + 1, 11) - town, town, islands]


def epidemic(folder, west=30, **keys):
    records = [{"name": name, "people": 10_000 * number} for number, name in enumerate(NAMES, 1)]
    source = write_map(folder / "map.geojson", list(zip(shapes_from(west), records, strict=True)))
    return fs.Model(
        fs.outline(source, cells=8, order=1, **keys),
        {"S": fs.Compartment(initial="people"), "I": fs.Compartment()},
        [fs.Seed("S", "I", people=50, where="region('Київ')"), fs.Infection("S", "I", rate="contacts")],
        parameters={"contacts": 0.5},
        fields={"people": fs.districts(property="people")},
        observe={"cases in {region}": {"incidence": "S -> I"}},
        run=fs.Run(until=4, every=2, population="people", begin="2020-02-28", engine="leap"),
    )


def features(path):
    return json.loads(path.read_text(encoding="utf-8"), parse_constant=pytest.fail)["features"]


def test_each_district_has_its_shape_its_name_and_its_numbers(tmp_path):
    model = epidemic(tmp_path)
    noise = fs.fluctuate(fs.solve(model))
    results = [noise, fs.simulate(model, runs=3, seed=1), fs.threshold(noise.limit, [0]), fs.sensitivity(model)]
    path = fs.write_geojson(tmp_path / "out.geojson", *results, time="2020-03-01")
    assert "Київ" in path.read_text(encoding="utf-8")
    meta, _, geometries, columns = pyogrio.raw.read(path)
    assert meta["crs"] == "EPSG:4326"
    assert columns[0].tolist() == NAMES
    written = shapely.from_wkb(geometries)
    assert shapely.is_valid(written).all()
    assert shapely.coverage_is_valid(written)
    assert all(part.exterior.is_ccw for part in shapely.get_parts(written))
    assert shapely.area(shapely.symmetric_difference(written, shapes_from(30))).max() < 1e-3

    seeded, spared, _ = (feature["properties"] for feature in features(path))
    logistic = 10_000 / (1 + 199 * np.exp(-0.5 * np.array([2, 4])))
    assert (seeded["date"], seeded["population"], seeded["I peak date"]) == ("2020-03-01", 10_000, "2020-03-03")
    assert [seeded["I"], seeded["I peak"]] == pytest.approx(logistic, rel=1e-4)
    assert seeded["cases in region total per 100,000"] == pytest.approx(10 * (logistic[0] - 50), rel=1e-4)
    assert seeded["cases in region std"] == pytest.approx(60_000 * noise.series["cases in Київ"][1])
    assert seeded["d(I)/d(infection[0].rate)"] == pytest.approx(4 * logistic[1] * (1 - logistic[1] / 1e4), rel=1e-2)
    assert (seeded["share of runs that reach it"], spared["share of runs that reach it"]) == (1, 0)
    assert spared["median arrival time"] is spared["median arrival date"] is spared["I peak time"] is None

    fs.write_results(tmp_path / "stored", *results)
    assert femsir("export", tmp_path / "stored", "--time", "2020-03-01") == 0
    assert features(tmp_path / "stored.geojson") == features(path)
    assert femsir("export", tmp_path / "stored") == 2


def test_a_district_is_cut_at_the_180th_meridian(tmp_path):
    path = fs.write_geojson(tmp_path / "out.geojson", fs.solve(epidemic(tmp_path, west=178.5), [0]))
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features(path)]
    assert np.abs(shapely.get_coordinates(shapes)[:, 0]).max() == 180
    assert len(shapes[2].geoms) == 3
    assert shapely.area(shapes) == pytest.approx(shapely.area(shapes_from(0)), rel=1e-2)


def test_what_is_no_map_is_refused_or_warned_of(tmp_path):
    with pytest.warns(fs.FemsirWarning, match="no longitude and latitude"):
        fs.write_geojson(tmp_path / "flat.geojson", fs.solve(epidemic(tmp_path, coordinates="planar"), [0]))
    ring = fs.solve(fs.sir(fs.torus(LINE, 2), infection_rate=1, recovery_rate=1, infected=1), [0])
    with pytest.raises(fs.InputError, match="not on a map"):
        fs.write_geojson(tmp_path / "ring.geojson", ring)
    with pytest.raises(fs.InputError, match=r"ends in \.geojson"):
        fs.write_geojson(tmp_path / "ring.shp", ring)
