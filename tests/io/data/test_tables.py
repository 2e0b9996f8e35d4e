"""Numbers as spreadsheets write them, and rates that follow a table."""

import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.io.data.mixing import read_mixing
from femsir.io.scenario.inputs import field_of
from tests.support import LINE, example, z_scores


def saved(folder, text, name="t.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=5),
    st.sampled_from([",.,", ",. ", ";,.", ";,\u202f", ";.'", "\t.,", "\t,."]),
    st.sampled_from([0, 2, 3]),
    st.sampled_from(["utf-8", "utf-16", "utf-16-le"]),
)
def test_numbers_are_read_in_the_tables_own_convention(tmp_path_factory, values, marks, decimals, encoding):
    delimiter, decimal, thousands = marks
    if marks == ";.'" and decimals == 3:
        decimals = 2  # the one doubtful form: 1.500 beside semicolons
    local = str.maketrans(".,", decimal + thousands)
    rows = [[f'"{text.translate(local)}"' for text in ("-4.125", "5.375", f"{v:,.{decimals}f}")] for v in values]
    text = "\n".join(delimiter.join(row) for row in [["Longitude (°E)", "LAT_DD", "People"], *rows])
    read = fs.places(saved(tmp_path_factory.getbasetemp(), text, encoding=encoding), value="people", spread=1)
    assert (read.values.tolist(), read.points[0].tolist()) == (values, [-4.125, 5.375])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,n\n1,2,"1,500"\n', "line 2.*thousands or a fraction"),
        ("x;y;n\n1;2;1.500\n", "line 2.*thousands or a fraction"),
        ("x;y;n\n1;2;1.5\n1;2;2,5\n", "line 3.*same decimal mark"),
        ("x,y,n\n1,2,1e999\n", "line 2"),
        ('x,y,n\n1,2,3\n4,5,"6', "unclosed quote"),
        ("lon,longitude,lat,n\n1,1,2,3\n", "same coordinate"),
        ("PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_doubts_are_named(tmp_path, text, message):
    with pytest.raises(fs.InputError, match=message):
        fs.places(saved(tmp_path, text), value="n", spread=1)


def test_a_scenario_in_a_code_page_is_read_if_only_its_comments_need_one(tmp_path):
    text = example("ring_local").read_text().encode("ascii", "ignore").decode()
    assert "ripple" in fs.load(saved(tmp_path, f"# Côte\n{text}", "s.toml", "cp1252")).observables
    with pytest.raises(fs.InputError, match="code page"):
        fs.load(saved(tmp_path, text.replace("ripple", '"Côte"'), "s.toml", "cp1252"))


def decay(rate, **fields):
    compartments = {"I": fs.Compartment(initial=1), "R": fs.Compartment()}
    return fs.Model(fs.torus(LINE, 2), compartments, [fs.Progression("I", "R", rate=rate)], fields=fields)


@pytest.mark.parametrize(("between", "integral"), [("steps", 0.1 + 0.5 + 0.4), ("linear", 0.05 + 0.5 + 0.2)])
def test_the_limit_steps_over_no_row_however_brief(tmp_path, between, integral):
    rows = "time,rate\n3.000002,0.2\n0,0.1\n1,0\n3,0\n3.000001,5e5\n5,0\n"
    line = fs.timeline(saved(tmp_path, rows), value="rate", between=between)
    for model in (decay(line), decay("2 * half", given=line, half="given / 2")):
        assert fs.solve(model, [8]).series["I"][0] == pytest.approx(np.exp(-integral), rel=1e-3)


def test_particles_follow_a_timeline(tmp_path):
    line = fs.timeline(saved(tmp_path, "day,rate\n0,0.1\n1,0\n3,2\n3.25,0\n"), value="rate", between="steps")
    runs = fs.simulate(decay(line), [8], population=500, runs=20, seed=1)
    assert abs(z_scores(runs.series["I"], np.exp(-0.6))) < 4


def test_a_scenario_names_a_timeline_of_dates(tmp_path):
    saved(tmp_path, "Contacts\n\nDate;Level\n2020-02-28;1,0\n2020-03-02;0,5\n")
    overrides = {
        "fields.level": {"timeline": str(tmp_path / "t.csv"), "value": "level", "start": "2020-02-27"},
        "infection.kernel.radius": "0.2 * level",
    }
    kernel = fs.load(example("still_torus"), overrides).compiled.infections[0].force.kernel
    assert kernel.switches(10) == [1, 4]
    assert kernel.radial(2.5).reach == pytest.approx(0.15, rel=0.01)
    with pytest.raises(fs.InputError, match=r"compartments\.S\.initial: this cannot vary in time"):
        fs.load(example("still_torus"), overrides | {"compartments.S.initial": "level"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,r\n01/02/2020,1\n", "day and month"),
        ("date,r\n43891,1\n", "Write dates as"),
        ("t,r\n1,1\n1,2\n", "lines 2 and 3"),
        ("day,week,r\n1,1,1\n", "which column"),
        ("t,rate\n1,1\n", "unknown column"),
    ],
)
def test_doubtful_timelines_are_refused(tmp_path, text, message):
    with pytest.raises(fs.InputError, match=message):
        fs.timeline(saved(tmp_path, text), value="r")


def test_a_timeline_with_a_row_for_each_region_is_called_so(tmp_path):
    text = "region,date,r\nAll,2020-03-01,1\nAll,2020-03-02,2\nCity,2020-03-01,3\nCity,2020-03-02,4\n"
    with pytest.raises(fs.InputError, match=r"a row for each region \(All, City\)"):
        fs.timeline(saved(tmp_path, text), value="r", between="steps")


@pytest.mark.parametrize(("times", "expected"), [(("01/03/2020", "17/03/2020"), [2, 18]), (("1", "3"), [1, 3])])
def test_dates_count_from_the_runs_beginning(tmp_path, times, expected):
    saved(tmp_path, "day,r\n{},1\n{},2\n".format(*times))
    line = field_of("r", {"timeline": "t.csv", "value": "r"}, tmp_path, datetime.date(2020, 2, 28))
    assert line.times.tolist() == expected


@pytest.mark.parametrize("last", ['Birk"', "Birk"])
def test_stray_quotes_swallow_no_row(tmp_path, last):
    text = f'name\tother\tx\ty\tn\nAlder\t"lder,Aldr\t1\t1\t300\nElm\tUlm\t2\t2\t100\nBirch\t{last}\t3\t3\t600\n'
    assert fs.places(saved(tmp_path, text), value="n", spread=1).values.tolist() == [300, 100, 600]
    with pytest.raises(fs.InputError, match="stray"):
        fs.places(saved(tmp_path, text.replace(",", " ").replace("\t", ",")), value="n", spread=1)


def test_a_total_among_places_is_found_in_any_row(tmp_path):
    towns = "".join(f"Town {k},{k},0,{10 * k}\n" for k in range(1, 6))
    for total in ("TOTAL,3,0,150", "Total,,,150"):
        with pytest.raises(fs.InputError, match="line 2 is the total"):
            fs.places(saved(tmp_path, f"name,x,y,n\n{total}\n{towns}"), value="n", spread=1)
    with pytest.warns(fs.FemsirWarning, match=r"line 2 \('Togo', with 150\) may be a total"):
        fs.places(saved(tmp_path, f"name,x,y,n\nTogo,3,0,150\n{towns}"), value="n", spread=1)


def test_a_workbooks_numbers_and_dates_are_never_doubtful(tmp_path):
    book = openpyxl.Workbook()
    for row in (["date", "r"], [datetime.date(2020, 2, 1), 1.125], [datetime.datetime(2020, 2, 3, 12), 2500]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    line = fs.timeline(tmp_path / "t.xlsx", value="r")
    assert (line.times.tolist(), line.values.tolist()) == ([0, 2.5], [1.125, 2500])
    (tmp_path / "t.xlsx").write_bytes((tmp_path / "t.xlsx").read_bytes()[:900])
    with pytest.raises(fs.InputError, match=r"t\.xlsx: this cannot be read as a workbook"):
        fs.timeline(tmp_path / "t.xlsx", value="r")


def test_flows_keep_their_codes(tmp_path):
    flows = fs.flows(saved(tmp_path, 'year,From,To,commuters\n2011,01,01,"1,200"\n2011,01,Bo,5\n'))
    assert (list(flows.origins), list(flows.destinations), list(flows.counts)) == (
        ["01", "01"],
        ["01", "Bo"],
        [1200, 5],
    )
    for rows, message in (("a,b,1\na,b,2", "lines 2 and 3"), ("a,b,-1", "negative")):
        with pytest.raises(fs.InputError, match=message):
            fs.flows(saved(tmp_path, f"origin,destination,n\n{rows}\n"))


@pytest.mark.parametrize(
    "text",
    [
        ",child,Adult\nchild,8,3.5\nAdult,1,7\n",
        "Contacts\ngroup;adult;child\nchild;3,5;8\nAdult;7;1\n",
        "child,Adult\n8,3.5\n1,7\n",
        '"child" "Adult"\n"child" 8 3.5\n"Adult" 1 7\n',
    ],
)
def test_a_mixing_matrix_is_read_by_its_names(tmp_path, text):
    assert read_mixing(saved(tmp_path, text)) == {
        "child": {"child": 8, "Adult": 3.5},
        "Adult": {"child": 1, "Adult": 7},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [(",a,b\na,1,2\nc,3,4\n", "same groups"), (",a,b\na,1,2\nb,-3,4\n", "line 3"), ("1.5,2\n3,4\n", "header")],
)
def test_a_doubtful_mixing_matrix_is_refused(tmp_path, text, message):
    with pytest.raises(fs.InputError, match=message):
        read_mixing(saved(tmp_path, text))
