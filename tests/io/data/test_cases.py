"""Tables of counts, in their usual layouts and with their usual flaws."""

import datetime
import pickle

import numpy as np
import pytest

import femsir as fs
from femsir.io.data.cases import Data

REGIONS = ("Kénéma", "Bo", "Pujehun")
MONDAY = datetime.date(2014, 5, 12).toordinal()
EXPECTED = [[1, 2], [3, np.nan], [5, 6]]


@pytest.fixture
def data(tmp_path):
    def read(table, **keys):
        if isinstance(table, str):
            (tmp_path / "cases.csv").write_text(table, encoding="utf-8")
            table = tmp_path / "cases.csv"
        return Data(table=table, observable="I", **{"stamp": "start"} | keys)

    return read


@pytest.mark.parametrize(
    "table",
    [
        "date,district,cases\n2014-05-12,KENEMA,1\n2014-05-12,bo,2\n2014-05-19,Kenema,3\n"
        "2014-06-02,Bo,6\n2014-06-02,Kenema,5",
        "Cases, by district\n\nDate;Bo;Kénéma\n12.05.2014;2;1\n19.05.2014;;3\n02.06.2014;6;5\n",
        "week,Kenema,Bo\n2014-W20,1,2\n2014-W21,3,NA\n2014-W23,5,6\n",
        "year,week,Kenema,Bo\n2014,20,1,2\n2014,21,3,\n2014,23,5,6\n",
        "when\tKenema\tBo\n12-May-14\t1\t2\n19-May-14\t3\t\n2-Jun-14\t5\t6\n",
        "country,district,5/12/14,5/19/14,6/2/14\nSL,Bo,2,,6\nSL,Kenema,1,3,5\n",
        'date,week,Kenema,Bo\n"May 12, 2014",20,1,2\n19 mai 2014,21,3,\n20140602,23,5,6\n',
        {
            "date": np.array(["2014-05-12", "2014-05-19", "2014-06-02"], "datetime64[ns]"),
            "Bo": [2, None, 6],
            "Kenema": np.array([1, 3, 5]),
        },
    ],
)
def test_every_layout_gives_the_same_counts(data, table):
    read = pickle.loads(pickle.dumps(data(table)))
    assert (read.stamps.dated, (read.stamps.values - MONDAY).tolist()) == (True, [0, 7, 21])
    assert read.counts(REGIONS).regions == ("Kénéma", "Bo")
    np.testing.assert_array_equal(read.counts(REGIONS).values, EXPECTED)


def test_one_series_needs_no_regions(data):
    read = data("time_months,S,I\n0.0,254,7\n0.5,235,14.5\n", value="I")
    assert (read.stamps.dated, read.stamps.values.tolist()) == (False, [0, 0.5])
    for regions in ((), REGIONS, ("254", "235")):
        assert (read.counts(regions).values.tolist(), read.counts(regions).regions) == ([[7], [14.5]], ())


def test_codes_name_regions_and_other_numbers_do_not(data):
    read = data("t,suspected,key,cases\n1,1,2,7\n1,9,1,8\n2,8,2,9\n2,7,1,10\n", value="cases")
    assert read.counts(["1", "2"]).values.tolist() == [[8, 7], [10, 9]]


@pytest.mark.parametrize(("label", "start", "end"), [("2014-W20", 0, 7), ("2014-05", -11, 20)])
def test_a_week_or_a_month_is_its_own_period_whichever_the_stamp(data, label, start, end):
    assert data(f"date,n\n{label},1\n", stamp="start").stamps.values[0] == MONDAY + start
    assert data(f"date,n\n{label},1\n", stamp="end").stamps.values[0] == MONDAY + end


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("t,Kenema,Bo,Total\n1,1,2,3\n2,3,,3\n3,5,6,11\n", r"'Total' \(17 in all\)"),
        ("t,Kenema,Bo,Sierra Leone\n1,1,2,3\n2,3,,3\n3,5,6,11\n", "'Sierra Leone'"),
        ("t,Kenema,Bo\n1,1,2\n2,3,\n3,5,6\nTotal,9,8\n", "line 5"),
        ("t,Kenema,Bo\n1,1,2\n2,3,-4\n3,5,6\n", r"-4 on line 3 \(Bo\)"),
    ],
)
def test_totals_and_corrections_are_named_and_change_no_other_count(data, table, message):
    with pytest.warns(fs.FemsirWarning, match=message):
        values = data(table).counts(REGIONS).values
    np.testing.assert_array_equal(values, EXPECTED)


def test_normal_noise_keeps_negative_values(data):
    assert data("t,y\n1,-2.5\n2,3\n", sd=1).counts(()).values.tolist() == [[-2.5], [3]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("date,n\n01/02/2020,1\n08/02/2020,1\n", "line 2.*day and month"),
        ("date,n\n14/05/12,1\n14/05/19,1\n", "line 2.*Write dates as"),
        ("week,n\n2014-W53,1\n", "check that this one exists"),
        ("t,place,n\n1,Bo,1\n1,Kenema,1\n1,BO,2\n", "lines 2 and 4 have the same time, for 'Bo'"),
        ("t,n\n1,1\n1,2\n", "lines 2 and 3"),
        ("t,place,n\n1,Bo,1\n1,Kenemma,1\n", "'Kenemma' .nearest: 'Kénéma'"),
        ("t,sex,n\n1,f,1\n1,m,1\n", "no region 'f'"),
        ("t,in_bed,better\n1,1,2\n", "key value: in_bed, better"),
        ("t,n\n1,<5\n", "line 2: n is '<5'"),
        ("t,n\n1,\n2,NA\n", "no counts"),
        ({"t": [1, 2], "n": [1]}, "one length"),
    ],
)
def test_doubtful_tables_are_refused(data, table, message):
    with pytest.raises(fs.InputError, match=message):
        data(table).counts(REGIONS)
