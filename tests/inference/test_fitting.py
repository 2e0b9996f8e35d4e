"""Fits: their estimates, their doubts and their refusals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import femsir as fs
from tests.support import example, outbreaks

TABLE = {"time": np.arange(7, 85, 7), "cases": [28, 71, 190, 455, 860, 1150, 880, 430, 170, 66, 21, 9]}


def test_eyam_has_the_published_posterior():
    fit = fs.fit(fs.load(example("eyam")))
    for name, (mean, lower, upper) in {"beta": (0.0196, 0.0165, 0.0233), "alpha": (3.23, 2.72, 3.81)}.items():
        estimate = fit.estimates[name]
        assert abs(estimate.estimate - mean) < 0.5 * (upper - lower) / 3.92
        assert estimate.upper - estimate.lower == pytest.approx(upper - lower, rel=0.25)
        assert fit.model.parameters[name] == estimate.estimate
    assert fit.converged

    # The gradient vanishes between a point below the mode and one above it.
    slopes = [fit.log_posterior({"alpha": alpha}, gradient=True)[1][1] for alpha in (2.5, 4.0)]
    assert slopes[0] > 0 > slopes[1]
    assert fit.log_posterior([-1, 3]) == -np.inf


@pytest.mark.slow
def test_the_boarding_school_is_fitted_within_its_intervals():
    fit = fs.fit(fs.load(example("boarding_school")))
    in_bed = fit.fitted["in_bed"]
    assert np.mean((in_bed.lower <= in_bed.observed) & (in_bed.observed <= in_bed.upper)) > 0.8
    assert 2 < fit.estimates["in_bed"].estimate < 4


def test_an_exact_outbreak_gives_back_its_parameters_and_rejects_others():
    (table,) = outbreaks.reports(outbreaks.well_mixed(), 1, seed=1)
    fit = fs.fit(outbreaks.well_mixed(outbreaks.weekly(table), outbreaks.PRIORS, contacts=0.8, reported=0.7))
    for name, truth in {"contacts": 0.35, "reported": 0.3}.items():
        estimate = fit.estimates[name]
        assert abs(estimate.estimate - truth) < 4 * estimate.sd < 0.25 * truth


def test_a_kernels_scale_is_found_from_districts_by_an_executor():
    domain = outbreaks.districts(side=2)
    (table,) = outbreaks.reports(outbreaks.on_districts(domain), 1, seed=1)
    model = outbreaks.on_districts(domain, outbreaks.weekly(table), {"reach": fs.laws.Lognormal(20, 15)}, reach=18)
    with ThreadPoolExecutor(1) as executor:
        estimate = fs.fit(model, executor=executor).estimates["reach"]
    assert abs(estimate.estimate - 12) < 4 * estimate.sd < 6


def test_parameters_that_are_not_informed_or_not_told_apart_are_named():
    priors = {name: fs.laws.Lognormal(0.6, 0.5) for name in ("found", "recorded", "idle")}
    data = outbreaks.weekly(TABLE, reporting="found*recorded")
    with pytest.warns(fs.FemsirWarning) as caught:
        fit = fs.fit(outbreaks.well_mixed(data, priors, found=0.5, recorded=0.5, idle=0.5))
    assert [str(warning.message) for warning in caught] == fit.notes
    assert any("do not inform idle" in note for note in fit.notes)
    assert any("cannot tell found and recorded apart" in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore::femsir.FemsirWarning")
@pytest.mark.parametrize("keys", [{}, {"noise": "none"}, {"noise": "negative-binomial", "dispersion": 2}])
def test_untidy_counts_leave_the_likelihood_finite(keys):
    """A missing week, an empty cell, a correction, and cases long after the model's have died out."""
    table = {"time": [7, 14, 28, 35, 42, 49, 56], "cases": [0, None, 0, -2, 0, 40, 0]}
    fit = fs.fit(outbreaks.well_mixed(outbreaks.weekly(table, **keys), seeds=1, contacts=0.0))
    assert np.isfinite(fit.log_likelihood)
    assert np.isfinite(fit.fitted["cases"].fitted).all()


def test_first_cases_are_inferred_where_the_model_has_none():
    fit = fs.fit(outbreaks.well_mixed(outbreaks.weekly(TABLE), {"contacts": outbreaks.PRIORS["contacts"]}, seeds=0))
    assert fit.estimates["contacts"].estimate == pytest.approx(0.35, abs=0.03)


def test_a_model_that_cannot_follow_the_counts_says_so():
    with pytest.warns(fs.FemsirWarning, match="does not fit data.cases"):
        fs.fit(outbreaks.well_mixed(outbreaks.weekly(TABLE), contacts=0.1))


def test_predictions_that_stay_on_one_side_are_named_although_wide_intervals_hold_them():
    def fit(arriving):
        table = {"time": np.arange(1, 31), "cases": np.random.default_rng(1).poisson(100, 30)}
        model = fs.Model(
            outbreaks.VILLAGE,
            {"S": fs.Compartment(initial=1)},
            [fs.Arrival("S", people=arriving, name="cases")],
            data={"cases": fs.Data(table=table, observable={"incidence": "cases"}, dispersion=10)},
            run=fs.Run(population=10_000),
        )
        return fs.fit(model)

    assert fit(100).notes == []
    with pytest.warns(fs.FemsirWarning, match="data.cases are too high: .* add up to 3,900"):
        fit(130)


@pytest.mark.parametrize(
    ("keys", "estimate", "message"),
    [
        ({}, {"contact": fs.laws.Gamma(1, sd=1)}, "Did you mean 'contacts'"),
        ({}, {"contacts": fs.laws.Uniform(1, 2)}, "not inside its prior's range"),
        ({}, {"contacts": fs.laws.Fixed(1)}, "needs a density"),
        ({}, {"reported": fs.laws.Beta(0.5, 0.6)}, "Lower sd"),
        ({"observable": "J"}, {}, "data.cases.observable: unknown observable 'J'"),
        ({"observable": "I", "delay": fs.laws.Fixed(1)}, {}, "only an incidence"),
        ({"noise": "negative-binomial"}, {}, "needs the key dispersion"),
        ({"reporting": -1}, {}, "data.cases.reporting.*negative"),
    ],
)
def test_mistakes_are_refused_by_their_key(keys, estimate, message):
    with pytest.raises(fs.InputError, match=message):
        fs.fit(outbreaks.well_mixed(outbreaks.weekly(TABLE, **keys), estimate))
