"""Derivatives of syntax trees, against differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femsir as fs
from femsir.expressions.derivatives import derivative
from femsir.expressions.parser import FUNCTIONS
from femsir.expressions.scope import Scope

DOMAIN = fs.torus([(0, 1)], 4)


def parsed(text, beta=0.4):
    scope = Scope(DOMAIN)
    scope.define_parameter("beta", beta)
    scope.define_parameter("square", "beta**2")
    return scope.rate_expression("key", text)


def check(text):
    at = {"x": np.float64(0.3)}
    step = 1e-6
    by_x = parsed(text).evaluate({"x": 0.3 + step}) - parsed(text).evaluate({"x": 0.3 - step})
    by_beta = parsed(text, 0.4 + step).evaluate(at) - parsed(text, 0.4 - step).evaluate(at)
    for name, difference in (("x", by_x), ("beta", by_beta)):
        assert derivative(parsed(text), name).evaluate(at) == pytest.approx(difference / (2 * step), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_slopes(name):
    arguments = ["x + square", "beta*x + 0.05", "0.9 - x*beta"][: FUNCTIONS[name][1] or 2]
    check(f"{name}({', '.join(arguments)})")


@given(
    st.recursive(
        st.sampled_from(["x", "beta", "square", "2"]),
        lambda parts: (
            st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts)
            | st.builds("{}/(2 + sin({}))".format, parts, parts)
            | st.builds("-tanh({})".format, parts)
        ),
        max_leaves=8,
    )
)
@settings(max_examples=50)
def test_the_chain_rule_holds_through_parameters_that_are_defined_from_others(text):
    check(text)
