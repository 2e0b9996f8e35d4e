"""Rasters: each district gets its own pixels, and whoever is moved or left out is counted."""

import pickle
import tracemalloc
import zipfile

import cloudpickle
import numpy as np
import pytest
import shapely

import femsir as fs
from femsir.io.text import recorded_files
from femsir.space.data.census import census
from tests.support import SQUARE, wanderers
from tests.support.maps import DISTRICTS, people, populated, voronoi_tiles, write_named, write_raster, write_row


@pytest.fixture
def districts(tmp_path):
    return write_named(tmp_path / "districts.geojson", DISTRICTS)


@pytest.mark.parametrize("size", [0.5, 0.1, 0.005])
def test_a_raster_keeps_everyone_where_they_live(districts, tmp_path, size):
    values = np.ones((round(2 / size), round(3 / size)))
    values[: len(values) // 2, : len(values) // 2] = 7
    values[-1, -1] = -99
    source = fs.raster(
        write_raster(tmp_path / "a.tif", values, 10.01, 52, size, nodata=-99)
    )  # a little off the east coast
    model = wanderers(fs.outline(districts, spacing=10), source, west="x < -20")
    (tmp_path / "a.tif").unlink()
    total = values.clip(0).sum()
    assert pickle.loads(cloudpickle.dumps(model)).compiled.start.total == pytest.approx(total, rel=1e-4)
    assert fs.solve(model, [0]).series["west"][0] == pytest.approx((8 + 2 * 0.206) / size**2 / total, rel=0.01)


def test_a_raster_is_cut_at_a_border_and_says_so(districts, tmp_path):
    domain = fs.outline(districts, spacing=10, order=1)
    path = write_raster(tmp_path / "a.tif", np.full((200, 200), 3.0), 4e5, 5.9e6, 2500, "EPSG:32632")
    for units, density in (("count", 3 / 2.5**2), ("density", 3)):
        with pytest.warns(fs.FemsirWarning, match="goes on outside"):
            total = wanderers(domain, fs.raster(path, units=units)).compiled.start.total
        assert total == pytest.approx(density * domain.measure, rel=5e-3)


def test_bad_rasters_are_refused(districts, tmp_path, capfd):
    domain, path, ones = fs.outline(districts, cells=8), tmp_path / "a.tif", np.ones((40, 40))
    for arguments, message in [
        ((-9999 * ones, 10, 52, 0.1), "nodata"),
        ((ones, 50, 13, 0.1), "outside the domain"),
        ((ones, 10, 52, 0.1, None), "no coordinate system"),
    ]:
        with pytest.raises(fs.InputError, match=rf"a\.tif.*{message}"):
            wanderers(domain, fs.raster(write_raster(path, *arguments)))
    whole = write_raster(path, ones, 10, 52, 0.1).read_bytes()
    for content in (whole[:20], whole[:5000], b"lon,lat\n"):
        path.write_bytes(content)
        with pytest.raises(fs.InputError, match="cannot be read as a GeoTIFF"):
            wanderers(domain, fs.raster(path))
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def pair(tmp_path):
    return fs.outline(write_row(tmp_path / "pair.json", name=["A", "B"]), cells=12, order=1)


@pytest.mark.filterwarnings("ignore:.*goes on outside")
@pytest.mark.parametrize("order", [1, 2])
def test_each_district_has_the_sum_of_its_pixels(tmp_path, order):
    rng = np.random.default_rng(2)
    city = shapely.Point(31, 0.5).buffer(0.04)
    tiles = [city, *voronoi_tiles(rng, 9, shapely.box(30, 0, 32, 1)) - city]
    shapes = {f"d{k}": tile for k, tile in enumerate(tiles)}
    x, y = np.meshgrid(29.8 + 0.007 * (np.arange(340) + 0.5), 1.2 - 0.007 * (np.arange(200) + 0.5))
    values = rng.lognormal(0, 2, x.shape) * np.where(shapely.contains_xy(city, x, y), 1000, 1)
    source = fs.raster(write_raster(tmp_path / "a.tif", values, 29.8, 1.2, 0.007))
    domain = fs.outline(write_named(tmp_path / "a.json", shapes), cells=10, order=order)
    sums = {name: values[shapely.contains_xy(shape, x, y)].sum() for name, shape in shapes.items()}
    assert people(populated(domain, source)) == pytest.approx(sums, rel=2e-3)


def test_nobody_is_moved_in_from_a_foreign_salient_or_from_the_rim_of_a_raster(tmp_path):
    land = shapely.box(30, 0, 32, 1) - shapely.box(31.5, 0.5, 32, 1) - shapely.box(30.5, 0.3, 30.55, 1)
    domain = fs.outline(write_named(tmp_path / "a.json", {"land": land}), cells=12, order=1)
    source = fs.raster(write_raster(tmp_path / "a.tif", np.ones((102, 202)), 29.99, 1.01, 0.01))
    assert (source.total(domain), source.moved_in(domain)) == (17_150, 0)


def test_a_coast_is_moved_in_while_a_land_border_is_cut(pair, tmp_path):
    values = np.zeros((140, 240))
    values[20:120, :220] = 1  # the land goes on to the west
    values[60:70, 220] = 5
    source = fs.raster(write_raster(tmp_path / "a.tif", values, 29.8, 1.2, 0.01))
    assert (source.total(pair), source.moved_in(pair)) == (20_050, 50)


def test_a_town_keeps_its_place_its_spread_and_its_people_at_a_wall(tmp_path):
    values = np.zeros((100, 100))
    values[60, 40] = values[99, 80] = 500
    source = fs.raster(write_raster(tmp_path / "a.tif", values, 0, 1, 0.01, None), spread=0.05)
    weights = {"near": "y > 0.2", "x": "(y > 0.2) * x", "variance": "(y > 0.2) * (x - 0.405)**2"}
    series = fs.solve(wanderers(fs.box(SQUARE, 40), source, **weights), [0]).series
    assert (series["near"][0], series["x"][0]) == pytest.approx((0.5, 0.5 * 0.405), rel=5e-3)
    assert series["variance"][0] == pytest.approx(0.5 * 0.05**2, rel=0.03)


def test_people_beyond_the_border_are_counted_whether_moved_in_or_left_out(pair, tmp_path):
    values = np.pad(np.full((20, 40), 10.0), 20)
    values[29:31, 60] = 4000
    source = fs.raster(write_raster(tmp_path / "town.tif", values, 29, 2, 0.05))
    with pytest.warns(fs.FemsirWarning, match=r"8,000 into 'B' \(which had 4,000\)"):
        populated(pair, source)
    assert census(pair, {"people": source})["people"]["moved_in"] == pytest.approx(8000)
    margin = fs.raster(write_raster(tmp_path / "margin.tif", np.full((108, 208), 10.0), 29.96, 1.04, 0.01))
    with pytest.warns(fs.FemsirWarning, match="200,000 are inside, and 24,640 further"):
        assert people(populated(pair, margin)) == pytest.approx({"A": 1e5, "B": 1e5})


@pytest.mark.parametrize(("side", "offset"), [(5000, 0), (4500, 300), (200, 900)])
def test_pixels_are_divided_for_a_town_that_has_few(tmp_path, side, offset):
    town = shapely.box(5e5 + offset, 6e5 + offset, 5e5 + offset + side, 6e5 + offset + side)
    domain = fs.outline(write_named(tmp_path / "a.json", {"town": town}, "EPSG:32630"), cells=8, order=1)
    path = write_raster(tmp_path / "a.tif", np.full((45, 45), 100.0), 4.8e5, 6.25e5, 1000, "EPSG:32630")
    with pytest.warns(fs.FemsirWarning, match="goes on outside"):
        assert people(populated(domain, fs.raster(path)))["town"] == pytest.approx(100 * (side / 1000) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    ("system", "west", "south", "side"), [("EPSG:2041", 386e3, 591e3, 2000), ("EPSG:4807", 0, 54, 0.03)]
)
def test_a_raster_and_an_outline_on_another_datum_stay_together(tmp_path, system, west, south, side):
    ward = write_named(tmp_path / "a.json", {"ward": shapely.box(west, south, west + side, south + side)}, system)
    domain = fs.outline(ward, cells=20, order=1)
    path = write_raster(tmp_path / "a.tif", np.full((21, 21), 10.0), west, south + side, side / 21, system)
    density = fs.raster(path).density(domain)(domain.nodes)
    assert density == pytest.approx(4410 / domain.measure, rel=0.01)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_world_raster_serves_a_land_across_its_edge(tmp_path, west):
    shapes = {"west": shapely.box(west - 10, -10, west, 0), "east": shapely.box(west, -10, west + 10, 0)}
    domain = fs.outline(write_named(tmp_path / "a.json", shapes), cells=8, order=1)
    values = np.where(np.arange(360) < 180, 1.0, 3.0) * np.ones((180, 1))
    with pytest.warns(fs.FemsirWarning, match="400 are inside, and 129,200 further"):
        counts = people(populated(domain, fs.raster(write_raster(tmp_path / "a.tif", values, west, 90, 1))))
    assert counts == pytest.approx({"west": 300, "east": 100})


def test_an_undeclared_code_for_no_data_is_named_and_can_be_given(pair, tmp_path):
    values = np.repeat(np.array([[10, 30]], "uint16"), 20, axis=1).repeat(20, axis=0)
    values[5, 5:9] = 65535
    path = write_raster(tmp_path / "a.tif", values, 30, 1, 0.05)
    with pytest.warns(fs.FemsirWarning, match="4 pixels hold 65535.*262,140 people.*nodata = 65535"):
        populated(pair, fs.raster(path))
    assert people(populated(pair, fs.raster(path, nodata=65535))) == pytest.approx({"A": 3960, "B": 12000})


def test_a_district_that_the_raster_misses_is_named(pair, tmp_path):
    with pytest.warns(fs.FemsirWarning, match="no data for 50% of 'B'"):
        counts = people(populated(pair, fs.raster(write_raster(tmp_path / "a.tif", np.ones((20, 30)), 30, 1, 0.05))))
    assert counts == pytest.approx({"A": 400, "B": 200})


def test_an_ascii_grid_is_read_under_any_name_and_its_sidecar_recorded(pair, tmp_path):
    (tmp_path / "plain").mkdir()
    write_raster(tmp_path / "plain" / "pop.asc", np.ones((20, 40), "float32"), 30, 1, 0.05, driver="AAIGrid")
    with zipfile.ZipFile(tmp_path / "pop.zip", "w") as archive:
        for file in (tmp_path / "plain").iterdir():
            archive.write(file, f"grid/{file.name}")
    assert fs.raster(tmp_path / "pop.zip").total(pair) == 800
    for name in ("plain", "new! #1"):
        folder = (tmp_path / "plain").rename(tmp_path / name)
        with recorded_files() as files:
            source = fs.raster(folder / "pop.asc")
        assert {folder / "pop.asc", folder / "pop.prj"} <= set(files)
        assert source.total(pair) == 800


@pytest.mark.filterwarnings("ignore:.*goes on outside")
def test_a_large_raster_is_never_held_whole(pair, tmp_path):
    path = write_raster(tmp_path / "a.tif", np.ones((3000, 3000), "uint8"), 10, 20, 0.01)
    fs.raster(path).total(pair)  # loads what is loaded once
    tracemalloc.start()
    total = fs.raster(path).total(pair)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert total == 20_000
    assert peak < 3000**2 * 8 / 2
