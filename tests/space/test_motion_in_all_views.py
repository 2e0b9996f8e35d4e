"""Borders, settled motion and users' forms in the limit, the error bars and the engines."""

import runpy

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import femsir as fs
from tests.support import ROOT, z_scores
from tests.support.regions import halves

pytestmark = pytest.mark.filterwarnings("ignore:.*too narrow")


def outbreak(domain, kernel=None, **motion):
    """It starts in the west, where nine in ten people live."""
    compartments = {
        "S": fs.Compartment(initial="8.1*region('west') + region('east')", **motion),
        "I": fs.Compartment(initial="0.9*region('west')", **motion),
        "R": fs.Compartment(**motion),
    }
    transitions = [fs.Infection("S", "I", rate=2, kernel=kernel), fs.Progression("I", "R", rate=1)]
    observe = {"R {region}": {"R": 1}, "all {region}": {"S": 1, "I": 1, "R": 1}}
    return fs.Model(domain, compartments, transitions, observe=observe)


@pytest.mark.parametrize("order", [1, 2])
def test_without_motion_no_noise_and_nobody_crosses(order):
    model = outbreak(halves(0.3, order))
    noise = fs.fluctuate(fs.solve(model, [2]), 1000)
    assert noise.std("R west", 2) > 0.005
    assert noise.std("R east", 2) == pytest.approx(0, abs=1e-12)
    for engine in ("mesh", "leap"):
        runs = fs.simulate(model, [2], population=1000, runs=3, seed=0, engine=engine, workers=1)
        assert runs.series["R west"].min() > 0.2
        assert not runs.series["R east"].any()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_settled_population_stays_put_while_an_outbreak_crosses(order):
    limit = fs.solve(outbreak(halves(0.15, order), diffusion=0.05, settled=True), [0, 12])
    before, after = sum(limit.fields[name] for name in "SIR")
    assert limit.series["R east"][1] > 0.06
    assert after == pytest.approx(before, rel=1e-9)


@pytest.mark.parametrize("settled", [False, True])
def test_individuals_cross_a_border_as_the_limit_and_its_error_bars_say(settled):
    model = outbreak(halves(0.25, 1), diffusion=0.03, settled=settled)
    noise = fs.fluctuate(fs.solve(model, [0.7]), 4000)
    runs = fs.simulate(model, [0.7], population=4000, runs=300, seed=0, engine="mesh", workers=1)
    # The number of people in a region is linear, so its mean has no lag of order 1/N.
    assert abs(z_scores(runs.series["all east"][:, 0], noise.limit.series["all east"][0])) < 4
    for name in ("all east", "R east"):
        assert runs.std(name)[0] == pytest.approx(noise.std(name, 0.7), rel=4 / np.sqrt(2 * 300))


@pytest.mark.parametrize("order", [1, 2])
def test_a_form_for_plain_diffusion_gives_the_built_in_results(order):
    domain = halves(0.25, order)
    form = skfem.BilinearForm(lambda u, v, _: 0.03 * dot(grad(u), grad(v)))
    own, built_in = (
        fs.fluctuate(fs.solve(outbreak(domain, **motion), [1]), 1000)
        for motion in ({"motion": form}, {"diffusion": 0.03})
    )
    assert own.limit.fields["I"] == pytest.approx(built_in.limit.fields["I"], rel=1e-5)
    assert own.std("R east", 1) == pytest.approx(built_in.std("R east", 1), rel=1e-5)
    for engine in ("mesh", "leap"):
        settings = {"population": 500, "runs": 2, "seed": 0, "engine": engine, "workers": 1}
        own_runs, built_in_runs = (fs.simulate(noise.limit.model, [1], **settings) for noise in (own, built_in))
        assert np.array_equal(own_runs.series["all east"], built_in_runs.series["all east"])


def test_the_limit_takes_a_form_that_removes_people():
    form = skfem.BilinearForm(lambda u, v, _: 0.1 * dot(grad(u), grad(v)) + 0.7 * u * v)
    model = fs.Model(halves(0.3, 2), {"U": fs.Compartment(initial="1 + region('west')", motion=form)})
    assert fs.solve(model, [2]).series["U"][0] == pytest.approx(np.exp(-1.4), rel=1e-4)


def test_the_example_of_a_form_holds_foxes_back_without_piling_them_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(ROOT / "examples" / "own_operator.py")
    limit, _, _ = example["main"](cells=(20, 10), population=3000, runs=2)
    assert (tmp_path / "own_operator.png").stat().st_size > 10_000
    assert limit.fields["S"].max() <= limit.fields["S"][0].max() * (1 + 1e-9)
    assert limit.series["ill beyond the river"].max() > 0.02
