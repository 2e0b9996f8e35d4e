import sys
import tomllib
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.plotting.pages.toml_text import as_toml
from tests.support import CUBE, LINE, ROOT, wanderers

MARKUP = "<script>alert(1)</script>"
SCENARIO = """
domain = { shape = "torus", bounds = [[0, 1]], cells = 8 }
compartments = { "S' +é" = { initial = "1 + (x<0.5)" }, I = { initial = 0.2 } }
infection = [{ from = "S' +é", to = "I", rate = 1, kernel = { shape = "gaussian", scale = 0.2 } }]
run = { until = 2, every = 1, population = 500 }
"""


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.links, self.text, self.blocks, self.captions = [], [], "", [], []
        self.feed(file.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        if self.tags[-1:] == ["pre"] and data.strip():
            self.blocks.append(data)
        if self.tags[-1:] == ["figcaption"]:
            self.captions.append(data)


@cache
def small():
    return fs.solve(fs.sir(fs.torus(LINE, 4), infection_rate=2, recovery_rate=1, infected=0.1), range(3))


def test_the_page_stands_alone_keeps_text_as_text_and_reproduces_itself(tmp_path, monkeypatch):
    file = tmp_path / "<img src=x>&.toml"
    file.write_text(SCENARIO, encoding="utf-8")
    model = fs.load(file, {"infection[0].rate": "2 * (x<3)"})
    noise, runs = fs.fluctuate(fs.solve(model)), fs.simulate(model, runs=2)
    verdict = fs.validate(noise, particles=runs)
    page = Page(fs.write_report(tmp_path / "report.html", runs, verdict, noise))

    assert all(link.startswith(("#", "data:image/")) for link in page.links)
    assert "script" not in page.tags
    for words in ("<img src=x>&", "S' +é → I", "2 * (x<3)", verdict.summary, "500 individuals"):
        assert words in page.text
    assert page.captions[:2] == ["S' +é", "I"]
    assert "The curves are in people" in page.text

    monkeypatch.chdir(tmp_path)
    recipe, scenario = page.blocks
    file.write_text(scenario, encoding="utf-8")
    exec(recipe, again := {})
    assert np.array_equal(again["runs"].series["I"], runs.series["I"])
    assert again["verdict"].comparisons == verdict.comparisons


@pytest.mark.parametrize("name", [MARKUP, "=1+1", "+A1", "@SUM(A1)", 'a"b', "a&b", "$x$", "a\nb"])
def test_markup_and_formulas_are_refused_by_name(name):
    with pytest.raises(fs.InputError, match="cannot be a name") as as_compartment:
        fs.Model(fs.torus(LINE, 4), {name: fs.Compartment(initial=1)})
    with pytest.raises(fs.InputError, match="cannot be a name") as as_observable:
        wanderers(fs.torus(LINE, 4), **{name: 1})
    assert all(repr(name) in str(error.value) for error in (as_compartment, as_observable))


def test_stored_results_in_three_dimensions_make_a_report_without_pyvista(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    model = wanderers(fs.box(CUBE, 2), lambda z: z, 0.1)
    fs.write_results(tmp_path, fs.solve(model, [1]), fs.simulate(model, [1], population=100, engine="mesh"))
    page = Page(fs.write_report(tmp_path, *fs.load_results(tmp_path)))
    assert "on a slice through the middle" in page.text
    assert page.captions[-1] == "U in space, at several times"
    assert page.tags.count("img") == len(model.observables) + 1


def test_axes_count_people_only_when_the_population_is_known():
    for result, label, scale in [(small(), "share of the population", 1), (fs.fluctuate(small(), 700), "people", 700)]:
        axes = fs.plot(result).subfigs[1].axes[1]
        assert axes.get_ylabel() == label
        assert axes.lines[0].get_ydata() == pytest.approx(scale * small().series["I"])


def test_a_report_needs_a_view_and_a_page_name(tmp_path):
    with pytest.raises(fs.InputError, match=r"ends in \.html"):
        fs.write_report(tmp_path / "scenario.toml", small())
    with pytest.raises(fs.InputError, match="result"):
        fs.write_report(tmp_path / "report.html")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("file", sorted((ROOT / "examples").glob("*.toml")), ids=lambda file: file.stem)
def test_a_printed_scenario_reads_back(file):
    scenario = tomllib.loads(file.read_text(encoding="utf-8"))
    assert tomllib.loads(as_toml(scenario)) == scenario


@given(st.dictionaries(st.text(), st.dictionaries(st.text(), st.text() | st.floats(allow_nan=False) | st.booleans())))
def test_any_printed_table_reads_back(table):
    assert tomllib.loads(as_toml({"observe": table})) == {"observe": table}
