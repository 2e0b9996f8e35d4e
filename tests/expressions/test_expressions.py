import datetime
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femsir as fs
from femsir.expressions.scope import Scope
from tests.support import SQUARE

DOMAIN = fs.torus(SQUARE, 4)
SCOPE = Scope(DOMAIN, compartments=["S", "I"], begin=datetime.date(2014, 5, 12))
SCOPE.define_parameter("beta", 2)
SCOPE.define_parameter("half", "beta/4")
SCOPE.define_field("ramp", "3*x")
POINT = np.array([[0.1, 0.7]])


def value(given, time=2.0):
    return SCOPE.field("key", given, signed=True)(POINT, time)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("beta*half + ramp", 1.3),
        ("-x**2", -0.01),
        ("(x < 1) + (y < 1) - (t < 1)", 2),
        ("1 < t < 3", 1),
        ("1 < t < 1.5", 0),
        ("t > 1 and not x > 0.5", 1),
        ("(t > 3) | (x < 0.5)", 1),
        ("5 if t < 1 else 7", 7),
        ("where(x > 0.5, log(x - 1), 4)", 4),
        ("min(3, t, 5) + max(x, y) + clip(t, 0, 1)", 3.7),
        ("7 % t + 7 // t", 4),
        ("distance(0.9, 0.7)", 0.2),
        (" 1 +\n 2", 3),
        ("pow(t, 3)", 8),
        ("date('2014-06-01') - t", 18),
    ],
)
def test_expressions(text, expected):
    assert value(text) == pytest.approx(expected)


arithmetic = st.recursive(
    st.sampled_from(["x", "y", "t", "2", "0.5", "pi"]),
    lambda parts: (
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*<"), parts)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "abs", "-"]), parts)
    ),
)


@given(arithmetic)
@settings(max_examples=100)
def test_expressions_mean_what_they_mean_in_python(text):
    assert value(text) == pytest.approx(1.0 * eval(text, vars(math) | {"x": 0.1, "y": 0.7, "t": 2.0}), abs=1e-12)


@given(st.text("xt01.e+-*/()<>,_ []'\\:=\0é", max_size=12))
@settings(max_examples=300)
def test_any_text_gives_a_finite_number_or_a_clear_error(text):
    try:
        outcome = np.isfinite(value(text))
    except fs.InputError as error:
        outcome = str(error).startswith("key: ")
    assert outcome


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "not allowed"),
        ("x.__class__", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[x for x in t]", "not allowed"),
        ("'text'", "not allowed"),
        ("open('file')", "unknown function 'open'"),
        ("import os", "cannot read"),
        ("1 # + x", "cannot read"),
        ("betta", "Did you mean 'beta'"),
        ("beta*I", "already multiplied by the cases"),
        ("ln(2)", "written log"),
        ("date('1 June')", "year-month-day"),
        ("z", "unknown name 'z'"),
        ("x^2", r"\*\*"),
        ("t > 1 & t < 2", "brackets"),
        ("beta(1 + x)", "to multiply"),
        ("sin(x, y)", "takes 1"),
        ("distance(x, 0)", "fixed point"),
        ("distance(1)", r"distance\(x, y\)"),
        ("9**9**9", "finite"),
        ("1/(x - 0.1)", "inf at x = 0.1"),
        ("sqrt(-x) < 1", "nan"),
        ("-" * 500 + "1", "nested"),
        ("1+" * 6000 + "1", "limit"),
    ],
)
def test_bad_expressions_are_refused(text, message):
    with pytest.raises(fs.InputError, match=message):
        value(text)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, y: x + 2 * y, 1.5),
        (lambda y: y, 0.7),
        (lambda t: 1 if t < 1 else 5, 5),
        (lambda t, x, y: t * x, 0.2),
        (lambda a, b, t: a * t + b, 0.9),
        (lambda x, y, scale=3: scale * x, 0.3),
        (lambda x, y: math.exp(x) if y > 0.5 else 0, math.exp(0.1)),
    ],
)
def test_callables_get_their_arguments_by_name(function, expected):
    assert SCOPE.field("key", function)(np.repeat(POINT, 3, axis=0), 2.0) == pytest.approx([expected] * 3)


@pytest.mark.parametrize("text", ["0.3 - 0.1*3*(t > 1)", "0.3 - 0.1*3", "x*(1 - sin(t)**2 - cos(t)**2 - 1e-16)"])
def test_round_off_below_zero_is_zero(text):
    assert SCOPE.field("key", text)(POINT, 2.0)[0] == 0


def test_a_small_negative_value_is_no_round_off():
    with pytest.raises(fs.InputError, match="negative"):
        SCOPE.field("key", "-1e-17*t")(POINT, 2.0)


def test_nodal_values_are_interpolated():
    assert value(DOMAIN.nodes[:, 0]) == pytest.approx(0.1)
    assert value(DOMAIN.linear.nodes[:, 0]) == pytest.approx(0.1)


@pytest.mark.parametrize("bad", [lambda p: p, lambda x, y: None, lambda x, y: np.ones(7), np.ones(3), {"a": 1}, True])
def test_other_things_are_no_fields(bad):
    with pytest.raises(fs.InputError, match=r"^key: "):
        value(bad)


@pytest.mark.parametrize(
    ("given", "times"),
    [
        ("1 - (t > 2)*(t < 2.06)*x", [2, 2.06]),
        ("abs(t - 3.3) < 1e-6", [3.3 - 1e-6, 3.3, 3.3 + 1e-6]),
        ("t % 4 < 1", [1, 4, 5]),
        ("2 + sin(t)", []),
        (lambda t, x: 2 + np.sin(t) + x * (2 < t < 2.06), [2, 2.06]),
        (lambda t: 2 + np.tanh(50 * (t - 1)), []),
    ],
)
def test_switches_are_found(given, times):
    found = np.unique(np.round(SCOPE.field("key", given).switches(6), 10))
    assert found == pytest.approx(times, abs=1e-9)
