"""Which laws and infectivities are taken, and which are refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import femsir as fs
from tests.support import (
    example,
)
from tests.support.classical import well_mixed

K, L = fs.kernels, fs.laws


pytestmark = pytest.mark.filterwarnings("ignore:.*kernel is too narrow")


@given(st.sampled_from([L.Gamma, L.Lognormal, L.Weibull]), st.floats(0.1, 10), st.floats(0.05, 2))
def test_laws_have_the_mean_and_deviation_asked_for(kind, mean, variation):
    values, weights = well_mixed(kind(mean, sd=mean * variation)).compiled.stays[0].duration.rule
    assert weights @ values == pytest.approx(mean, rel=1e-5)
    assert np.sqrt(weights @ (values - mean) ** 2) == pytest.approx(mean * variation, rel=1e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"compartments.I.infectivity": "1 - age"}, r"I\.infectivity: the value is -.* at age = "),
        ({"compartments.I.infectivity": -1}, "cannot be negative"),
        ({"compartments.I.infectivity": "1/sqrt(age)"}, "unbounded near age 0"),
        ({"compartments.I.infectivity": "abs(log(age))"}, "unbounded near age 0"),
        ({"compartments.I.infectivity": "1/(duration - age)"}, "unbounded near age"),
        ({"compartments.I.infectivity": "1/abs(age - 0.3)"}, r"age (= )?0\.3"),
        ({"compartments.S.infectivity": "sqrt(age)"}, "grows without bound"),
        ({"compartments.S.infectivity": "age/duration"}, "no progression out of S"),
        ({"compartments.I.infectivity": "x"}, "unknown name 'x'"),
        ({"compartments.I.traits": {"age": {"law": "fixed", "value": 1}}}, "already has a meaning"),
        ({"compartments.I.traits": {"h": 1}}, r"traits\.h: expected a law"),
        ({"progression.duration": {"law": "uniform", "low": -1, "high": 2}}, "mass below zero"),
        ({"progression.duration": {"law": "empirical", "values": [1, -2]}}, "mass below zero"),
        ({"progression.duration": {"law": "empirical", "values": []}}, "list of numbers"),
        ({"progression.duration": {"law": "fixed", "value": 0}}, "always zero"),
        ({"progression.duration": {"law": "fixed", "value": 1e-9}}, "use a rate"),
        ({"progression.duration.law": "gama"}, "Did you mean 'gamma'"),
        ({"progression.duration.shape": 2}, "either sd or shape"),
        ({"progression.duration.sd": 0}, "must be positive"),
        ({"progression.rate": 1}, "either a rate or a duration"),
        (
            {"progression": [{"from": "I", "to": to, "duration": {"law": "fixed", "value": 1}} for to in "RS"]},
            "Only rates can compete",
        ),
        ({"observe.F": {"infectivity": {"J": 1}}}, "unknown compartment 'J'"),
    ],
)
def test_bad_laws_and_infectivities_are_refused(overrides, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(fs.load(example("still_box"), {"domain.cells": 4} | overrides))


@pytest.mark.parametrize("law", [stats.norm(5, 1), stats.gamma, stats.gamma(-1), 2.0])
def test_other_things_are_no_durations(law):
    with pytest.raises(fs.InputError, match=r"progression\[0\]\.duration: "):
        well_mixed(law)


@pytest.mark.parametrize(
    "text", ["exp(age)", "exp(-log(age)**2)/age", "age**0.1", "h*(age < 0.01)", "(1 - age/duration)**0.5"]
)
def test_bounded_infectivities_are_accepted(text):
    assert well_mixed(L.Gamma(1, sd=0.5), infectivity=text, traits={"h": L.Lognormal(1, 5)}).compiled.layout.size == 4
