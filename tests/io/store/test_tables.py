import datetime

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from femsir.io.store import tables
from femsir.results.table import Table, run_axis, time_axis

BEGINS = st.none() | st.dates(datetime.date(1600, 1, 1), datetime.date(2200, 1, 1))


@given(arrays(float, (3, 4, 2), elements=st.floats(allow_nan=False, allow_infinity=False)), BEGINS)
def test_runs_come_back_to_the_last_bit_even_with_an_observable_called_date(tmp_path_factory, values, begin):
    path, times = tmp_path_factory.mktemp("table") / "runs.csv", np.array([0, 1 / 3, 1, 400])
    series = {"date": values[..., 0], "Guéris, enfin": values[..., 1]}
    path.write_bytes(b"".join(tables.encoded(Table([run_axis(3), time_axis(times, begin)], series))))
    read_times, read_values = tables.read_runs(path, list(series))
    assert np.array_equal(read_times, times)
    assert np.array_equal(read_values, values)


def test_dates_have_a_time_of_day_only_if_some_need_one():
    begin = datetime.date(2020, 2, 28)
    assert tables.dates(np.array([0, 1, 2 - 1e-13]), begin) == ["2020-02-28", "2020-02-29", "2020-03-01"]
    assert tables.dates(np.array([0, 1.25]), begin) == ["2020-02-28T00:00:00", "2020-02-29T06:00:00"]
