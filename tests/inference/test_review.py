"""What a fit tells beside its estimates: sums over the regions, reproduction numbers, and bias."""

import dataclasses

import numpy as np
import pytest

import femsir as fs
from femsir.inference import forecasting
from tests.support import outbreaks

pytestmark = pytest.mark.filterwarnings("ignore::femsir.FemsirWarning")

SQUARE = outbreaks.districts(side=2)


def changed(model, **changes):
    return fs.Model.of(outbreaks.described(model, **changes))


def test_the_total_of_the_districts_is_predicted_as_a_table_of_their_sums_is():
    """The districts rise and fall together here, so their variances do not add up to the total's."""
    table = {"time": [7, 14, 21], **{name: [None, None, 60] for name in SQUARE.regions}}
    by_district = fs.fit(outbreaks.on_districts(SQUARE, outbreaks.weekly(table), reach=40)).fitted["cases"]
    sums = {"time": [7, 14, 21], "cases": [None, None, 240]}
    whole = fs.fit(outbreaks.on_districts(SQUARE, outbreaks.weekly(sums), reach=40)).fitted["cases"]
    assert whole.total is None
    assert by_district.total.locations == ("all",)
    for name in ("observed", "predicted", "lower", "upper"):
        np.testing.assert_allclose(getattr(by_district.total, name), getattr(whole, name), rtol=1e-6)
    if_independent = np.linalg.norm((by_district.upper - by_district.lower)[-1])
    assert (whole.upper - whole.lower)[-1, 0] > 1.3 * if_independent


def test_the_total_is_forecast_from_the_sums_of_the_members(monkeypatch):
    members = []
    simulate = forecasting.simulate_reports

    def watched(*arguments):
        members.extend(reports := simulate(*arguments))
        return reports

    monkeypatch.setattr(forecasting, "simulate_reports", watched)
    table = {"time": [7, 14, 21, 28], "D0": [45, 150, 400, 800], "D1": [4, 30, 150, None], "D2": [6, 35, 140, 500]}
    forecast = fs.forecast(outbreaks.on_districts(SQUARE, outbreaks.weekly(table)), 2, 14)
    (total,) = forecast.total.predictions
    sums = np.concatenate(members).sum(axis=2)  # (member, horizon)
    assert np.array_equal(total.quantiles[:, 0].T, np.quantile(sums, forecast.levels, axis=0, method="inverted_cdf"))
    np.testing.assert_array_equal(total.observed[:, 0], [690, np.nan])
    assert total.past[:, 0].tolist() == [55, 215]
    assert [score.count for score in forecast.total.scores] == [1]
    assert [score.count for score in forecast.scores] == [3, 2]
    assert set(forecast.to_pandas().index.get_level_values("region")) == {"D0", "D1", "D2"}
    assert forecast.to_pandas("total")["value"].tolist() == total.quantiles.ravel().tolist()


@pytest.mark.parametrize("stay", [None, fs.laws.Gamma(5, sd=2.5)])
def test_a_well_mixed_epidemic_has_one_reproduction_number(stay):
    """A case counts with all its offspring, and not only those still to come."""
    data = outbreaks.weekly({"time": [7, 14, 21], "cases": [28, 71, 190]})
    course = fs.fit(outbreaks.well_mixed(data, stay=stay)).course
    np.testing.assert_allclose(course.case_weighted_reproduction_number, course.reproduction_number, rtol=1e-9)
    assert course.case_weighted_reproduction_number[0] == pytest.approx(1.75, rel=0.02)


def test_the_case_weighted_number_follows_the_cases_and_the_spectral_radius_the_worst_place():
    """Infection is local. Cases are in D0 and D1, three to one; D3 has none, and would multiply them."""
    model = outbreaks.on_districts(SQUARE)
    transitions = (
        fs.Infection("S", "I", rate="0.1 + 0.05*region('D1') + 0.5*region('D3')"),
        fs.Progression("I", "R", rate=0.2),
        fs.Seed("S", "I", people=30, where="D0"),
        fs.Seed("S", "I", people=10, where="D1"),
    )
    data = {"ill": fs.Data(table={"time": [1e-3], "D0": [30], "D1": [10]}, observable="I", period=1, noise="none")}
    fit = fs.fit(changed(model, transitions=transitions, data=data, observe={}))
    by_region = {region: numbers[0] for region, numbers in fit.course.case_weighted_by_region.items()}
    assert by_region == pytest.approx({"D0": 0.5, "D1": 0.75, "D2": 0.5, "D3": 3}, rel=0.01)
    assert fit.course.case_weighted_reproduction_number[0] == pytest.approx(0.75 * 0.5 + 0.25 * 0.75, rel=0.01)
    assert fit.course.reproduction_number[0] == pytest.approx(3, rel=0.01)
    frame = fit.to_pandas("course", by_region=True)
    assert frame.droplevel("time").iloc[:, 0].to_dict() == by_region


def test_offspring_count_for_the_region_of_the_case_that_infects():
    """A quarter of every case's contacts are with D0, and only its people can be infected."""
    infection = fs.Infection("S", "I", rate="0.4*region('D0')", kernel=fs.kernels.Gaussian(1e4))
    model = outbreaks.on_districts(SQUARE)
    data = {"ill": fs.Data(table={"time": [1e-3], "D0": [30]}, observable="I", period=1, noise="none")}
    course = fs.fit(changed(model, transitions=(infection, *model.transitions[1:]), data=data, observe={})).course
    assert np.ravel(list(course.case_weighted_by_region.values())) == pytest.approx([0.5] * 4, rel=0.01)


def bias_notes(tables, **parameters):
    notes = []
    for table in tables:
        model = outbreaks.well_mixed(outbreaks.weekly(table), **parameters)
        notes += [note for note in fs.fit(model).notes if "predictions" in note]
    return notes


def test_biased_predictions_are_noted_and_those_of_the_true_model_are_not():
    truth = outbreaks.well_mixed()
    truth.run = dataclasses.replace(truth.run, every=2)
    tables = list(outbreaks.reports(truth, 8, seed=1))
    assert bias_notes(tables) == []
    for contacts, direction in ((0.2, "low"), (0.6, "high")):
        notes = bias_notes(tables[:2], contacts=contacts)
        assert len(notes) == 2
        assert all(f"predictions of data.cases are too {direction}" in note for note in notes)


def test_very_skewed_counts_are_not_taken_for_a_bias():
    """With k = 0.05, most counts are far below their mean, and those that make up for it may not have come yet."""
    table = {"time": np.arange(1, 31), "cases": [0, 3, 40, 0, 0, 200] * 5}
    model = fs.Model(
        outbreaks.VILLAGE,
        {"S": fs.Compartment(initial=1)},
        [fs.Arrival("S", people=100, name="cases")],
        data={"cases": fs.Data(table=table, observable={"incidence": "cases"}, dispersion=0.05)},
        run=fs.Run(population=10_000),
    )
    assert fs.fit(model).notes == []
