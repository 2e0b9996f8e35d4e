"""The compiled interpreter of formulas, against the trees' own numpy functions."""

import inspect

import numpy as np
import pytest

from femsir.expressions.operations import OPERATIONS
from femsir.expressions.tree import Call, Constant, Variable
from femsir.particles.formulas import compile_trees, enclose, evaluate, new_stack
from femsir.runtime.jit import compiled

NAMES = ("x", "y", "z")
X, Y, Z = map(Variable, NAMES)
LANDMARKS = np.array([-3, -2, -1, -0.5, 0, 0, 0.5, 1, 2, 3])


@compiled
def interpret(programs, stack, lows, highs, points, values, bounds):
    for box in range(len(lows)):
        bounds[box, 0], bounds[box, 1] = enclose(programs, 1, lows[box], highs[box], stack)
        for k in range(points.shape[1]):
            values[box, k] = evaluate(programs, 1, points[box, k], stack)


def interpreted(tree, lows, highs, points):
    """The values at points given as (box, point, input), and the bounds on each box."""
    programs = compile_trees([None, (tree, NAMES)])
    values = np.empty(points.shape[:2])
    bounds = np.empty((len(lows), 2))
    interpret(programs, new_stack(programs), lows, highs, points, values, bounds)
    return values, bounds


def random_boxes(rng, count=400):
    """Boxes whose sides often end on whole numbers or have no length, and points in them, corners included."""
    shape = (2, count, 3)
    ends = np.where(rng.random(shape) < 0.5, rng.choice(LANDMARKS, shape), rng.normal(0, 2, shape))
    ends[1] = np.where(rng.random(shape[1:]) < 0.3, ends[0], ends[1])
    lows, highs = np.sort(ends, axis=0)
    anywhere = rng.uniform(-4, 4, (count, 60, 3))
    anywhere[:, :20] = rng.choice(LANDMARKS, (count, 20, 3))
    return lows, highs, np.clip(anywhere, lows[:, None], highs[:, None])


def arity(operation):
    if operation == "where":
        return 3
    function = OPERATIONS[operation]
    if not isinstance(function, np.ufunc):
        function = inspect.getclosurevars(function).nonlocals.get("test", np.power)
    return function.nin


def check(tree, rng):
    """Returns the share of boxes with a defined value that have finite bounds."""
    lows, highs, points = random_boxes(rng)
    values, bounds = interpreted(tree, lows, highs, points)
    with np.errstate(all="ignore"):
        exact = np.broadcast_to(tree.evaluate(dict(zip(NAMES, points.transpose(2, 0, 1), strict=True))), values.shape)
        np.testing.assert_allclose(values, exact, rtol=1e-9, atol=1e-12)
        slack = 1e-12 * (1 + np.abs(exact))
        outside = (exact < bounds[:, :1] - slack) | (exact > bounds[:, 1:] + slack)
    assert not outside.any()
    at_points, tight = interpreted(tree, lows, lows, lows[:, None].copy())
    unknown = np.isnan(tight) & np.isinf(at_points)  # hypot(inf, nan) is inf, of which an interval need know nothing
    np.testing.assert_array_equal(tight[~unknown], at_points.repeat(2, axis=1)[~unknown])
    return np.isfinite(bounds).all(axis=1).sum() / max(np.isfinite(exact).any(axis=1).sum(), 1)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_operation_has_its_value_and_lies_within_its_bounds(operation):
    assert check(Call(operation, *[X, Y, Z][: arity(operation)]), np.random.default_rng(0)) > 0.4


def test_random_formulas_have_their_values_and_lie_within_their_bounds():
    rng = np.random.default_rng(1)
    # These would turn a difference in the last bit, between numpy's functions and the C library's, into a jump.
    continuous = [
        "add",
        "subtract",
        "multiply",
        "divide",
        "negative",
        "abs",
        "minimum",
        "maximum",
        "hypot",
        "sqrt",
        "tanh",
        "arctan",
    ]
    for _ in range(100):
        nodes = [X, Y, Z, Constant(2), Call("less", X, Y), Call("where", Call("greater", Z, Constant(0)), X, Y)]
        for operation in rng.choice(continuous, 5):
            nodes.append(Call(operation, *(nodes[k] for k in rng.integers(len(nodes), size=arity(operation)))))
        check(nodes[-1], rng)


@pytest.mark.parametrize(
    ("tree", "expected"),
    [
        (Y, (1, 2)),
        (Call("divide", Constant(1), Call("add", Constant(1), Call("power", X, Constant(2)))), (0.1, 1)),
        (Call("where", Call("greater", Y, Constant(0)), Y, Call("log", Z)), (1, 2)),
        (Call("maximum", Constant(0), Call("subtract", Y, X)), (0, 3)),
    ],
)
def test_bounds_are_the_true_range_when_each_input_is_used_once(tree, expected):
    lows, highs = np.array([[[-1.0, 1, -2]], [[3.0, 2, -1]]])
    assert interpreted(tree, lows, highs, lows[:, None].copy())[1][0] == pytest.approx(expected)
