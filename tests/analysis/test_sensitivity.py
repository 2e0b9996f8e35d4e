"""Derivatives by parameters and maps of those by rates, against references and differences of whole solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.adjoint.reverse_mode import ReverseMode
from femsir.analysis import sensitivity as module
from femsir.analysis.sensitivity import sensitivity
from femsir.expressions.derivatives import derivative
from tests.support import LINE, example, reference
from tests.support.regions import MESHES
from tests.support.twins import ageing_twins

L = fs.laws
pytestmark = pytest.mark.filterwarnings("ignore:the front", "ignore:.*too narrow")


def assert_close(found, exact, tolerance=5e-3):
    """Relative to each observable's largest elasticity."""
    for observable, derivatives in exact.items():
        scales = np.array([abs(found.parameters[name]) or 1 for name in derivatives])
        ours = scales * [found.derivatives[observable][name] for name in derivatives]
        theirs = scales * list(derivatives.values())
        errors = np.abs(ours - theirs) / np.abs(theirs).max()
        assert errors.max() < tolerance, (observable, list(derivatives)[errors.argmax()])


def differences(model, times, tolerance=1e-7):
    exact = {observable: {} for observable in model.observables}
    for name, value in model.parameters.items():
        lower, upper = (value * 0.99, value * 1.01) if value else (0, 1e-3)
        limits = [fs.solve(model.replace(parameters={name: v}), times, tolerance=tolerance) for v in (lower, upper)]
        for observable, derivatives in exact.items():
            derivatives[name] = (limits[1].series[observable][-1] - limits[0].series[observable][-1]) / (upper - lower)
    return exact


@pytest.fixture
def without_solving(monkeypatch):
    monkeypatch.setattr(module, "_by_solving", lambda *_: pytest.fail("the adjoint should have given this derivative"))


@pytest.mark.usefixtures("without_solving")
@pytest.mark.parametrize("name", [pytest.param("endemic", marks=pytest.mark.slow), "rabies", "three_ages"])
def test_reference_gradients(name):
    assert_close(sensitivity(fs.load(example(name))), reference(name)["gradient_at_the_end"])


def everywhere(recovery, infectivity, more, drift=None):
    """Parameters in rates, kernels, motion, the start and an observable."""
    parameters = {"contacts": 2.5, "twice": "2*contacts", "reach": 0.2, "mobility": 0.02, "first": 30, "tilt": 0.4}
    return fs.Model(
        fs.box(LINE, 6),
        {
            "S": fs.Compartment(initial="1 + tilt*x", diffusion="mobility*(1 + x)*(1 + (t > 1))"),
            "I": fs.Compartment(diffusion="mobility", drift=drift, infectivity=infectivity),
            "R": fs.Compartment(),
        },
        [
            fs.Seed("S", "I", people="first", where="1 - x"),
            fs.Infection("S", "I", rate="twice/2*(1 + season*x*sin(t))", kernel=fs.kernels.Gaussian("reach")),
            fs.Progression("I", "R", **recovery),
            fs.Death("I", rate="fatality*density()/initial()"),
        ],
        observe={"seen": {"I": "x*reported"}, "new": {"incidence": "S -> I"}},
        parameters=parameters | {"season": 0, "fatality": 0.2, "reported": 0.5} | more,
        run=fs.Run(until=3, every=1, population=1000),
    )


@pytest.mark.slow
@pytest.mark.usefixtures("without_solving")
def test_parameters_anywhere_in_a_markov_model():
    more = {"stay": 1, "strength": 1.2, "wind": 0.1}
    model = everywhere({"duration": L.Exponential("stay")}, "strength", more, ["wind"])
    assert_close(sensitivity(model), differences(model, [2, 3], 1e-5))


@pytest.mark.slow
@pytest.mark.usefixtures("without_solving")
@pytest.mark.parametrize("drift", [None, ["mobility*5"]], ids=["diffusing", "drifting"])
def test_parameters_anywhere_in_a_model_with_a_lognormal_stay(drift):
    more = {"stay": 1, "spread": 0.6, "fading": 0.5}
    model = everywhere({"duration": L.Lognormal("stay", "spread")}, "exp(-fading*age)", more, drift)
    assert_close(sensitivity(model), differences(model, [2, 3], 1e-5))


@pytest.mark.usefixtures("without_solving")
def test_the_final_size_depends_on_a_lognormal_stay_through_its_mean_alone():
    model = fs.Model(
        fs.torus(LINE, 1, order=1),
        {"S": fs.Compartment(initial=0.99), "I": fs.Compartment(initial=0.01), "R": fs.Compartment()},
        [fs.Infection("S", "I", rate="contacts"), fs.Progression("I", "R", duration=L.Lognormal("stay", "spread"))],
        parameters={"contacts": 2, "stay": 1, "spread": 0.4},
    )
    spared = 0.199796  # s = 0.99 exp(−R (1 − s)), with R = contacts · stay
    by_number = -spared * (1 - spared) / (1 - 2 * spared)
    exact = {"S": {"contacts": by_number, "stay": 2 * by_number, "spread": 0}}
    assert_close(sensitivity(model, 20, observables=["S"]), exact)


@pytest.mark.slow
def test_groups_that_age_with_their_clocks():
    aged, staged = (sensitivity(model, 1.5, observables=["ill", "cases"]) for model in ageing_twins())
    exact = {name: {p: d for p, d in found.items() if p != "stay"} for name, found in staged.derivatives.items()}
    assert_close(aged, exact)
    for name, field in aged.fields.items():
        if "birth" in name or "progression[0]" in name:
            assert field == pytest.approx(staged.fields[name], abs=5e-3 * np.abs(field).max())


def test_parameters_that_move_a_jump():
    model = fs.Model(
        fs.torus(LINE, 1, order=1),
        {"A": fs.Compartment(initial=1), "B": fs.Compartment()},
        [fs.Progression("A", "B", rate="speed*(t < closing)"), fs.Death("B", duration=L.Fixed("life"))],
        parameters={"speed": 0.5, "closing": 1.5, "life": 1},
    )
    # A(2) = exp(−speed · closing), and B(2) = A(2 − life) − A(2).
    left, earlier = np.exp([-0.75, -0.5])
    exact = {
        "A": {"speed": -1.5 * left, "closing": -0.5 * left, "life": 0},
        "B": {"speed": 1.5 * left - earlier, "closing": 0.5 * left, "life": 0.5 * earlier},
    }
    assert_close(sensitivity(model, 2), exact)


def test_a_map_adds_up_to_the_derivative_by_a_rate_in_each_region():
    domain = MESHES["triangles"](2)
    model = fs.Model(
        domain,
        {"S": fs.Compartment(initial="1 + y", diffusion=0.02), "I": fs.Compartment(initial="0.1*x", diffusion=0.02)},
        [fs.Infection("S", "I", rate="here*region('west') + there*region('east')")],
        parameters={"here": 2, "there": 2},
    )
    found = sensitivity(model, 1)
    assert_close(found, differences(model, [1]), 1e-3)
    west = np.isin(domain.node_cells, domain.regions["west"])
    field = found.fields["d(I)/d(infection[0].rate)"]
    assert (domain.weights * west) @ field == pytest.approx(found.derivatives["I"]["here"], rel=2e-3)
    assert set(found.fields) <= set(found.to_pyvista().point_data)
    assert found.elasticity("I")["here"] == pytest.approx(2 * found.derivatives["I"]["here"] / found.values["I"])


def test_at_time_zero_only_the_start_matters():
    found = sensitivity(everywhere({"rate": 1}, 1, {}), 0)
    assert found.derivatives["I"] == pytest.approx(dict.fromkeys(found.parameters, 0) | {"first": 1e-3}, abs=1e-9)


@given(st.floats(0.1, 2), st.floats(0.1, 2), st.floats(0.01, 1))
def test_reverse_mode_gives_the_symbolic_derivatives(a, b, x):
    rate = "where(x > 0.5, sqrt(x - 0.5)*a, c**2)*exp(-b*x) + max(a, b)/c + x**b"
    parameters = {"a": a, "b": b, "c": "a*b + 1"}
    model = fs.Model(fs.box(LINE, 1), {"U": fs.Compartment(initial=1)}, [fs.Death(rate=rate)], parameters=parameters)
    expression = model.compiled.events[0].rate.expression
    values = {"x": np.array([x])}
    for name in parameters:
        ours = sum(slope for other, slope in ReverseMode(expression).slopes(values) if other == name)
        with np.errstate(all="ignore"):
            assert ours == pytest.approx(derivative(expression, name).evaluate(values))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"time": -1}, "time"), ({"observables": "I"}, "a list of names"), ({"observables": ["J"]}, "unknown observable")],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(fs.InputError, match=message):
        sensitivity(everywhere({"rate": 1}, 1, {}), **arguments)
