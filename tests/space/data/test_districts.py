"""Head counts and values by district, joined by name."""

import openpyxl
import pytest
import shapely

import femsir as fs
from femsir.space.data.census import census_lines
from femsir.space.data.names import join_names
from tests.support.maps import people, populated, write_map, write_named

COUNTS = {"City": 2_000_000, "West": 300_000, "East": 0}


@pytest.fixture
def city(tmp_path):
    """A city that is smaller than a cell, on the border between two districts."""
    town = shapely.box(32, 0.5, 32.1, 0.6)
    shapes = [town, shapely.box(30, -1, 32, 2), shapely.box(32, -1, 35, 2) - town]
    records = [
        {"name": name, "population": count, "vaccinated": 0.25 * k} for k, (name, count) in enumerate(COUNTS.items())
    ]
    return write_map(tmp_path / "city.json", zip(shapes, records, strict=True))


@pytest.fixture
def domain(city):
    return fs.outline(city, cells=10, order=1)


def table(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return fs.districts(tmp_path / "t.csv", region="district", value="n", **options)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("within", [None, "exp(-distance(31, 0) / 40)", "1 + 50 * (x > -100)"])
def test_each_district_has_exactly_its_own_people(city, order, within):
    model = populated(fs.outline(city, cells=10, order=order), fs.districts(property="population", within=within))
    assert people(model) == pytest.approx(COUNTS, rel=1e-9)


def test_within_gives_the_shape_of_the_other_field(tmp_path):
    halves = {"a": shapely.box(0, 0, 1, 1), "b": shapely.box(1, 0, 2, 1)}
    domain = fs.outline(write_named(tmp_path / "a.json", halves), cells=16, coordinates="planar")
    for within in ("shape", lambda x, y: y**2):
        fields = {"shape": "y**2", "folk": fs.districts(property="people", within=within)}
        model = fs.Model(domain, {"S": fs.Compartment(initial="folk")}, fields=fields, observe={"y": {"S": "y"}})
        assert fs.solve(model, [0]).series["y"][0] == pytest.approx(3 / 4, rel=1e-3)
    with pytest.warns(fs.FemsirWarning, match=r"nobody in 'b' \(2\)"):
        assert people(populated(domain, fs.districts(property="people", within="a"))) == pytest.approx({"a": 1, "b": 2})
    with pytest.raises(fs.InputError, match=r"within: .*cannot be negative"):
        populated(domain, fs.districts(property="people", within="x - 1"))


def test_a_value_holds_throughout_its_district(domain):
    share = fs.districts(property="vaccinated", units="value")
    model = populated(domain, "folk * share", folk=fs.districts(property="Population"), share=share)
    assert people(model) == pytest.approx({"City": 0, "West": 75_000, "East": 0})
    assert share.total(domain) is None


def test_a_scenario_joins_a_workbook_by_name_and_takes_its_total(city, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "none"])
    sheet = book.create_sheet()
    for row in (["Census"], [], ["District", "People"], [" wést", 300_000], ["EAST", 0], ["City", "2 000 000"]):
        sheet.append(row)
    book.save(tmp_path / "census.xlsx")
    (tmp_path / "s.toml").write_text(
        f"""
        domain = {{ outline = "{city.name}", cells = 10 }}
        fields.folk = {{ table = "census.xlsx", region = "district", value = "people" }}
        compartments.S.initial = "folk"
        run = {{ until = 1, population = "folk" }}
        """
    )
    model = fs.load(tmp_path / "s.toml")
    assert people(model) == pytest.approx(COUNTS)
    assert model.compiled.run.population == 2_300_000
    assert census_lines(model.domain, model.description.fields) == [
        "folk: 2,300,000 read; most in City (2,000,000); fewest in East (0)",
        "3 regions, in one piece",
    ]
    with pytest.raises(fs.InputError, match="region, the column of names"):
        fs.load(tmp_path / "s.toml", {"fields.folk": {"table": "census.xlsx", "value": "people"}})


def test_a_total_row_anywhere_is_named_and_left_out(domain, tmp_path):
    source = table(tmp_path, 'district,n\nCity,"2,000"\nUganda,"2,300"\nWest,300\nEast,0\n')
    with pytest.warns(fs.FemsirWarning, match="line 3, 'Uganda' with 2,300"):
        assert people(populated(domain, source)) == pytest.approx({"City": 2000, "West": 300, "East": 0})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("City,1\nWets,2\nEast,4", r"no region 'Wets' \(nearest: 'West'\); and the table has no row for 'West'"),
        ("City,1\nWest,2", "no row for 'East'"),
        ("City,1\nWest,2\nEast,4\ncity,8", "lines 2 and 5"),
        ("City,1\nWest,NA\nEast,4", "line 3: n is 'NA' for 'West'"),
        ("City,1\nWest,-99\nEast,4", "negative for 'West'"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_by_name(domain, tmp_path, rows, message):
    with pytest.raises(fs.InputError, match=rf"t\.csv: .*{message}"):
        populated(domain, table(tmp_path, f"district,n\n{rows}\n"))


def test_names_are_joined_loosely_but_never_confused():
    regions = ["Łódź", "Côte d'Or", "Pará", "Para", "पुणे", "पाणी", "08111"]
    assert join_names([" LODZ", "cote  d’or", "PARÁ", "para", "पुणे", "पाणी", "08111"], regions).tolist() == [*range(7)]
    with pytest.raises(fs.InputError, match=r"'8111' \(nearest: '08111'\).*leading zeros"):
        join_names(["8111"], regions, every_region=False)
    with pytest.raises(fs.InputError, match="no region"):
        join_names(["पण"], ["पुणे"])


def test_a_head_count_used_as_a_density_is_pointed_out(domain):
    compartments = {"S": fs.Compartment(initial="0.99 * population"), "I": fs.Compartment(initial="0.01 * population")}
    with pytest.warns(fs.FemsirWarning, match="head count.*population / feature_area"):
        fs.Model(domain, compartments)
    assert people(populated(domain, "population / feature_area")) == pytest.approx(COUNTS)
