"""Outlines: their formats, names and properties, and the commands that show and save them."""

import gzip
import json
import pickle
import warnings
import zipfile

import cloudpickle
import meshio
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

import femsir as fs
from femsir.cli import main
from femsir.io.text import recorded_files
from tests.support import ROOT, SQUARE, wanderers, z_scores
from tests.support.maps import (
    AREAS,
    DISTRICTS,
    measures,
    people,
    populated,
    write_map,
    write_named,
    write_row,
)

PUBLIC = ROOT.parent / "shared" / "geography"


@pytest.fixture
def districts(tmp_path):
    return write_named(tmp_path / "districts.geojson", DISTRICTS)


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
    path = write_named(tmp_path / "a.json", {"Japan": shapely.box(33, 135, 36, 140)})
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


@pytest.mark.parametrize(
    ("name", "system"), [("a.shp", "EPSG:3857"), ("a.gpkg", "EPSG:4326"), ("a.json", "EPSG:32632")]
)
def test_other_formats_and_coordinate_systems_give_the_same_map(tmp_path, capfd, name, system):
    convert = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True).transform
    shapes = shapely.transform(shapely.segmentize(list(DISTRICTS.values()), 0.1), convert, interleaved=False)
    path = tmp_path / name
    if name == "a.json":
        write_named(path, dict(zip(DISTRICTS, shapes, strict=True)), system)
    else:
        names = np.array(list(DISTRICTS), dtype=object)
        pyogrio.raw.write(path, shapely.to_wkb(shapes), [names], ["NAME_2"], geometry_type="Polygon", crs=system)
    assert measures(fs.outline(path, spacing=30, order=1)) == pytest.approx(AREAS, rel=1e-4)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(fs.InputError, match=name):
        fs.outline(path)
    assert capfd.readouterr() == ("", "")


def write_through_gdal(path, names, **options):
    """Squares in a row, with 100, 200, ... people."""
    shapes = shapely.to_wkb([shapely.box(30 + k, 0, 31 + k, 1) for k in range(len(names))])
    columns = [np.array(names, dtype=object), 100 * np.arange(1, len(names) + 1)]
    pyogrio.raw.write(
        path, shapes, columns, ["name", "population"], geometry_type="Polygon", crs="EPSG:4326", **options
    )
    return path


def head_counts(path, **options):
    return people(populated(fs.outline(path, cells=4, order=1, **options), "population / feature_area"))


TWO = pytest.approx({"Kpélé": 100, "पुणे": 200})


@pytest.mark.parametrize(("name", "driver"), [("d.kml", "KML"), ("d.fgb", None), ("d.gml", None), ("d.geojsonl", None)])
def test_whatever_gdal_writes_is_read(tmp_path, name, driver):
    assert head_counts(write_through_gdal(tmp_path / name, ["Kpélé", "पुणे"], driver=driver)) == TWO


def test_topojson_is_read(tmp_path):
    arcs = [[[31, 0], [31, 1]], [[31, 1], [30, 1], [30, 0], [31, 0]], [[31, 0], [32, 0], [32, 1], [31, 1]]]
    geometries = [
        {"type": "Polygon", "arcs": [[0, 1]], "properties": {"name": "Kpélé", "population": 100}},
        {"type": "Polygon", "arcs": [[2, -1]], "properties": {"name": "पुणे", "population": 200}},
    ]
    objects = {"districts": {"type": "GeometryCollection", "geometries": geometries}}
    (tmp_path / "d.json").write_text(json.dumps({"type": "Topology", "arcs": arcs, "objects": objects}))
    assert head_counts(tmp_path / "d.json") == TWO


def test_downloads_open_as_they_are(tmp_path):
    folder = tmp_path / "plain"
    folder.mkdir()
    write_through_gdal(folder / "adm2.shp", ["Kpélé", "पुणे"])
    folder = folder.rename(tmp_path / "new! #1; [50%]")
    assert head_counts(folder / "adm2.shp") == TWO
    with zipfile.ZipFile(folder / "all (1).zip", "w") as archive:
        for file in folder.glob("adm2.*"):
            archive.write(file, f"districts/shp/{file.name}")
            archive.writestr(f"__MACOSX/districts/shp/._{file.name}", "")
        archive.writestr("districts/metadata.json", "{}")
    assert head_counts(folder / "all (1).zip") == TWO
    with zipfile.ZipFile(folder / "all (1).zip", "a") as archive:
        archive.writestr("districts/shp/adm1.shp", "")
    with pytest.raises(fs.InputError, match=r"adm2, adm1\. Choose one, with the key layer"):
        head_counts(folder / "all (1).zip")
    assert head_counts(folder / "all (1).zip", layer="adm2") == TWO

    plain = write_row(tmp_path / "d.geojson", name=["Kpélé", "पुणे"], population=[100, 200])
    (tmp_path / "d.geojson.gz").write_bytes(gzip.compress(plain.read_bytes()))
    assert head_counts(tmp_path / "d.geojson.gz") == TWO


def test_a_shapefiles_names_keep_their_encoding_and_its_sidecars_are_recorded(tmp_path):
    path = write_through_gdal(tmp_path / "m.shp", ["Kpélé", "पुणे"])
    with recorded_files() as files:
        head_counts(path)
    assert sorted(file.name for file in files) == ["m.cpg", "m.dbf", "m.prj", "m.shp", "m.shx"]
    (tmp_path / "m.cpg").unlink()
    assert head_counts(path) == TWO
    assert list(head_counts(write_through_gdal(path, ["Тверь", "Омск"], encoding="cp1251"))) == ["Тверь", "Омск"]
    (tmp_path / "m.cpg").unlink()
    with pytest.warns(fs.FemsirWarning, match="not UTF-8"):
        head_counts(path)


def test_the_main_name_is_chosen_and_namesakes_stay_apart(tmp_path):
    path = write_row(
        tmp_path / "a.json",
        GID_2=["X.1.1", "X.1.2", "X.2.1", "X.2.2"],
        NAME_1=["North", "North", "South", "South"],
        NAME_2=["Central", "Birch", "Central", "เชียงใหม่"],
        VARNAME_2=["NA", "Birk|Byrch", "Centre", "Chiang Mai"],
        population=[100, 200, 300, 400],
    )
    expected = {"Central (North)": 100, "Birch": 200, "Central (South)": 300, "เชียงใหม่": 400}
    assert head_counts(path) == pytest.approx(expected)
    assert head_counts(path, names="NAME_2") == pytest.approx(expected)
    assert head_counts(path, names="NAME_1") == pytest.approx({"North": 300, "South": 700})


@pytest.mark.parametrize(("second", "total", "message"), [(100, 100, "counts once"), (50, 150, r"'A' \(150\).*add up")])
def test_a_district_in_several_features_is_one(tmp_path, second, total, message):
    path = write_row(tmp_path / "a.json", FID=[1, 2, 3], name=["A", "B", "A"], population=[100, 200, second])
    with pytest.warns(fs.FemsirWarning, match=message):
        assert head_counts(path) == pytest.approx({"A": total, "B": 200})


@pytest.mark.parametrize("shape", [None, shapely.Polygon(), shapely.Point(30, 0), shapely.box(30, 0, 30, 1)])
def test_a_district_with_no_polygon_is_named_with_its_people(tmp_path, shape):
    features = [
        (shapely.box(30, 0, 31, 1), {"name": "A", "population": 100}),
        (shape, {"name": "D", "population": 400}),
    ]
    with pytest.warns(fs.FemsirWarning, match=r"no polygon for 'D' \(population 400\)"):
        assert head_counts(write_map(tmp_path / "a.json", features)) == pytest.approx({"A": 100})


def test_a_polygon_with_an_empty_ring_is_skipped(tmp_path):
    path = write_row(tmp_path / "a.json", name=["a", "gone"])
    document = json.loads(path.read_text())
    document["features"][1]["geometry"]["coordinates"] = [[]]
    path.write_text(json.dumps(document))
    with pytest.warns(fs.FemsirWarning, match="no polygon for 'gone'"):
        assert list(fs.outline(path, cells=4).regions) == ["a"]


def test_overlapping_districts_keep_their_people(tmp_path):
    def write(**shapes):
        records = [
            (shapely.box(*bounds), {"name": name, "population": count}) for name, (bounds, count) in shapes.items()
        ]
        return write_map(tmp_path / "a.json", records)

    with pytest.warns(fs.FemsirWarning, match=r"100% of 'City' \(population 600\) is in 'Province'"):
        counts = head_counts(write(Province=((30, 0, 32, 2), 400), City=((30.5, 0.5, 31.5, 1.5), 600)))
    assert counts == pytest.approx({"Province": 400, "City": 600})
    with pytest.warns(fs.FemsirWarning, match="'A' also holds 300 of 'B'"):
        counts = head_counts(write(A=((0, 0, 4, 4), 400), B=((3, 0, 5, 2), 600)), coordinates="planar")
    assert counts == pytest.approx({"A": 700, "B": 600})
    with pytest.warns(fs.FemsirWarning, match=r"cover 'All' \(population 1,000\)|'All' also holds"):
        counts = head_counts(write(All=((30, 0, 32, 1), 1000), A=((30, 0, 31, 1), 400), B=((31, 0, 32, 1), 600)))
    assert counts == pytest.approx({"All": 1000, "A": 400, "B": 600})


def test_numbers_may_be_text_and_codes_stay_codes(tmp_path):
    path = write_row(tmp_path / "a.json", name=["A", "B"], key=["08111", "09"], population=["100", "1,200"])
    assert head_counts(path) == pytest.approx({"A": 100, "B": 1200})
    assert list(fs.outline(path, cells=4, names="key").regions) == ["08111", "09"]
    write_row(path, name=["A", "C"], population=[100, "NA"])
    with pytest.warns(fs.FemsirWarning, match=r"no number for 'C' \(NA\)"):
        domain = fs.outline(path, cells=4)
    for initial in ("population / feature_area", fs.districts(property="population")):
        with pytest.raises(fs.InputError, match="'C'"):
            populated(domain, initial)


def test_inspect_gives_the_people_and_the_pieces(tmp_path, capsys):
    path = write_named(tmp_path / "a.json", DISTRICTS | {"isle": shapely.box(14, 50, 14.5, 50.5)})
    assert main(["inspect", str(path), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["pieces"] == 2
    assert facts["head_counts"]["people"] == {
        "total": 10,
        "largest": {"region": "isle", "people": 4},
        "smallest": {"region": "Vallée d'Or", "people": 1},
    }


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
    assert model.compiled.start.total == pytest.approx(people, rel=1e-4)
