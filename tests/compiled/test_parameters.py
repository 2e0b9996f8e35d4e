"""`Model.parameters` and `Model.replace`."""

import pickle

import numpy as np
import pytest

import femsir as fs
from tests.support import LINE, example

PARAMETERS = {"days": 2, "recovery": "1/days", "contacts": 1.5, "reach": 0.1, "mobility": 1e-3, "first": 0.02}
PARAMETERS |= {"centre": 0.3, "latent": 0.5, "tilt": 0.5, "imports": 5, "seeded": 10, "pull": 0.01}


def everywhere(**values):
    """A model with a parameter in every kind of place."""
    compartments = {
        "S": fs.Compartment(initial="people", diffusion="mobility"),
        "E": fs.Compartment(initial="first*(distance(centre) < 0.2)"),
        "I": fs.Compartment(infectivity="1 + tilt"),
    }
    transitions = [
        fs.Infection("S", "E", by="I", rate="contacts/(1 + total('east'))", kernel=fs.kernels.Gaussian("reach")),
        fs.Progression("E", "I", duration=fs.laws.Exponential("latent")),
        fs.Death("I", rate="recovery*initial()"),
        fs.Arrival("I", people="imports", where="x**tilt"),
        fs.Seed("S", "I", people="seeded"),
    ]
    return fs.Model(
        fs.torus(LINE, 16),
        compartments,
        transitions,
        interactions=[fs.Attraction(strength="pull", kernel=fs.kernels.Gaussian("2*reach"))],
        parameters=PARAMETERS | values,
        fields={"people": "1 + tilt*sin(2*pi*x)"},
        observe={"east": {"I": "x > centre"}},
        run=fs.Run(until=1, every=1, population=1000),
    )


def series(model):
    return np.array(list(fs.solve(model).series.values()))


def test_parameters_are_read_only_numbers():
    parameters = everywhere().parameters
    assert dict(parameters) == PARAMETERS | {"recovery": 0.5}
    with pytest.raises(TypeError):
        parameters["days"] = 3


@pytest.mark.parametrize("name", PARAMETERS)
def test_replacing_equals_building_afresh_and_leaves_the_original_alone(name):
    model = everywhere()
    before = series(model)
    value = 1.25 * model.parameters[name]
    replaced = series(model.replace(parameters={name: value}))
    assert np.array_equal(replaced, series(everywhere(**{name: value})))
    assert not np.array_equal(replaced, before)
    assert np.array_equal(series(model), before)


def test_replacing_a_rate_shares_the_mesh_the_start_and_the_kernel():
    model = everywhere()
    old = model.compiled
    new = model.replace(parameters={"contacts": 3}).compiled
    assert new.domain is old.domain
    assert new.start is old.start
    kernel = old.infections[0].force.kernel
    assert new.discretisation.convolution(kernel, 0) is old.discretisation.convolution(kernel, 0)


def test_a_replaced_scenario_records_and_carries_its_values():
    model = fs.load(example("three_ages")).replace(parameters={"recovery.old": 0.5, "caution": "2*transmission"})
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert (copy.parameters["recovery.old"], copy.parameters["recovery.child"]) == (0.5, 1.3)
        assert copy.parameters["caution"] == 0.5
        assert copy.description.scenario["parameters"]["recovery"]["old"] == 0.5


@pytest.mark.parametrize(
    ("values", "message"),
    [({"contact": 1}, "Did you mean 'contacts'"), ({"reach": -1}, "kernel.scale"), ({"days": "x"}, "parameters.days")],
)
def test_bad_replacements_are_refused(values, message):
    with pytest.raises(fs.InputError, match=message):
        everywhere().replace(parameters=values)


def test_a_population_that_names_a_field_is_its_total_and_follows_its_parameters():
    model = fs.Model(
        fs.box([(0, 2)], 8),
        {"S": fs.Compartment(initial="people"), "I": fs.Compartment()},
        [fs.Seed("S", "I", people=6)],
        parameters={"peak": 300, "one": "1/population()"},
        fields={"people": "peak*x"},
        run=fs.Run(population="people"),
    )
    for changed, population in ((model, 600), (model.replace(parameters={"peak": 600}), 1200)):
        assert changed.run.population == population
        assert changed.parameters["one"] == 1 / population
        assert changed.compiled.start.shares[1] == pytest.approx(6 / population)
