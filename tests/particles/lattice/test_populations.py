"""Open populations, groups and districts in the mesh engine, against exact laws."""

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import femsir as fs
from femsir.particles import engine as engines
from femsir.runtime import resources
from tests.support import LINE, SQUARE, fit, head_counts, z_scores

pytestmark = pytest.mark.filterwarnings("ignore:.*too narrow")
RING = fs.torus(LINE, 4, order=1)


def simulate(model, times, population, runs, start="fixed-counts"):
    return fs.simulate(model, times, population=population, runs=runs, seed=5, start=start, engine="mesh", workers=1)


def two_districts(cells=4):
    mesh = skfem.MeshLine(np.linspace(0, 2, 2 * cells + 1))
    return fs.mesh(mesh.with_subdomains({"west": np.arange(cells), "east": cells + np.arange(cells)}), order=1)


def birth_death_law(birth, death, time):
    """Of the descendants of one individual (Kendall, 1948)."""
    growth = np.exp((birth - death) * time)
    extinct = death * (growth - 1) / (birth * growth - death)
    ratio = extinct * birth / death
    return np.append(extinct, (1 - extinct) * (1 - ratio) * ratio ** np.arange(400))


def test_a_linear_birth_and_death_process_has_its_law():
    """Nearly half of these runs die out, which is a result like any other."""
    model = fs.Model(
        RING, {"U": fs.Compartment(initial=1, diffusion=0.05)}, [fs.Birth("U", rate=1), fs.Death(rate=0.6)]
    )
    runs = simulate(model, [2], 1, 2000)
    assert fit(head_counts(runs, "U"), birth_death_law(1, 0.6, 2)) > 1e-3
    assert fit(head_counts(runs, "U"), birth_death_law(1.15, 0.6, 2)) < 1e-4


@pytest.mark.parametrize(
    ("death", "survival"),
    [({"rate": 0.8}, lambda age: np.exp(-0.8 * age)), ({"duration": fs.laws.Uniform(0, 2)}, lambda age: 1 - age / 2)],
)
def test_arrivals_who_die_are_poisson_in_number(death, survival):
    model = fs.Model(
        RING,
        {"U": fs.Compartment(initial=1), "V": fs.Compartment(diffusion=0.05)},
        [fs.Arrival("V", people="3*(1 + sin(2*t))", name="in"), fs.Death("V", name="out", **death)],
        observe={"in": {"cumulative": "in"}, "out": {"cumulative": "out"}},
        run=fs.Run(population=10),
    )
    runs = simulate(model, [2], 10, 800)
    mean = integrate.quad(lambda t: 3 * (1 + np.sin(2 * t)) * survival(2 - t), 0, 2)[0]
    assert fit(head_counts(runs, "V"), stats.poisson(mean).pmf(range(50))) > 1e-3
    assert fit(head_counts(runs, "V"), stats.poisson(1.2 * mean).pmf(range(50))) < 1e-4
    assert np.array_equal(head_counts(runs, "in") - head_counts(runs, "out"), head_counts(runs, "V"))


def test_a_lockdown_slows_the_spread_of_a_diffusion():
    """On a uniform ring the mode cos(2πx) decays at the rate D·(2 − 2 cos(2πh))/h², exactly."""
    ring = fs.torus(LINE, 8, order=1)
    mode = np.cos(2 * np.pi * ring.nodes[:, 0])
    compartments = {"U": fs.Compartment(initial=1 + mode, diffusion="0.02*(1 - 0.75*(t > 0.6))")}
    runs = simulate(fs.Model(ring, compartments, observe={"mode": {"U": mode}}), [0.3, 2], 4000, 40, "random")
    decay = 0.02 * (2 - 2 * np.cos(np.pi / 4)) * 64
    right, wrong = (np.exp(-decay * np.array([0.3, 0.6 + share * 1.4])) / 2 for share in (0.25, 0.33))
    assert np.abs(z_scores(runs.series["mode"], right)).max() < 3.5 < abs(z_scores(runs.series["mode"], wrong)[1])


@pytest.mark.parametrize("settled", [True, False])
def test_settled_people_keep_a_city_that_plain_diffusion_dissolves(settled):
    compartments = {"U": fs.Compartment(initial="1 + 8*(x < 1)", diffusion=0.3, settled=settled)}
    model = fs.Model(two_districts(), compartments, observe={"city": {"U": "x < 1"}})
    runs = simulate(model, [2], 1000, 40, "random")
    assert runs.events.min() > 1000
    assert (abs(z_scores(runs.series["city"], 0.9)[0]) < 3.5) == settled


def test_a_form_for_plain_diffusion_gives_the_built_in_runs():
    form = skfem.BilinearForm(lambda u, v, _: 0.25 * u.grad[0] * v.grad[0])
    built_in, own = (
        simulate(fs.Model(RING, {"U": fs.Compartment(initial="x", **motion)}, observe={"x": {"U": "x"}}), [0.1], 500, 3)
        for motion in ({"diffusion": 0.25}, {"motion": form})
    )
    assert built_in.events.min() > 200
    assert own.series["x"] == pytest.approx(built_in.series["x"])


def test_ageing_keeps_the_clock():
    model = fs.Model(
        RING,
        {"I": fs.Compartment(initial=1, diffusion=0.1), "R": fs.Compartment()},
        [fs.Progression("I", "R", duration=fs.laws.Fixed(1)), fs.Progression("I.young", "I.old", rate=1)],
        groups={"young": 1, "old": 0},
        observe={"aged": {"R.old": 1}},
    )
    runs = simulate(model, [0.999, 1], 200, 30)
    assert (runs.series["R"] == [0, 1]).all()
    assert abs(z_scores(runs.series["aged"][:, 1], 1 - np.exp(-1))) < 3.5


@pytest.mark.parametrize("kernel", [None, fs.kernels.Expression(1)])
def test_ageing_keeps_the_traits_and_takes_on_the_new_infectivity(kernel):
    """Cases mark those whom they meet, and marks fade at once, so the marks count the contacts."""
    ill = fs.Compartment(initial=1, infectivity="shedding*load*min(age, 99)", traits={"load": fs.laws.Uniform(0, 2)})
    model = fs.Model(
        RING,
        {"S": fs.Compartment(initial=9), "M": fs.Compartment(), "I": ill},
        [
            fs.Infection("S", "M", by="I", rate=1, kernel=kernel, normalise="none", name="met"),
            fs.Progression("M", "S", rate=1e4),
            fs.Progression("I.young", "I.old", rate=1),
        ],
        groups={"young": 1, "old": 0},
        parameters={"shedding": {"young": 1, "old": 4}},
        observe={"met": {"cumulative": "met"}, "F": {"infectivity": {"I": 1}}},
    )
    runs = simulate(model, [1, 2], 400, 80, "fixed")

    def infectivity(age):
        return 0.1 * age * (4 - 3 * np.exp(-age))

    contacts = np.array([0.9 * integrate.quad(infectivity, 0, time)[0] for time in runs.times])
    for name, exact in (("met", contacts), ("F", infectivity(runs.times))):
        assert np.abs(z_scores(runs.series[name], exact)).max() < 3.5 < abs(z_scores(runs.series[name], 1.1 * exact)[1])

    # With the traits kept, F/age is the same at two times once everyone is old.
    late = simulate(model, [30, 60], 40, 1, "fixed").series["F"][0]
    assert late[1] == pytest.approx(2 * late[0], rel=1e-9)


def test_a_rate_can_read_an_infectivity_that_varies_with_age():
    model = fs.Model(
        RING,
        {
            "A": fs.Compartment(initial=1),
            "B": fs.Compartment(),
            "I": fs.Compartment(initial=1, infectivity="min(age, 3)"),
        },
        [fs.Progression("A", "B", rate="2*total('F')")],
        observe={"F": {"infectivity": {"I": 1}}},
    )
    runs = simulate(model, [1.2], 40, 40)
    right, wrong = (np.exp(-factor * 1.2**2 / 2) / 2 for factor in (1, 1.5))
    assert abs(z_scores(runs.series["A"], right)) < 3.5 < abs(z_scores(runs.series["A"], wrong))


def test_a_campaign_of_so_many_doses_a_day_runs_to_the_last_person():
    """The rate of each person grows without bound as they run out, and the doses are a Poisson process."""
    model = fs.Model(
        RING,
        {"S": fs.Compartment(initial=1, diffusion=0.01), "V": fs.Compartment()},
        [fs.Progression("S", "V", rate="100/population()/total('S')")],
        run=fs.Run(population=300),
    )
    runs = simulate(model, [1, 6], 300, 100)
    assert abs(z_scores(runs.series["V"][:, 0], 1 / 3)) < 3.5 < abs(z_scores(runs.series["V"][:, 0], 1.08 / 3))
    assert (runs.series["V"][:, 1] == 1).all()


def test_an_outbreak_with_no_motion_stays_in_its_district():
    model = fs.Model(
        two_districts(),
        {
            "S": fs.Compartment(initial="1 + 20*(x < 1)"),
            "I": fs.Compartment(initial="1*(x < 1)"),
            "R": fs.Compartment(),
        },
        [fs.Infection("S", "I", rate=3), fs.Progression("I", "R", rate=1)],
        observe={"east": {"S": "x > 1"}},
    )
    runs = simulate(model, [0, 30], 4600, 5, "fixed")
    assert runs.series["east"] * 4600 == pytest.approx(200)
    assert (runs.series["R"][:, 1] > 0.8).all()


def test_the_first_infection_in_each_district_comes_after_an_exponential_time():
    model = fs.Model(
        two_districts(1),
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial="1*(x < 1)"), "E": fs.Compartment()},
        [fs.Infection("S", "E", by="I", rate="0.3 - 0.2*(x > 1)", kernel=fs.kernels.Expression(1), normalise="none")],
    )
    arrivals = simulate(model, [3], 12, 1000, "fixed").arrivals
    for region, rate in (("west", 0.3 * 4 / 3), ("east", 0.1 * 4 / 3)):
        classes = np.nan_to_num(np.floor(2 * arrivals[region]), nan=6).astype(int)
        right, wrong = (-np.diff(np.exp(-r * np.arange(7) / 2), append=0) for r in (rate, 1.4 * rate))
        assert fit(classes, right) > 1e-3
        assert fit(classes, wrong) < 1e-4


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("1.01 - 6*total('B')/total()", r"progression\[0\].rate: the value is -.*max\(0"),
        ("1/density('B')", r"progression\[0\].rate: it has no finite bound"),
    ],
)
def test_a_rate_that_a_run_makes_negative_or_infinite_is_an_error(rate, message):
    model = fs.Model(
        RING, {"A": fs.Compartment(initial=1), "B": fs.Compartment()}, [fs.Progression("A", "B", rate=rate)]
    )
    with pytest.raises(fs.InputError, match=message):
        simulate(model, [50], 20, 1)


def test_a_population_that_explodes_is_an_error(monkeypatch):
    monkeypatch.setattr(engines, "_MOST_INDIVIDUALS", 10**5)
    model = fs.Model(RING, {"U": fs.Compartment(initial=1)}, [fs.Birth("U", rate=1)])
    with pytest.raises(fs.InputError, match=r'has grown from 50 to 100,001 by t = .*engine = "leap"'):
        simulate(model, [1000], 50, 1)


def test_a_population_that_outgrows_the_memory_is_an_error(monkeypatch):
    def check_memory(needed, remedy):
        """On a machine that has room for a megabyte."""
        resources.check_memory(1e18 if needed > 1e6 else 0, remedy)

    monkeypatch.setattr("femsir.particles.timetable.check_memory", check_memory)
    transitions = [fs.Birth("U", rate=1), fs.Death("U", duration=fs.laws.Fixed(70))]
    with pytest.raises(fs.InputError, match=r"of memory.*By t = .* individuals have a duration"):
        simulate(fs.Model(RING, {"U": fs.Compartment(initial=1)}, transitions), [1000], 50, 1)


def test_the_individuals_who_are_shown_are_those_alive():
    model = fs.Model(fs.box(SQUARE, 3), {"U": fs.Compartment(initial=1)}, [fs.Death(rate=1)])
    runs = simulate(model, [0, 1, 100], 50, 1)
    assert [len(runs.individuals(time)[0]) for time in runs.times] == np.rint(50 * runs.series["U"][0]).tolist()


@pytest.mark.parametrize("engine", ["free", "mesh"])
def test_the_exact_engines_say_that_they_leave_random_rates_out(engine):
    def build(rate, **random):
        compartments = {"A": fs.Compartment(initial=1), "B": fs.Compartment()}
        return fs.Model(RING, compartments, [fs.Progression("A", "B", rate=rate)], random=random)

    settings = {"population": 100, "seed": 1, "engine": engine}
    with pytest.warns(fs.FemsirWarning, match=r"leave out the random fields in the rate of progression\[0\]"):
        runs = fs.simulate(build("exp(weather)", weather=fs.Random(sd=2, in_time=1)), [1], **settings)
    assert runs.series["B"] == fs.simulate(build(1), [1], **settings).series["B"]


@given(
    population=st.integers(1, 300),
    diffusion=st.sampled_from([0, 0.05, "0.05*(1 + sin(5*t))", "0.05*(1 + x*t)"]),
    kernel=st.sampled_from([None, fs.kernels.Gaussian(0.3)]),
    normalise=st.sampled_from(["source", "target", "none"]),
    illness=st.sampled_from([{"rate": 1}, {"duration": fs.laws.Fixed(0.5)}, {"duration": fs.laws.Uniform(0, 1)}]),
    times=st.sampled_from([[0], [0.5], [0, 0.5, 3]]),
)
@pytest.mark.filterwarnings("ignore:.*first case")
def test_the_counts_of_events_account_for_everyone(population, diffusion, kernel, normalise, illness, times):
    model = fs.Model(
        RING,
        {"S": fs.Compartment(initial=2, diffusion=diffusion), "I": fs.Compartment(initial=1, diffusion=diffusion)},
        [
            fs.Infection(
                "S", "I", rate="3/(1 + total('I'))", kernel=kernel, normalise=normalise, mixing=[[2, 1], [1, 2]]
            ),
            fs.Death("I", name="out", **illness),
            fs.Death("S", name="crowded", rate="0.3*density()"),
            fs.Birth("S.young", rate=0.4, name="born"),
            fs.Arrival("I.old", people=2, name="imported"),
            fs.Progression("*.young", "*.old", rate=0.5),
        ],
        groups={"young": 1, "old": 1},
        observe={"gained": {"cumulative": ["born", "imported"]}, "lost": {"cumulative": ["out", "crowded"]}},
        run=fs.Run(population=population),
    )
    series = simulate(model, times, population, 2).series
    assert min(values.min() for values in series.values()) >= 0
    assert series["S"] + series["I"] == pytest.approx(1 + series["gained"] - series["lost"], abs=1e-12)
