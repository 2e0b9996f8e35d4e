"""What the free engine cannot do, it refuses by name, and the default engine is then one that can."""

import pytest
import skfem
from skfem.helpers import dot, grad

import femsir as fs
from femsir.model.kernels import Flows
from femsir.particles.free.refusals import refusal, suits
from tests.support.regions import halves

TRAVEL = Flows(["west", "west", "east"], ["west", "east", "east"], [9, 1, 5], "a table")
LAPLACIAN = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)))

# The message, the settings of I, and a transition.
CASES = {
    r"infection\[0\] is local": ({}, fs.Infection("S", "I", rate=1)),
    r"infection\[0\].kernel is travel": ({}, fs.Infection("S", "I", rate=1, kernel=TRAVEL)),
    r"death\[0\].rate reads density": ({}, fs.Death(rate="density()")),
    r"death\[0\].rate reads the total of an infectivity": (
        {"infectivity": "exp(-age)"},
        fs.Death(rate="total('force')"),
    ),
    "I is settled": ({"diffusion": 0.1, "settled": True}, fs.Death(rate=1)),
    "compartments.I.motion is a form": ({"motion": LAPLACIAN}, fs.Death(rate=1)),
}


def model_with(settings, transition, **others):
    compartments = {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial=1, **settings)}
    return fs.Model(halves(0.3, 1), compartments, [transition], observe={"force": {"infectivity": {"I": 1}}}, **others)


@pytest.mark.parametrize("message", CASES)
@pytest.mark.filterwarnings("ignore:.*will not stay exactly where it is")
def test_a_refusal_names_the_part_and_the_engine_that_can(message):
    model = model_with(*CASES[message])
    with pytest.raises(fs.InputError, match=f'{message}.*engine = "mesh"'):
        fs.simulate(model, [0], population=20, engine="free")
    assert not suits(model.compiled)


def test_the_default_engine_is_then_the_mesh():
    assert fs.simulate(model_with({}, fs.Death(rate="density()")), [0], population=20).engine == "mesh"


def test_the_initial_density_and_a_total_are_no_obstacle():
    model = model_with({"diffusion": "t"}, fs.Death(rate="initial('S')*total('force')")).compiled
    assert refusal(model) is None
    assert suits(model)


def test_random_rates_are_said_to_be_left_out():
    model = model_with({}, fs.Death(rate="exp(weather)"), random={"weather": fs.Random(sd=1)})
    with pytest.warns(fs.FemsirWarning, match=r"leave out the random fields.*death\[0\]"):
        fs.simulate(model, [0], population=20, engine="free")
