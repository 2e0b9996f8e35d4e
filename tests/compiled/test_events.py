"""Transitions become events: a flux, and its changes to rows."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from tests.support import LINE

RING = fs.torus(LINE, 8)
TWO = {"child": 1, "adult": 3}


def model(*transitions, groups=None, initial=None, population=1000, **others):
    densities = initial or {"S": 0.99, "I": 0.01, "R": 0}
    compartments = {name: fs.Compartment(initial=density) for name, density in densities.items()}
    return fs.Model(RING, compartments, transitions, groups=groups, run=fs.Run(population=population), **others)


def changes(built):
    names = [*built.compiled.layout.names, "counter"]
    return [{names[row]: amount for row, amount in event.changes} for event in built.compiled.events]


def test_every_kind_of_transition_is_a_list_of_changes():
    built = model(
        fs.Infection("S", "I", rate=2),
        fs.Birth("S", by=["S", "R"], rate=1),
        fs.Death("I", rate=1, name="fatal"),
        fs.Arrival("I", people=5),
        observe={"deaths": {"cumulative": "fatal"}},
    )
    assert changes(built) == [{"S": -1, "I": 1}, {"S": 1}, {"S": 1}, {"I": -1, "counter": 1}, {"I": 1}]
    assert built.compiled.events[-1].rate.at() == 5 / 1000
    assert not built.compiled.is_closed


def test_transitions_act_within_groups_unless_they_name_another():
    built = model(
        fs.Progression("I", "R", rate="recovery"),
        fs.Progression("*.child", "*.adult", rate=0.1),
        fs.Birth("S.child", by="S.adult", rate=1),
        groups=TWO,
        parameters={"days": {"child": 2, "adult": 4}, "recovery": "1/days"},
    )
    ageing = [{f"{name}.child": -1, f"{name}.adult": 1} for name in "SIR"]
    assert changes(built) == [{"I.child": -1, "R.child": 1}, {"I.adult": -1, "R.adult": 1}, *ageing, {"S.child": 1}]
    assert [event.keeps_clock for event in built.compiled.events] == [False, False, True, True, True, False]
    assert [event.rate.at() for event in built.compiled.events[:2]] == [0.5, 0.25]
    assert built.parameters["recovery.adult"] == 0.25


@given(st.integers(1, 200), st.sampled_from(["random", "fixed-counts"]), st.integers(0, 100))
def test_a_seed_moves_exactly_its_head_count(people, kind, seed):
    groups = {"child": "1 + x", "adult": 2, "old": 0.5}
    built = model(fs.Seed("S", "I", people=people, where="1 + x"), groups=groups, initial={"S": 1, "I": 0})
    counts = built.compiled.start.head_counts(1000, kind, np.random.default_rng(seed)).reshape(2, 3)
    assert counts.sum(axis=1).tolist() == [1000 - people, people]
    densities = built.compiled.discretisation.initial.reshape(2, 3, -1)
    assert densities.sum(axis=1) @ RING.weights == pytest.approx([1 - people / 1000, people / 1000])


def test_a_seed_is_split_among_groups_by_lot_in_their_proportions():
    start = model(fs.Seed("S", "I", people=1), groups=TWO, initial={"S": 1, "I": 0}).compiled.start
    rng = np.random.default_rng(1)
    children = [start.head_counts(1000, "fixed-counts", rng)[2] for _ in range(2000)]
    assert np.mean(children) == pytest.approx(0.25, abs=4 * (0.25 * 0.75 / 2000) ** 0.5)


def test_seeds_make_the_default_start_fixed_counts_and_leave_a_chosen_one():
    parts = (RING, {"S": fs.Compartment(initial=1), "I": fs.Compartment()}, [fs.Seed("S", "I", people=1)])
    assert fs.Model(*parts, run=fs.Run(population=10)).run.start == "fixed-counts"
    assert fs.Model(*parts, run=fs.Run(population=10, start="random")).run.start == "random"


def test_a_formulas_slopes_are_its_differences():
    rate = "(2 + sin(2*pi*x + t))*density('S')/initial()/(1 + 30*total('I')**2)"
    compiled = model(fs.Progression("I", "R", rate=rate)).compiled
    formula = compiled.discretisation.formula(compiled.events[0], np.array([0.0, 1.0]))
    state = compiled.discretisation.initial
    change = np.random.default_rng(0).random(state.shape)
    slopes = formula.slopes(formula.inputs(0.5, state))
    linear = slopes.by_density[0] * change[0] + slopes.by_total[0] * (RING.weights @ change[1])
    values = [formula.value(formula.inputs(0.5, state + step * change)) for step in (1e-6, -1e-6)]
    assert linear == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6)


GAMMA = fs.laws.Gamma("days", sd=1)


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        ([fs.Infection("S", "I", rate=1, mixing=[[1, 2, 3], [1, 2, 3]])], r"mixing: expected 2 rows of 2"),
        ([fs.Infection("S", "I", rate=1, mixing=[[1, -2], [1, 2]])], r"mixing\[0\]\[1\].*negative"),
        ([fs.Infection("S", "I", rate=1, mixing={"child": [1, 1], "adults": [1, 1]})], "Did you mean 'adult'"),
        ([fs.Progression("S.kid", "R", rate=1)], r"progression\[0\].from: unknown group 'kid'"),
        ([fs.Seed("S", "I", people=991)], "more seeds than people.*at most 990"),
        ([fs.Seed("S", "I", people=200, where="x < 0.125")], "more seeds than people.*at most 124"),
        ([fs.Seed("R", "I", people=1)], "R has nobody"),
        ([fs.Seed("S", "I", people="days")], "belongs to no one group.*days.child"),
        ([fs.Birth("S", rate=-1)], r"birth\[0\].rate.*negative"),
        ([fs.Arrival("I", people=-3)], r"arrival\[0\].people: the value is -3"),
        ([fs.Arrival("I", people="x")], "unknown name 'x'"),
        ([fs.Arrival("I", people=1, where="x > 2")], "nobody could be placed"),
        ([fs.Death(duration=GAMMA)], "one compartment"),
        ([fs.Death("I")], "either a rate or a duration"),
        ([fs.Death(rate="total('J')")], r"death\[0\].rate: unknown observable 'J'"),
        ([fs.Death(rate="density('I.old')")], "unknown group 'old'"),
        ([fs.Infection("S", "I", rate="0.5*I")], "already multiplied"),
        ([fs.Infection("S", "I", rate="0.5/N")], r"population\(\)"),
        ([fs.Infection("S", "I", rate=1, kernel=fs.kernels.Gaussian("total('I')"))], "only in the rate"),
        ([fs.Infection("S", "I", rate="t > date('2014-09-01')")], r"Set begin under \[run\]"),
    ],
)
def test_mistakes_are_refused_by_their_key(transitions, message):
    with pytest.raises(fs.InputError, match=message):
        model(*transitions, groups=TWO, parameters={"days": {"child": 2, "adult": 4}})


def test_head_counts_need_a_population():
    with pytest.raises(fs.InputError, match=r"seed\[0\].*Set population"):
        model(fs.Seed("S", "I", people=1), population=None)


def test_a_transposed_mixing_matrix_is_pointed_out():
    reciprocal = np.array([[5.0, 3.0], [1.0, 6.0]])
    model(fs.Infection("S", "I", rate=1, mixing=reciprocal), groups=TWO)
    with pytest.warns(fs.FemsirWarning, match="far from reciprocal.*looks transposed"):
        model(fs.Infection("S", "I", rate=1, mixing=reciprocal.T), groups=TWO)


@pytest.mark.parametrize(
    ("stage", "first", "by", "message"),
    [
        ("stage", "I", None, "first cases, in I, infect nobody"),
        ("E", "E", None, r'E is taken as infectious.*by = \["I"\]'),
        ("E", "I", "I", None),
        ("E", "E", "E", None),
        ("E", "R", "I", None),
    ],
)
def test_first_cases_that_infect_nobody_are_pointed_out(stage, first, by, message):
    initial = {"S": 1, stage: 0, "I": 0, "R": 0} | {first: 0.01}
    course = [fs.Progression(origin, to, rate=1) for origin, to in ((stage, "I"), ("I", "R"), ("R", "S"))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(fs.Infection("S", stage, rate=2, by=by), *course, initial=initial)
    assert len(caught) == (message is not None)
    if message:
        with pytest.raises(fs.FemsirWarning, match=message):
            raise caught[0].message


@pytest.mark.parametrize(
    ("other", "message"),
    [({"diffusion": 0.1}, "I is not settled"), ({"diffusion": 0.2, "settled": True}, "another diffusion")],
)
def test_a_population_that_will_not_stay_settled_is_pointed_out(other, message):
    compartments = {"S": fs.Compartment(initial=1, diffusion=0.1, settled=True), "I": fs.Compartment(**other)}
    with pytest.warns(fs.FemsirWarning, match=message):
        fs.Model(RING, compartments)


@pytest.mark.parametrize("name", ["मुंबई", "เชียงใหม่", "ঢাকা", "Côte d'Or"])
def test_names_keep_their_marks_in_any_script(name):
    domain = fs.torus(LINE, 8)
    domain.regions = {name: np.arange(8)}
    built = fs.Model(domain, {"U": fs.Compartment(initial=1)}, observe={"U in {region}": {"U": 1}})
    assert built.observables == ("U", f"U in {name}")
