"""`reliable` against the spread of runs, and in each way that a Gaussian band can fail."""

import numpy as np
import pytest

import femsir as fs
from tests.support import LINE, example

POINT = fs.torus(LINE, 2, order=1)


def outbreak(first_cases, population, rate=2.5, times=range(25), recovery=None, domain=POINT, **options):
    model = fs.Model(
        domain,
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(), "R": fs.Compartment()},
        [
            fs.Seed("S", "I", people=first_cases),
            fs.Infection("S", "I", rate=rate, kernel=options.pop("kernel", fs.kernels.Expression("1"))),
            recovery or fs.Progression("I", "R", rate=1),
        ],
        observe={"everyone": {"S": 1, "I": 1, "R": 1}, "new": {"incidence": "S -> I"}},
        run=fs.Run(population=population),
        **options,
    )
    return fs.fluctuate(fs.solve(model, times))


def flags_and_agreement(noise, runs):
    """For each observable and time: what `reliable` says, and whether the deviation is within 25% of the runs'."""
    unit = 0.01 / noise.population
    flags = np.array([noise.reliable(name) for name in noise.series], bool)
    ratios = np.array([(noise.series[name] + unit) / (runs.std(name) + unit) for name in noise.series])
    return flags, np.abs(ratios - 1) < 0.25


@pytest.mark.parametrize("population", [10**4, 10**8, 10**14])
def test_the_rise_from_five_first_cases_is_unreliable_however_large_the_population(population):
    noise = outbreak(5, population, times=[0, 0.01, *range(1, 25)])
    rising = noise.times <= noise.times[noise.limit.series["I"].argmax()]
    for name in ("S", "I", "R", "new"):
        assert not noise.reliable(name)[rising].any()
    assert noise.reliable("everyone").all()


def test_five_first_cases_are_few_even_if_they_can_hardly_die_out():
    noise = outbreak(
        5, 10**7, rate=12, times=np.arange(9) / 8, recovery=fs.Progression("I", "R", duration=fs.laws.Fixed(2))
    )
    assert not noise.reliable("I").any()


@pytest.mark.parametrize(("first_cases", "expected"), [(5, 0), (2000, 1)])
def test_a_bottleneck_is_seen_between_the_output_times(first_cases, expected):
    assert outbreak(first_cases, 10**6, times=[40]).reliable("R").tolist() == [expected]


def test_a_trough_between_two_waves_is_a_bottleneck():
    noise = outbreak(2000, 10**7, rate="2.5*(t > 7)", times=range(16))
    flags = noise.reliable("I")
    assert flags[:4].all()
    assert not flags[7:].any()


@pytest.mark.slow
def test_a_delay_spoils_the_band_at_the_peak_and_only_there():
    peak = outbreak(100, 10**9).peak("I").time
    noise = outbreak(100, 10**9, times=[0, *(peak + np.arange(-8, 5))])
    flags, agree = flags_and_agreement(
        noise, fs.simulate(noise.limit.model, noise.times, runs=300, seed=1, engine="leap")
    )
    assert noise.times[~flags[1]].tolist() == noise.times[~agree[1]].tolist() == [peak]


def test_noise_that_the_band_leaves_out_makes_it_unreliable():
    with pytest.warns(fs.FemsirWarning, match="random"):
        noise = outbreak(2000, 10**6, rate="2.5*exp(weather)", random={"weather": fs.Random(sd=0.1)})
    assert not noise.reliable("I")[1:].any()
    assert outbreak(2000, 10**6, times=range(8)).reliable("I").all()


@pytest.mark.parametrize(("population", "least_share"), [(1000, 0), (10_000, 0.95)])
def test_what_is_called_reliable_has_the_spread_of_runs(population, least_share):
    """With 1,000 individuals there are few on each node, and the band is up to 60% too wide."""
    model = fs.load(example("ring_local"), {"domain.order": 1, "run.population": population})
    flags, agree = flags_and_agreement(
        fs.fluctuate(fs.solve(model)), fs.simulate(model, runs=300, seed=1, engine="leap")
    )
    assert agree[flags].all()
    assert flags[agree].mean() >= least_share
    assert agree.all() == bool(least_share)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["brownian_torus", "still_torus", "grid_infectivity", "still_box", "mean_field", "ring_local"]
)
def test_the_papers_scenarios_are_reliable_nearly_everywhere(name):
    noise = fs.fluctuate(fs.solve(fs.load(example(name))))
    assert np.mean([noise.reliable(observable) for observable in noise.series]) >= 0.95
