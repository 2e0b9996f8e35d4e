"""Maps by region, and the names on maps."""

import base64
import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure

import femsir as fs
from femsir.plotting.mapping.canvas import canvas_of
from femsir.plotting.mapping.place_names import PlaceNames
from femsir.plotting.mapping.regions import large_maps
from femsir.plotting.rendering import rendered
from femsir.plotting.views import Views
from femsir.results.model_info import info_of
from tests.support.maps import write_map, write_row

NAMES = ["<b>West</b> & $x$", "東京", "Empty"]


@pytest.fixture(scope="module")
def limit(tmp_path_factory):
    """Of 2,000 and 8,000 people, 100 and 800 are ill at first, and recover at the rate 1."""
    source = tmp_path_factory.mktemp("row") / "map.geojson"
    write_row(source, name=NAMES, well=[1900, 7200, 0], ill=[100, 800, 0])
    model = fs.Model(
        fs.outline(source, cells=3, order=1),
        {"I": fs.Compartment(initial="ill"), "R": fs.Compartment(initial="well")},
        [fs.Progression("I", "R", rate=1)],
        fields={"well": fs.districts(property="well"), "ill": fs.districts(property="ill")},
        observe={"cured in {region}": {"incidence": "I -> R"}},
        run=fs.Run(population=10_000),
    )
    return fs.solve(model, [0, 1, 2])


def names_drawn(model, size):
    figure = Figure((size, size))
    axes = figure.add_subplot()
    canvas_of(model.domain).frame(axes)
    canvas_of(model.domain).add_names(axes, info_of(model), is_large=True)
    rendered(figure, "png")
    (names,) = figure.findobj(PlaceNames)
    return names.drawn


def test_each_region_is_coloured_by_its_cases_per_100_000_of_its_own_people(limit):
    total, peak, when = (each.values for each in large_maps(Views.of([limit])))
    assert total == pytest.approx((1 - np.exp(-2)) * np.array([5000, 10_000, np.nan]), rel=1e-4, nan_ok=True)
    assert peak == pytest.approx([5000, 10_000, np.nan], nan_ok=True)
    assert when == pytest.approx([0, 0, np.nan], nan_ok=True)
    middle_row = fs.plot(limit, by_region=True).subfigs[0].axes[1].images[0].get_array()[200]
    assert middle_row[[60, 200]].tolist() == pytest.approx([5000 / np.e, 10_000 / np.e], rel=1e-4)
    assert middle_row.mask[340]


def test_one_map_is_drawn_on_the_user_s_axes_and_scale(limit):
    left, right = Figure().subplots(1, 2)
    fs.plot_map(limit, "cured in {region}", axes=left, highest=20_000)
    fs.plot_map(limit, time=1, by_region=False, axes=right)
    assert left.images[0].get_clim() == (0, 20_000)
    assert left.images[0].get_array()[200, 200] == pytest.approx(10_000 * (1 - np.exp(-2)), rel=1e-4)
    square_degree = limit.model.domain.measure / 3
    assert right.images[0].get_array()[200, 200] == pytest.approx(800 / np.e / square_degree, rel=1e-3)


def test_a_constant_is_drawn_from_zero_and_an_incidence_from_its_first_period():
    compartments = {"V": fs.Compartment(initial=0.33337), "I": fs.Compartment(initial=1), "R": fs.Compartment()}
    model = fs.Model(
        fs.box([(0, 1)], 2), compartments, [fs.Progression("I", "R", rate=1)], observe={"new": {"incidence": "I -> R"}}
    )
    runs = fs.simulate(model, range(4), population=100, seed=1, start="fixed-counts", engine="mesh")
    constant, _, _, incidence = fs.plot(fs.solve(model, range(4)), runs).subfigs[1].axes
    assert constant.get_ylim()[0] == 0
    assert all(np.isnan(line.get_ydata()).tolist() == [True, False, False, False] for line in incidence.lines)
    assert (incidence.get_xlim(), incidence.get_ylabel()) == ((0, 3), "people in a time of 1")


def test_a_report_s_maps_have_names_in_any_script_and_a_scale_bar(limit, tmp_path):
    page = fs.write_report(tmp_path, limit).read_text(encoding="utf-8")
    drawing = re.search(r'Total of cured</figcaption><img src="data:image/svg\+xml;base64,([^"]+)', page)[1]
    assert {*NAMES, "50 km", "per 100,000"} <= set(ElementTree.fromstring(base64.b64decode(drawing)).itertext())
    assert "<b>" not in page
    assert ">nan" not in page
    assert [text.get_text() for text in names_drawn(limit.model, 8)] == [NAMES[0], NAMES[2]]  # and no row of boxes


def test_of_many_regions_the_largest_are_named_and_no_names_overlap(tmp_path):
    corners = enumerate(itertools.product(range(5), repeat=2))
    squares = [(shapely.box(x, y, x + 1, y + 1), {"name": f"District {k}", "pop": 1 + k}) for k, (x, y) in corners]
    domain = fs.outline(write_map(tmp_path / "map.geojson", squares), cells=5, order=1)
    model = fs.Model(domain, {"U": fs.Compartment(initial="pop / feature_area")})
    texts = names_drawn(model, 2.5)
    assert texts[0].get_text() == "District 24"
    assert len(texts) > 3
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(texts, 2))


def test_a_map_without_regions_names_its_largest_towns_also_from_a_folder(tmp_path):
    (tmp_path / "towns.csv").write_text("name,x,y,people\nHamlet,0.2,0.2,10\nCity,0.7,0.6,500\n")
    towns = fs.places(tmp_path / "towns.csv", value="people", spread=0.3)
    model = fs.Model(fs.box([(0, 1), (0, 1)], 4), {"U": fs.Compartment(initial="towns")}, fields={"towns": towns})
    fs.write_results(tmp_path / "out", fs.solve(model, [0]))
    stored = fs.load_results(tmp_path / "out").limit
    texts = names_drawn(stored.model, 4)
    assert [(text.get_text(), text.get_position()) for text in texts] == [("City", (0.7, 0.6)), ("Hamlet", (0.2, 0.2))]
    with pytest.raises(fs.InputError, match="several regions"):
        fs.plot(stored, by_region=True)
