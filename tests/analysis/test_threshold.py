"""`threshold` against exact answers, the references, and runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import femsir as fs
from tests.support import LINE, example, reference

POINT = fs.torus(LINE, 2, order=1)


def numbers(result, frame=0):
    return tuple(float(values[frame]) for values in result.series.values())


def illness(rate, *progressions, domain=POINT, initial=0.0, **infectious):
    """S → I → R. By default there is no case, and I is left at the rate 1."""
    compartments = {
        "S": fs.Compartment(initial=1),
        "I": fs.Compartment(initial=initial, **infectious),
        "R": fs.Compartment(),
    }
    progressions = progressions or [fs.Progression("I", "R", rate=1)]
    return fs.Model(domain, compartments, [fs.Infection("S", "I", rate=rate), *progressions])


def lasting(law):
    return fs.Progression("I", "R", duration=law)


def extinction(generating_function):
    """The root below 1 of q = G(q)."""
    return optimize.brentq(lambda q: generating_function(q) - q, 0, 1 - 1e-7)


def root(function, low, high):
    return optimize.brentq(function, low, high)


@pytest.mark.parametrize("name", ["endemic", "rabies", "three_ages"])
def test_the_references_at_time_0(name):
    expected = tuple(reference(name)["threshold_at_time_0"].values())
    assert numbers(fs.threshold(fs.load(example(name)), [0])) == pytest.approx(expected, rel=2e-4)


@given(st.floats(0.05, 20), st.floats(1e-3, 1e3))
def test_a_well_mixed_outbreak_on_either_side_of_the_threshold(number, recovery):
    result = fs.threshold(illness(number * recovery, fs.Progression("I", "R", rate=recovery)), [0])
    found, growth_rate, dying = numbers(result)
    assert found == pytest.approx(number, rel=1e-6)
    assert growth_rate / recovery == pytest.approx(number - 1, abs=1e-4)
    assert dying == pytest.approx(min(1 / number, 1), abs=5e-4)
    assert result.fields["offspring"] == pytest.approx(number, rel=1e-6)


@pytest.mark.parametrize("number", [0.5, 1.05, 2.5])
def test_a_fixed_duration_has_poisson_offspring(number):
    rate = number / 3
    dying = extinction(lambda q: np.exp(number * (q - 1))) if number > 1 else 1
    growth_rate = root(lambda r: rate * -np.expm1(-3 * r) / r - 1, -1.01, 2)
    found = numbers(fs.threshold(illness(rate, lasting(fs.laws.Fixed(3))), [0]))
    assert found == pytest.approx((number, growth_rate, dying), abs=2e-5)


@pytest.mark.parametrize("dispersion", [0.1, 0.5, 4])
def test_superspreading_has_negative_binomial_offspring(dispersion):
    traits = {"load": fs.laws.Gamma(1, shape=dispersion)}
    model = illness(2.5, lasting(fs.laws.Fixed(1)), infectivity="load", traits=traits)
    number, _, dying = numbers(fs.threshold(model, [0]))
    assert number == pytest.approx(2.5, rel=1e-4)
    assert dying == pytest.approx(extinction(lambda q: (1 + 2.5 / dispersion * (1 - q)) ** -dispersion), abs=3e-4)


def test_a_trait_with_recovery_at_a_rate():
    model = illness(2, infectivity="load", traits={"load": fs.laws.Gamma(1, shape=0.5)})
    load = stats.gamma(0.5, scale=2)
    dying = extinction(lambda q: load.expect(lambda x: 1 / (1 + 2 * x * (1 - q))))
    assert numbers(fs.threshold(model, [0])) == pytest.approx((2, 1, dying), abs=3e-4)


@pytest.mark.parametrize("rate", [0.4, 1.8])
def test_a_gamma_duration_that_competes_with_a_rate(rate):
    def offspring(r):
        """Of the discounted time that is spent ill."""
        return rate * (1 - (1 + (r + 0.2) / 2) ** -3) / (r + 0.2)

    model = illness(rate, lasting(fs.laws.Gamma(1.5, shape=3)), fs.Progression("I", "R", rate=0.2))
    dying = extinction(lambda q: 1 - (1 - q) * offspring(rate * (1 - q))) if offspring(0) > 1 else 1
    expected = (offspring(0), root(lambda r: offspring(r) - 1, -1.9, 3), dying)
    assert numbers(fs.threshold(model, [0])) == pytest.approx(expected, abs=2e-4)


def test_an_infectivity_that_depends_on_age_and_duration():
    """Every case has the same total infectivity, however long it lasts."""
    model = illness(2, lasting(fs.laws.Uniform(1, 3)), infectivity="2*age/duration**2")

    def discounted(r):
        return integrate.dblquad(lambda a, d: 2 * a / d**2 * np.exp(-r * a), 1, 3, 0, lambda d: d)[0]

    expected = (2, root(lambda r: discounted(r) - 1, 0, 2), extinction(lambda q: np.exp(2 * (q - 1))))
    assert numbers(fs.threshold(model, [0])) == pytest.approx(expected, abs=5e-4)


def test_an_infectivity_with_jumps_in_a_stay_that_never_ends():
    parts = {"S": fs.Compartment(initial=1), "I": fs.Compartment(infectivity="(age > 2.1)*(age < 5.1)")}
    model = fs.Model(POINT, parts, [fs.Infection("S", "I", rate=0.7)])
    growth_rate = root(lambda r: 0.7 * (np.exp(-2.1 * r) - np.exp(-5.1 * r)) / r - 1, 0.01, 2)
    expected = (2.1, growth_rate, extinction(lambda q: np.exp(2.1 * (q - 1))))
    assert numbers(fs.threshold(model, [0])) == pytest.approx(expected, abs=5e-4)


def test_present_cases_count_at_their_own_ages():
    """The first cases have 1 − t of their illness left, and those infected since have more."""
    model = illness(2, lasting(fs.laws.Fixed(1)), initial=1e-9)
    result = fs.threshold(model, [0, 0.3, 0.75])
    pressure = 2 * (1 - extinction(lambda q: np.exp(2 * (q - 1))))
    for time, found in zip(result.times, result.series["extinction_probability"], strict=True):
        later = integrate.quad(lambda s, t=time: 2 * np.exp(2 * s - pressure * (1 - t + s)), 0, time)[0]
        assert found == pytest.approx((np.exp(-pressure * (1 - time)) + later) / np.exp(2 * time), abs=1e-3)


def stages(*progressions, moving=None, names="EIJ"):
    """An infection into E by I and J on a ring, where the rates and the people vary from place to place."""
    moving = {"diffusion": 0.01} if moving is None else moving
    parts = {"S": fs.Compartment(initial="1 + 0.5*cos(2*pi*x)"), "R": fs.Compartment()}
    parts |= {name: fs.Compartment(**moving) for name in names}
    by = [name for name in names if name in "IJ"]
    infection = fs.Infection("S", "E", by=by, rate="2 + 1.5*sin(2*pi*x)", kernel=fs.kernels.Gaussian(0.1))
    return fs.Model(fs.torus(LINE, 16), parts, [infection, *progressions])


def test_a_relapse_after_a_fixed_duration():
    """Each bout ends in another with the chance exp(−1), and lasts 1 − exp(−1) on average."""
    model = illness(2, lasting(fs.laws.Fixed(1)), fs.Progression("R", "I", rate=3), fs.Death("I", rate=1))
    number, _, dying = numbers(fs.threshold(model, [0]))
    assert (number, dying) == pytest.approx((2, 0.5), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("moving", [{"diffusion": 1e-3}, {"diffusion": "0.1 + 0.05*sin(2*pi*x)", "drift": [0.3]}])
def test_a_gamma_duration_with_relapse_equals_its_markov_stages(moving):
    shared = [fs.Progression("E", "I", rate=2), fs.Progression("I", "R", rate="0.5 + 0.4*cos(2*pi*x)")]
    with_memory = stages(
        *shared, fs.Progression("I", "E", duration=fs.laws.Gamma(1, shape=2)), moving=moving, names="EI"
    )
    markov = stages(
        *shared,
        fs.Progression("J", "R", rate="0.5 + 0.4*cos(2*pi*x)"),
        fs.Progression("I", "J", rate=2),
        fs.Progression("J", "E", rate=2),
        moving=moving,
    )
    ours, theirs = fs.threshold(with_memory, [0]), fs.threshold(markov, [0])
    assert numbers(ours) == pytest.approx(numbers(theirs), rel=5e-4)
    for name, field in ours.fields.items():
        assert field == pytest.approx(theirs.fields[name], rel=1e-3)


def test_a_gamma_latency_with_motion_equals_its_markov_stages():
    recovery = fs.Progression("I", "R", rate="0.5 + 0.4*cos(2*pi*x)")
    with_memory = stages(recovery, fs.Progression("E", "I", duration=fs.laws.Gamma(1, shape=2)), names="EI")
    markov = stages(recovery, fs.Progression("E", "F", rate=2), fs.Progression("F", "I", rate=2), names="EFI")
    ours, theirs = fs.threshold(with_memory, [0]), fs.threshold(markov, [0])
    assert numbers(ours) == pytest.approx(numbers(theirs), rel=5e-4)
    assert ours.fields["offspring"] == pytest.approx(theirs.fields["offspring"], rel=1e-3)


def test_cases_that_change_group_keep_their_clock():
    def model(ageing):
        return fs.Model(
            POINT,
            {"S": fs.Compartment(initial=1), "I": fs.Compartment(infectivity="shedding"), "R": fs.Compartment()},
            [
                fs.Infection("S", "I", rate=1),
                lasting(fs.laws.Fixed(2)),
                fs.Progression("*.young", "*.old", rate=ageing),
            ],
            groups={"young": 1, "old": 0},
            parameters={"shedding": {"young": 2, "old": 0.5}},
        )

    time_young = -np.expm1(-2 * 0.7) / 0.7
    assert numbers(fs.threshold(model(0.7), [0]))[0] == pytest.approx(2 * time_young + 0.5 * (2 - time_young), rel=1e-4)


def test_cases_that_change_group_keep_the_duration_that_they_drew():
    model = fs.Model(
        POINT,
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial=1e-12), "R": fs.Compartment()},
        [fs.Infection("S", "I", rate=1), lasting(fs.laws.Fixed("days")), fs.Progression("*.young", "*.old", rate=0.7)],
        groups={"young": 1, "old": 1},
        parameters={"days": {"young": 3, "old": 1}},
    )
    number, _, dying = numbers(fs.threshold(model, [0]))
    expected = extinction(lambda q: (np.exp(3 * (q - 1)) + np.exp(q - 1)) / 2)
    assert (number, dying) == pytest.approx((2, expected), abs=1e-4)


def test_hosts_and_vectors_whose_generations_alternate():
    parts = {name: fs.Compartment(initial=float(name in "HV")) for name in ("H", "V", "ill", "biting", "gone")}
    transitions = [
        fs.Infection("H", "ill", by="biting", rate=8, normalise="none"),
        fs.Infection("V", "biting", by="ill", rate=3, normalise="none"),
        fs.Progression("ill", "gone", rate=1),
        fs.Progression("biting", "gone", rate=2),
    ]
    number, growth_rate, _ = numbers(fs.threshold(fs.Model(fs.torus(LINE, 12), parts, transitions), [0]))
    assert (number, growth_rate) == pytest.approx((np.sqrt(4 * 1.5 / 2), 1), rel=1e-4)


def test_the_births_of_cases_to_cases_are_offspring_too():
    model = illness(1.5, fs.Progression("I", "R", rate=1), fs.Birth("I", by="I", rate=0.5), fs.Birth("S", rate=0.3))
    assert numbers(fs.threshold(model, [0])) == pytest.approx((2, 1, 0.5), abs=1e-4)


def test_those_who_are_susceptible_again_are_no_longer_cases():
    returning = [fs.Progression(*pair, rate=1) for pair in ("IR", "RS", "SI")]
    assert numbers(fs.threshold(illness(2, *returning), [0])) == pytest.approx((2, 1, 0.5), abs=1e-4)


def test_places_that_are_cut_off_from_each_other_have_their_own_thresholds():
    domain = fs.box(LINE, 100, order=1)
    result = fs.threshold(illness("0.3 + 2*x", domain=domain), [0])
    local = result.fields["offspring"][0]
    assert local[1:-1] == pytest.approx(0.3 + 2 * domain.nodes[1:-1, 0])
    assert numbers(result)[:2] == pytest.approx((local.max(), local.max() - 1), rel=1e-4)
    assert result.fields["outbreak_probability"][0] == pytest.approx(np.maximum(1 - 1 / local, 0), abs=1e-3)


def test_the_numbers_follow_the_susceptible_and_a_lockdown():
    limit = fs.solve(illness("3*(t < 3) + 0.5*(t >= 3)", initial=0.01), range(6))
    result = fs.threshold(limit)
    expected = np.where(limit.times < 3, 3, 0.5) * limit.series["S"]
    assert result.series["reproduction_number"] == pytest.approx(expected, rel=1e-6)
    assert result.series["extinction_probability"] == pytest.approx(np.minimum(1 / expected, 1), abs=1e-5)
    assert numbers(fs.threshold(limit, [2])) == numbers(result, 2)
    assert numbers(fs.threshold(limit, [2.5]))[0] < numbers(result, 2)[0]
    assert "By t = 3 the number has fallen below 1" in str(result)
    assert result.to_pyvista(1).point_data["offspring"] == pytest.approx(expected[1])


def test_plain_answers_where_nothing_can_spread_or_nothing_ends():
    nobody = fs.Model(POINT, {"A": fs.Compartment(initial=1)})
    assert numbers(fs.threshold(nobody, [0, 1]), 1) == (0, 0, 1)
    assert numbers(fs.threshold(illness(0, diffusion=0.1), [0])) == pytest.approx((0, -1, 1), abs=1e-5)

    number, growth_rate, dying = numbers(fs.threshold(illness(0, lasting(fs.laws.Fixed(2))), [0]))
    assert (number, dying) == (0, 1)
    assert -np.inf < growth_rate < 0

    endless = fs.threshold(illness(2, fs.Progression("I", "R", rate=0), diffusion=0.1), [0])
    assert numbers(endless) == pytest.approx((np.inf, 2, 0), abs=1e-4)
    with pytest.raises(fs.InputError, match="threshold takes a Model"):
        fs.threshold("outbreak.toml")


@pytest.mark.slow
def test_the_share_of_exact_runs_that_die_out():
    """One first case in a poor place, who may wander to a better one."""
    model = fs.Model(
        fs.torus(LINE, 12, order=1),
        {
            "S": fs.Compartment(initial=1),
            "I": fs.Compartment(diffusion=0.02, infectivity="load", traits={"load": fs.laws.Gamma(1, shape=2)}),
            "R": fs.Compartment(),
        },
        [
            fs.Seed("S", "I", people=1, where="1 - cos(2*pi*x)"),
            fs.Infection("S", "I", rate="2.5 + 2*cos(2*pi*x)", kernel=fs.kernels.Gaussian(0.12)),
            lasting(fs.laws.Gamma(1, shape=3)),
        ],
        run=fs.Run(population=1000, engine="mesh"),
    )
    result = fs.threshold(model, [0])
    died_out = fs.simulate(model, [6], runs=2000, seed=1).series["R"][:, 0] < 0.02
    assert stats.binomtest(died_out.sum(), len(died_out), numbers(result)[2]).pvalue > 1e-3
    # The test can tell this case from one that is placed like the susceptible.
    anywhere = 1 - result.fields["outbreak_probability"][0] @ model.domain.weights
    assert stats.binomtest(died_out.sum(), len(died_out), anywhere).pvalue < 1e-6
