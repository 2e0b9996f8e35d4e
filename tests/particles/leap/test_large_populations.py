"""Very many individuals, against the limit on the same mesh and against its fluctuations."""

import numpy as np
import pytest

import femsir as fs
from femsir import Compartment, Infection, Progression, kernels, laws
from tests.support import series_error, slope
from tests.support.leaping import SEED, strip

TIMES = np.arange(0.0, 13, 2)
RECOVERY = Progression("I", "R", rate=0.4)
CONTACT = Infection("S", "I", rate=1, kernel=kernels.Gaussian(0.4))


def epidemic(transitions, motion=None, case=None, tolerance=1e-5, **settings):
    motion = {"diffusion": 0.05} | (motion or {})
    compartments = {
        "S": Compartment(initial="1 + 0.5*cos(2*x)", **motion),
        "E": Compartment(**motion),
        "I": Compartment(initial="0.04*exp(-2*x)", **motion, **(case or {})),
        "R": Compartment(**motion),
    }
    observe = {"east": {"I": "x > 2"}, "new": {"incidence": "I -> R"}}
    run = fs.Run(population=10**13, tolerance=tolerance)
    return fs.Model(strip(18), compartments, transitions, observe=observe, run=run, **settings)


def latent(exit_law, tolerance=1e-5):
    infection = Infection("S", "E", by="I", rate=1.5)
    return epidemic([infection, Progression("E", "I", **exit_law), RECOVERY], tolerance=tolerance)


MODELS = {
    "latent": lambda: latent({"rate": 1}),
    "a fixed and a long duration": lambda: epidemic(
        [
            Infection("S", "E", by="I", rate=1.5),
            Progression("E", "I", duration=laws.Fixed(0.73)),
            RECOVERY,
            Progression("R", "S", duration=laws.Gamma(12, sd=6)),
        ]
    ),
    "traits and age": lambda: epidemic(
        [CONTACT, RECOVERY], case={"infectivity": "2*vigour*age/(1 + age)", "traits": {"vigour": laws.Uniform(0, 2)}}
    ),
    "two-point kernel": lambda: epidemic(
        [Infection("S", "I", rate=1, kernel=lambda x, y: np.exp(-4 * (x[0] - y[0] - 0.3) ** 2)), RECOVERY]
    ),
    "shrinking kernel, at the target": lambda: epidemic(
        [Infection("S", "I", rate=1, kernel=kernels.Gaussian("0.6 - 0.2*(t > 5)"), normalise="target"), RECOVERY]
    ),
    "seasons and a lockdown": lambda: epidemic(
        [Infection("S", "I", rate="(1 + 0.5*sin(5*t)) * (1 - 0.6*(t > 4.3))"), RECOVERY],
        motion={"diffusion": "0.05 * (1 - 0.8*(t > 4.3))"},
    ),
    "settled": lambda: epidemic([CONTACT, RECOVERY], motion={"settled": True}),
    "drift and attraction": lambda: epidemic(
        [CONTACT, RECOVERY],
        motion={"drift": ["0.1*sin(t)"]},
        interactions=[fs.Attraction(strength=0.3, kernel=kernels.Gaussian(0.4), towards="S")],
    ),
    "rates that read the state": lambda: epidemic(
        [Infection("S", "I", rate="1/(1 + 5*total('I'))"), Progression("I", "R", rate="0.4/(1 + 3*density('I'))")]
    ),
    "a progression that spreads": lambda: epidemic([Progression("S", "I", rate="4*density('I')"), RECOVERY]),
    "growth under mass action": lambda: epidemic(
        [Infection("S", "I", rate=0.5, normalise="none"), RECOVERY, fs.Birth("S", rate=0.3), fs.Death(rate=0.05)]
    ),
    "groups that mix and age": lambda: epidemic(
        [
            Infection("S", "I", rate=0.3, mixing=[[4, 2], [1, 2]], kernel=kernels.Gaussian(0.4)),
            Progression("I", "R", duration=laws.Lognormal(2.5, sd=1)),
            Progression("*.child", "*.adult", rate=0.1),
        ],
        groups={"child": 1, "adult": 2},
    ),
}


def error_of_a_run(model, limit):
    runs = fs.simulate(model, TIMES, seed=SEED, engine="leap", workers=1)
    return max(series_error(runs.mean(name), series) for name, series in limit.series.items() if series.any())


@pytest.mark.parametrize("name", MODELS)
def test_a_huge_population_follows_the_limit(name):
    model = MODELS[name]()
    error = error_of_a_run(model, fs.solve(model, TIMES))
    assert error < 0.01


@pytest.mark.parametrize(
    "exit_law", [{"rate": 1}, pytest.param({"duration": laws.Gamma(1, sd=0.5)}, marks=pytest.mark.slow)]
)
def test_the_mean_has_order_two_in_the_step(exit_law):
    limit = fs.solve(latent(exit_law, tolerance=1e-7), TIMES)
    tolerances = np.array([6.4e-4, 8e-5, 1e-5])
    errors = [error_of_a_run(latent(exit_law, tolerance), limit) for tolerance in tolerances]
    assert slope(tolerances ** (1 / 3), errors) == pytest.approx(2, abs=0.25)


def test_the_spread_is_that_of_the_fluctuations():
    model = epidemic([CONTACT, RECOVERY])
    noise = fs.fluctuate(fs.solve(model, TIMES), population=10**8, start="fixed")
    runs = fs.simulate(model, TIMES, population=10**8, runs=1500, seed=SEED, start="fixed", engine="leap", workers=1)
    for name in ("S", "I", "east", "new"):
        assert runs.std(name)[1:] == pytest.approx(noise.std(name)[1:], rel=4 / np.sqrt(2 * len(runs)))
