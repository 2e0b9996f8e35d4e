"""Births, deaths, arrivals and groups among free individuals, against exact laws, the limit and the references."""

import numpy as np
import pytest
from scipy import stats

import femsir as fs
from femsir.runtime import resources
from tests.support import HOLED, LINE, SQUARE, example, fit, head_counts, reference, unstructured, z_scores


def simulate(model, times, **settings):
    return fs.simulate(model, times, engine="free", workers=1, **settings)


def birth_death_law(ancestors, birth, death, time, most=200):
    """Kendall (1948): each line is extinct, or else geometric."""
    growth = np.exp((birth - death) * time)
    extinct = death * (growth - 1) / (birth * growth - death)
    ratio = extinct * birth / death
    line = np.append(extinct, (1 - extinct) * (1 - ratio) * ratio ** np.arange(most))
    law = np.ones(1)
    for _ in range(ancestors):
        law = np.convolve(law, line)
    return law / law.sum()


def poisson_law(mean):
    law = stats.poisson.pmf(np.arange(200), mean)
    return law / law.sum()


def test_a_linear_birth_death_process_has_kendalls_law():
    """The largest families outgrow the arrays, and some die out."""
    transitions = [fs.Birth("U", rate=2), fs.Death(rate=1)]
    model = fs.Model(fs.box(LINE, 4), {"U": fs.Compartment(initial=1, diffusion=0.1)}, transitions)
    counts = head_counts(simulate(model, [2], population=3, runs=1500, seed=1), "U")
    assert counts.min() == 0
    assert counts.max() > 80
    assert fit(counts, birth_death_law(3, 2, 1, 2)) > 0.001
    assert fit(counts, birth_death_law(3, 2, 1.15, 2)) < 1e-4


@pytest.mark.parametrize(
    ("death", "mean"),
    [({"rate": 1}, 10 * (1 + np.exp(-2))), ({"duration": fs.laws.Fixed(0.5)}, 5 * (2**2 - 1.5**2))],
)
def test_arrivals_who_die_are_poisson_and_placed_as_told(death, mean):
    transitions = [fs.Arrival("U", people="10*t", where="x", name="come"), fs.Death("U", name="go", **death)]
    observe = {"x": {"U": "x"}, "come": {"cumulative": "come"}, "go": {"cumulative": "go"}}
    compartments = {"V": fs.Compartment(initial="x"), "U": fs.Compartment()}
    model = fs.Model(fs.box(LINE, 8), compartments, transitions, observe=observe, run=fs.Run(population=2))
    runs = simulate(model, [2], runs=1000, seed=2)
    assert fit(head_counts(runs, "U"), poisson_law(mean)) > 0.001
    assert fit(head_counts(runs, "U"), poisson_law(1.1 * mean)) < 1e-4
    assert np.array_equal(head_counts(runs, "come") - head_counts(runs, "go"), head_counts(runs, "U"))
    # Their density is x times that of the first population, which is x too.
    assert abs(z_scores(runs.series["x"] - 3 / 4 * runs.series["U"], 0)) < 3.5
    assert abs(z_scores(runs.series["x"] - 2 / 3 * runs.series["U"], 0)) > 10


def test_offspring_are_born_at_their_parents_place_and_all_are_shown():
    compartments = {"P": fs.Compartment(initial=1), "C": fs.Compartment()}
    model = fs.Model(unstructured(0.2, 1, HOLED), compartments, [fs.Birth("C", by="P", rate="40*(x < 0.5)")])
    runs = simulate(model, [0, 1], population=30, seed=3)
    parents, _ = runs.individuals(0)
    points, compartments = runs.individuals(1)
    assert len(points) == 30 + head_counts(runs, "C")[0]
    assert np.array_equal(np.unique(points[compartments == 1], axis=0), np.unique(parents[parents[:, 0] < 0.5], axis=0))


def test_a_population_that_dies_out_is_a_result():
    """The rates are then 0/0, and there is nobody left to try the time steps on."""
    compartments = {
        "S": fs.Compartment(initial=1, diffusion="0.01*(1 + x)"),
        "I": fs.Compartment(initial=1, drift=[0.1]),
    }
    transitions = [
        fs.Infection("S", "I", rate="total('S')/total()", kernel=fs.kernels.Gaussian(0.2)),
        fs.Birth("S", rate="0.1*total('S')/total()"),
        fs.Death(rate=4),
    ]
    runs = simulate(fs.Model(fs.torus(LINE, 16), compartments, transitions), [0, 6], population=10, runs=2, seed=4)
    assert runs.series["S"][:, -1].tolist() == runs.series["I"][:, -1].tolist() == [0, 0]
    assert len(runs.individuals()[0]) == 0


def test_a_population_that_outgrows_the_memory_is_an_error(monkeypatch):
    model = fs.Model(fs.box(LINE, 4), {"U": fs.Compartment(initial=1)}, [fs.Birth("U", rate=1)])
    monkeypatch.setattr(resources, "_memory", lambda: 5e7)
    with pytest.raises(fs.InputError, match=r"of memory.*has grown from 100 to [\d,]+ by t = "):
        simulate(model, [100], population=100, seed=5)


def test_a_change_of_group_keeps_the_clock_and_the_traits():
    ill = fs.Compartment(initial=1, infectivity="strength*age", traits={"strength": fs.laws.Uniform(0, 2)})
    transitions = [fs.Progression("*.young", "*.old", rate=2), fs.Death("I", duration=fs.laws.Fixed(1))]
    observe = {"old": {"I.old": 1}, "force": {"infectivity": {"I": 1}}}
    model = fs.Model(fs.box(LINE, 4), {"I": ill}, transitions, groups={"young": 1, "old": 0}, observe=observe)
    runs = simulate(model, [0.1, 0.9, 1.01], population=500, runs=10, seed=6)
    assert (runs.series["I"] == [1, 1, 0]).all()
    assert runs.series["force"][:, 1] == pytest.approx(9 * runs.series["force"][:, 0], rel=1e-12)
    assert abs(z_scores(runs.series["old"][:, 1], 1 - np.exp(-1.8))) < 4.5


def endemic_with_groups(contacts, normalise):
    """Everything at once: motion, groups that age, births, deaths, arrivals, seeds, infection age and a total."""
    compartments = {
        "S": fs.Compartment(initial="1 + x", diffusion="0.003*(1 + 2*(t > 1))"),
        "I": fs.Compartment(diffusion=0.002, infectivity="shedding*2*age"),
        "R": fs.Compartment(diffusion=0.005),
    }
    infection = fs.Infection(
        "S",
        "I",
        rate=f"{contacts}/(1 + 3*total('I'))",
        kernel=fs.kernels.Gaussian(0.08),
        normalise=normalise,
        mixing=[[1.5, 1], [0.6, 1]],
    )
    transitions = [
        fs.Seed("S", "I", people=600, where="x < 0.4"),
        infection,
        fs.Progression("I", "R", duration=fs.laws.Uniform(0.5, 1.5)),
        fs.Progression("*.child", "*.adult", rate=0.7),
        fs.Birth("S.child", by="*.adult", rate=0.6),
        fs.Death(rate="0.5*x"),
        fs.Arrival("I", people=200, where="x > 0.8"),
    ]
    return fs.Model(
        fs.box(LINE, 24),
        compartments,
        transitions,
        groups={"child": 0.4, "adult": 0.6},
        parameters={"shedding": {"child": 1.5, "adult": 0.7}},
        observe={"east": {"I.child": "x"}, "cases": {"cumulative": "S -> I"}},
        run=fs.Run(population=10_000),
    )


@pytest.mark.parametrize("normalise", ["source", pytest.param("none", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*far from reciprocal")  # on purpose, so that a transposed matrix would show
def test_runs_with_every_kind_of_event_agree_with_the_limit(normalise):
    runs = simulate(endemic_with_groups(2, normalise), [1, 2], runs=16, seed=7)

    def largest_z(contacts):
        limit = fs.solve(endemic_with_groups(contacts, normalise), [1, 2], tolerance=1e-3)
        return max(np.abs(z_scores(runs.series[name], values)).max() for name, values in limit.series.items())

    # Twelve comparisons, each by Student's law with 15 degrees of freedom.
    assert largest_z(2) < stats.t.isf(0.001 / 24, 15) < largest_z(2.2)


def test_an_open_population_does_not_depend_on_the_workers():
    model = fs.Model(
        fs.box(SQUARE, 6),
        {"S": fs.Compartment(initial=1, diffusion=0.01), "I": fs.Compartment(initial=0.2)},
        [
            fs.Infection("S", "I", rate=2, kernel=fs.kernels.Gaussian(0.2)),
            fs.Birth("S", rate=1),
            fs.Arrival("I", people=90),
        ],
        run=fs.Run(population=100),
    )
    one, three = (fs.simulate(model, [2], runs=6, seed=8, engine="free", workers=workers) for workers in (1, 3))
    assert np.array_equal(one.series["I"], three.series["I"])


def check_moments(runs, name, mean, std):
    """Four standard errors, over some fifty comparisons. The means also lag by O(1/N), a fraction of their spread."""
    noisy = np.asarray(std) > 1e-12
    assert np.abs((runs.mean(name) - mean)[noisy] / std[noisy]).max() < 4 / np.sqrt(len(runs)) + 0.1
    assert runs.std(name)[noisy] == pytest.approx(std[noisy], rel=4 / np.sqrt(2 * len(runs)))


@pytest.mark.slow
def test_runs_of_the_endemic_reference_have_its_means_and_spreads():
    exact = reference("endemic")
    runs = fs.simulate(fs.load(example("endemic")), runs=100, seed=9, engine="free")
    for name, spread in exact["std_times_sqrt_population"].items():
        check_moments(runs, name, exact["limit"][name], np.array(spread) / np.sqrt(runs.population))


@pytest.mark.slow
def test_runs_of_three_ages_have_the_error_bars_of_the_limit():
    """With five first cases there is no central limit, so there are more, among fewer people."""
    model = fs.load(example("three_ages"), {"run.population": 40_000, "seed.people": 400, "parameters.doses": 300})
    noise = fs.fluctuate(fs.solve(model))
    runs = fs.simulate(model, runs=150, seed=10, engine="free")
    for name in ("S", "I", "cases", "old and ill"):
        check_moments(runs, name, noise.limit.series[name], noise.std(name))
