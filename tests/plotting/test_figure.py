"""What the figure draws, and what it must not."""

import numpy as np
import pytest
from matplotlib.collections import PolyCollection

import femsir as fs
from femsir.plotting.curves import MOST_CURVES, drawn_observables
from femsir.plotting.mapping.canvas import Canvas
from femsir.plotting.take_off import arrival_quantile, take_off
from femsir.plotting.views import Views
from tests.support import LINE, ROOT, SQUARE
from tests.support.commands import frames, outbreak


def curve(figure, name):
    return next(axes for axes in figure.subfigs[1].axes if axes.get_title("left") == name)


def bands(axes):
    """The corners of each filled band, as rows of (time, value)."""
    fills = [fill for fill in axes.collections if isinstance(fill, PolyCollection)]
    return [np.vstack([np.empty((0, 2)), *(path.vertices for path in fill.get_paths())]) for fill in fills]


def rare(**observe):
    return fs.sir(fs.torus(LINE, 4), infection_rate=2, recovery_rate=1, infected=1e-3, observe=observe)


def test_a_band_is_drawn_only_where_it_is_reliable_and_stops_at_zero_for_a_count(monkeypatch):
    observe = {"some": {"I": "1 + x"}, "ripple": {"I": "cos(2*pi*x)"}}
    noise = fs.fluctuate(fs.solve(rare(**observe), range(7)), 1000)
    assert (noise.limit.series["some"] < 1.96 * noise.std("some")).all()
    monkeypatch.setattr(noise, "reliable", lambda name: np.array([1, 1, 0, 0, 1, 1, 1]))
    figure = fs.plot(noise)
    (count,), (signed,) = bands(curve(figure, "some")), bands(curve(figure, "ripple"))
    assert set(count[:, 0]) == {0, 1, 4, 5, 6}
    assert count[:, 1].min() == 0
    assert signed[:, 1].min() < 0


def test_a_stored_band_that_was_never_judged_is_only_outlined():
    figure = fs.plot(*fs.load_results(ROOT / "tests" / "stored" / "format_1" / "results"))
    (band,) = curve(figure, "I").collections
    assert not band.get_facecolor().any()


def test_many_runs_are_drawn_as_quantile_bands_and_those_that_take_off_are_counted():
    model = fs.sir(fs.torus(LINE, 4), infection_rate=2, recovery_rate=1, infected=1.2e-4)
    runs = fs.simulate(model, range(16), population=10_000, runs=50, seed=1, start="fixed-counts", engine="mesh")
    wide, narrow = bands(curve(fs.plot(runs), "R"))
    final_sizes = 10_000 * runs.series["R"][:, -1]
    for band, levels in ((wide, [0.05, 0.95]), (narrow, [0.25, 0.75])):
        assert np.unique(band[band[:, 0] == 15, 1]) == pytest.approx(
            np.quantile(final_sizes[final_sizes > 500], levels)
        )
    assert take_off(Views.of([runs])).took_off.tolist() == (final_sizes > 500).tolist()


def test_a_region_that_most_runs_never_reach_has_no_median_arrival():
    times = np.array([[1, 5], [2, np.inf], [3, np.inf]])
    assert arrival_quantile(times, 0.5).tolist() == [2, np.inf]


def test_borders_are_the_coast_and_the_line_between_districts(tmp_path):
    sides = Canvas(fs.load(outbreak(tmp_path)).domain)._borders
    assert np.linalg.norm(sides[:, 0] - sides[:, 1], axis=1).sum() == pytest.approx(6 + 2 * 1 + 4)


def test_of_many_regions_those_that_peak_highest_are_drawn():
    domain = fs.box(LINE, 40, order=1)
    domain.regions = {f"r{cell}": np.array([cell]) for cell in range(40)}
    model = fs.Model(domain, {"U": fs.Compartment(initial="x")}, observe={"U in {region}": {"U": 1}})
    expected = ["U", *(f"U in r{cell}" for cell in range(41 - MOST_CURVES, 40))]
    assert drawn_observables(Views.of([fs.solve(model, [0])])) == expected


@pytest.mark.parametrize(("bounds", "engine"), [(LINE, "free"), (SQUARE, "mesh")])
def test_a_population_that_dies_out_is_stored_and_drawn(tmp_path, bounds, engine):
    model = fs.Model(fs.box(bounds, 3), {"U": fs.Compartment(initial=1)}, [fs.Death(rate=5)])
    runs = fs.simulate(model, [0, 0.1, 9], population=30, runs=2, seed=1, engine=engine)
    fs.write_results(tmp_path, fs.fluctuate(fs.solve(model, runs.times), 30), runs)
    stored = fs.load_results(tmp_path)
    alive = np.rint(30 * runs.series["U"][0]).tolist()
    assert alive[0] > alive[1] > alive[2] == 0
    assert [len(stored.runs.individuals(time)[0]) for time in runs.times] == alive
    assert [cloud.n_points for _, cloud in frames(tmp_path / "individuals.pvd")] == alive
    page = fs.write_report(tmp_path / "page.html", *stored).read_text(encoding="utf-8")
    assert ">nan" not in page
    assert "± nan" not in page
