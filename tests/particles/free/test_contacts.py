"""Whom free individuals meet: the bins, the Bernoulli factory, and the whole process against a sum over all pairs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.particles.contacts import late_success
from femsir.particles.free.bounds import make_rules
from tests.support import LINE, z_scores

K = fs.kernels


def share_of_contacts_missed(kernel, dimension, diffusion, population, faster=1):
    """Take contacts as they happen, go back to when the bins were filled, and see whether their bound held."""
    domain = fs.torus(dimension * LINE, 8)
    model = fs.sir(domain, infection_rate=3, recovery_rate=1, infected=0.1, diffusion=diffusion, kernel=kernel).compiled
    rules = make_rules(model, np.array([0.0, 6.0]), population)[0]
    profile = model.infections[0].force.kernel
    rng = np.random.default_rng(0)
    count = 100_000

    radii = np.linspace(0, profile.radial(0).reach, 4001)[1:]
    masses = profile(radii, 0) * radii ** (dimension - 1)
    distances = rng.choice(radii, count, p=masses / masses.sum())
    directions, moves = rng.standard_normal((2, count, dimension))
    gaps = directions * (distances / np.linalg.norm(directions, axis=1))[:, None]
    # Moves are drawn 2.5 times too long, and weighted back.
    weights = 2.5**dimension * np.exp(-(2.5**2 - 1) * (moves**2).sum(axis=1) / 2)
    gaps += 2.5 * moves * np.sqrt(4 * faster * diffusion * min(rules.window, 6) * rng.random((count, 1)))

    bins = rules.bins
    steps = np.floor(rng.random(gaps.shape) + gaps * bins.scale).astype(int)
    bounds = np.bincount(bins.around[0], bins.bounds[0], bins.shape.prod())
    allowed = bounds[np.ravel_multi_index(steps.T, bins.shape, mode="wrap")]
    return np.mean(weights * np.maximum(1 - allowed / profile(distances, 0), 0))


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kernel", [K.Disc(0.05), K.Disc(0.005), K.Gaussian(0.02), K.Bump(0.2)])
def test_the_bins_miss_less_than_one_contact_in_a_million(kernel, dimension):
    assert max(share_of_contacts_missed(kernel, dimension, d, 10**6) for d in (1e-5, 1e-3, 1e-2)) < 1e-6


def test_the_bins_would_miss_those_who_move_faster():
    assert share_of_contacts_missed(K.Disc(0.05), 2, 1e-3, 10**6, faster=2) > 1e-6


@given(st.floats(1e-4, 0.05), st.floats(0.05, 0.95), st.integers(1, 50))
def test_the_late_chance_is_what_flipping_on_would_give(heads, power, flips):
    later = np.arange(flips + 1, flips + 400_000)
    still_flipping = np.append(1, np.cumprod((1 - heads) * (1 - power / later)))
    assert late_success.py_func(heads, power, flips) == pytest.approx(heads * still_flipping.sum(), rel=1e-6)


PROFILES = {
    "(r < 0.3)*(2 - 4*r)": lambda r: (r < 0.3) * (2 - 4 * r),
    # This leaves out the case itself, who may then have nobody in reach.
    "3*(r > 0.1)*(r < 0.2)": lambda r: 3 * (r > 0.1) * (r < 0.2),
}


@pytest.mark.parametrize("exponent", [0, 0.5, 1])
@pytest.mark.parametrize("profile", PROFILES)
def test_one_free_case_infects_its_neighbours_as_the_formula_says(exponent, profile):
    infection = fs.Infection("S", "E", by="I", rate="3*x", kernel=K.Expression(profile), exponent=exponent)
    compartments = {"S": fs.Compartment(initial=4), "I": fs.Compartment(initial=1), "E": fs.Compartment()}
    model = fs.Model(fs.box(LINE, 20), compartments, [infection])
    runs = fs.simulate(model, [1], population=5, runs=4000, seed=4, start="fixed-counts", workers=1)

    x = np.random.default_rng(0).random((400_000, 5))  # the case comes first
    kernel = PROFILES[profile](np.abs(x - x[:, :1]))
    crowd = np.maximum(kernel.mean(axis=1, keepdims=True), 1e-99)
    hazard = 3 * x[:, 1:] * kernel[:, 1:] / 5 / crowd**exponent
    right, wrong = (np.mean(1 - np.exp(-scale * hazard)) * 4 / 5 for scale in (1, 1.25))
    assert abs(z_scores(runs.series["E"], right)) < 3.3 < abs(z_scores(runs.series["E"], wrong))


@pytest.mark.parametrize(("exponent", "rate"), [(1, 1), (0.8, 8)])
def test_a_case_finds_a_group_that_is_only_in_the_tail_of_its_kernel(exponent, rate):
    """The coin hardly ever shows heads, so the contacts are settled by looking at every candidate."""
    scale = 0.1
    infection = fs.Infection(
        "S", "E", by="I", rate=rate, kernel=K.Gaussian(scale), exponent=exponent, mixing=[[0, 1], [1, 0]]
    )
    compartments = {
        "S": fs.Compartment(initial="x > 0.4"),
        "I": fs.Compartment(initial="6*(x < 0.1)"),
        "E": fs.Compartment(),
    }
    # The deaths, which never come, give the lists their empty slots beside the cases.
    model = fs.Model(
        fs.box(LINE, 10),
        compartments,
        [infection, fs.Death("E", rate=0)],
        groups={"near": "x < 0.2", "far": "x > 0.2"},
        observe={"x": {"E": "x"}},
    )
    runs = fs.simulate(model, [0.1], population=40, runs=500, seed=1, start="fixed-counts", workers=1)

    rng = np.random.default_rng(0)
    cases = rng.uniform(0, 0.1, (5000, 20, 1))
    others = rng.uniform(0.4, 1, (5000, 1, 20))
    kernel = np.exp(-((cases - others) ** 2) / (2 * scale**2)) / np.sqrt(2 * np.pi * scale**2) / 40
    hazard = rate * (kernel / kernel.sum(axis=2, keepdims=True) ** exponent).sum(axis=1)
    for name, weight in {"E": 1, "x": others[:, 0]}.items():
        right, wrong = (np.mean(weight * -np.expm1(-time * hazard)) / 2 for time in (0.1, 0.16))
        assert abs(z_scores(runs.series[name], right)) < 3.5 < abs(z_scores(runs.series[name], wrong))


MIXING = np.array([[3.0, 1.3], [0.9, 0.5]])


def by_all_pairs(rng, normalise, exponent, contacts):
    """Gillespie's direct method for the model of the next test. Returns its observables at time 1."""
    x = rng.random(12)
    group = np.tile([0, 0, 0, 1, 1, 1], 2)
    is_ill = np.arange(12) >= 6
    cases = 0
    time = 0.0
    while True:
        kernel = np.maximum(4 - 16 * np.abs(x[:, None] - x), 0) / 12  # (susceptible, case)
        crowds = np.maximum((group[:, None] == group) @ kernel, 1e-99)  # of each one's group, around each case
        if normalise == "source":
            force = (MIXING.T[group][:, group] * kernel / crowds**exponent) @ is_ill
        else:
            force = (MIXING[group][:, group] * kernel) @ is_ill
        infection = contacts * np.where(group, 2, 1) * force * ~is_ill / (1 + 2 * is_ill.sum() / 12)
        rates = np.concatenate([infection, np.where(group, 1.0, 1.5), np.full(len(x), 1.2), 2.0 * is_ill, [6]])
        time += rng.exponential(1 / rates.sum())
        if time > 1:
            return cases / 12, is_ill.sum() / 12, x @ (is_ill * group) / 12
        chosen = np.searchsorted(rates.cumsum(), rng.random() * rates.sum())
        kind, who = divmod(chosen, len(x)) if chosen < len(rates) - 1 else (4, 0)
        if kind == 0:
            is_ill[who] = True
            cases += 1
        elif kind == 1:
            group[who] = 1 - group[who]
        elif kind == 3:
            x, group, is_ill = (np.delete(column, who) for column in (x, group, is_ill))
        else:
            newcomer = (x[who], 0, False) if kind == 2 else (np.sqrt(rng.random()), 1, False)
            x, group, is_ill = map(np.append, (x, group, is_ill), newcomer)


@pytest.mark.parametrize(
    ("normalise", "exponent"),
    [
        ("source", 0.5),
        pytest.param("source", 1, marks=pytest.mark.slow),
        pytest.param("none", 0, marks=pytest.mark.slow),
    ],
)
def test_a_few_who_come_go_and_change_group_follow_the_sum_over_all_pairs(normalise, exponent):
    infection = fs.Infection(
        "S",
        "I",
        rate="contacts/(1 + 2*total('I'))",
        kernel=K.Expression("max(4 - 16*r, 0)"),
        normalise=normalise,
        exponent=exponent,
        mixing=MIXING.tolist(),
    )
    transitions = [
        infection,
        fs.Progression("*.a", "*.b", rate=1.5),
        fs.Progression("*.b", "*.a", rate=1),
        fs.Birth("S.a", rate=1.2),
        fs.Death("I", rate=2),
        fs.Arrival("S.b", people=6, where="x"),
    ]
    model = fs.Model(
        fs.box(LINE, 20),
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial=1)},
        transitions,
        groups={"a": 1, "b": 1},
        parameters={"contacts": {"a": 1, "b": 2}},
        observe={"cases": {"cumulative": "S -> I"}, "x": {"I.b": "x"}},
        run=fs.Run(population=12, start="fixed-counts"),
    )
    count = 700
    runs = fs.simulate(model, [1], runs=count, seed=2, engine="free", workers=1)
    found = np.hstack([runs.series[name] for name in ("cases", "I", "x")])

    def largest_z(contacts):
        rng = np.random.default_rng(0)
        exact = np.array([by_all_pairs(rng, normalise, exponent, contacts) for _ in range(count)])
        return np.abs(z_scores(found - exact, 0)).max()

    assert largest_z(1) < 3.5 < largest_z(0.7)
