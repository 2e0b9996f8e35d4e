"""Few individuals, against laws that are known exactly. Each village is an independent outbreak."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import femsir as fs
from femsir import Compartment, Infection, Progression, laws
from tests.support import fit, slope, z_scores
from tests.support.leaping import SEED, strip, villages

ONE_CASE = {"S": Compartment(initial=10**9), "I": Compartment(initial=1), "R": Compartment()}


def extinct_by(time, birth, death):
    """Kendall's chance that a linear birth–death process from one individual has died out."""
    growth = np.exp((birth - death) * time)
    return death * (growth - 1) / (birth * growth - death)


def test_the_chance_of_extinction_of_one_case_has_weak_order_two():
    transitions = [Infection("S", "I", rate=1), Progression("I", "R", rate=1.5)]
    steps, errors = [], []
    for tolerance in (0.1, 0.04, 0.01):
        counts, step_count = villages(ONE_CASE, transitions, until=2, runs=2000, tolerance=tolerance)
        steps.append(step_count)
        errors.append(abs(np.mean(counts["I"] == 0) - extinct_by(2, 1, 1.5)))
    assert slope(steps, errors) == pytest.approx(-2, abs=0.35)


def test_a_birth_and_death_process_has_kendalls_law():
    transitions = [fs.Birth("U", rate=1.5), fs.Death(rate=1)]
    counts, _ = villages({"U": Compartment(initial=1)}, transitions, until=2, runs=50)

    def law(birth):
        extinct = extinct_by(2, birth, 1)
        return np.append(extinct, (1 - extinct) * stats.geom.pmf(np.arange(1, 200), 1 - birth * extinct))

    assert fit(counts["U"], law(1.5)) > 1e-3
    assert fit(counts["U"], law(1.55)) < 1e-5


def test_the_final_size_in_a_household_follows_its_exact_law():
    def law(rate, size=6):
        """By the jump chain: chances[s, i] of ever having s susceptible and i ill."""
        chances = np.zeros((size, size + 1))
        chances[size - 1, 1] = 1
        for s in reversed(range(size)):
            for i in range(size - s, 0, -1):
                infects = rate * s / (rate * s + size)
                chances[s, i - 1] += chances[s, i] * (1 - infects)
                if s:
                    chances[s - 1, i + 1] += chances[s, i] * infects
        return chances[:, 0]

    household = ONE_CASE | {"S": Compartment(initial=5)}
    counts, _ = villages(household, [Infection("S", "I", rate=2), Progression("I", "R", rate=1)], until=14, runs=50)
    assert fit(counts["S"], law(2)) > 1e-3
    assert fit(counts["S"], law(2.1)) < 1e-5


def test_competing_and_successive_rates_follow_their_markov_chain():
    generator = np.array([[-3.0, 2, 1], [0, -1, 1], [0.5, 0, -0.5]])
    names = ["A", "B", "C"]
    compartments = {name: Compartment(initial=int(name == "A")) for name in names}
    transitions = [Progression(names[i], names[j], rate=generator[i, j]) for i, j in np.argwhere(generator > 0)]
    counts, _ = villages(compartments, transitions, until=1, runs=100)
    assert fit(counts["B"] + 2 * counts["C"], linalg.expm(generator)[0]) > 1e-3
    assert fit(counts["B"] + 2 * counts["C"], linalg.expm(1.05 * generator)[0]) < 1e-5


@pytest.mark.parametrize(
    ("case", "offspring"),
    [
        (Compartment(initial=1), stats.poisson(1.03)),
        (Compartment(initial=1, infectivity="2*(age > 0.52)"), stats.poisson(1.02)),
        (
            Compartment(initial=1, infectivity="vigour", traits={"vigour": laws.Gamma(1, shape=0.2)}),
            stats.nbinom(0.2, 0.2 / 1.23),
        ),
    ],
    ids=["fixed duration", "infectivity that jumps", "superspreading"],
)
def test_the_offspring_of_one_case(case, offspring):
    transitions = [Infection("S", "R", by="I", rate=1), Progression("I", "R", duration=laws.Fixed(1.03))]
    counts, _ = villages(ONE_CASE | {"I": case}, transitions, until=1.5, runs=40)
    infected = counts["R"] - 1
    samples = np.stack([infected == 0, infected, (infected - offspring.mean()) ** 2], axis=1)
    exact = np.array([offspring.pmf(0), offspring.mean(), offspring.var()])
    assert np.abs(z_scores(samples, exact)).max() < 4
    assert np.abs(z_scores(samples, 1.05 * exact)).max() > 4


def test_an_infectivity_that_reads_the_duration():
    """Half of the cases stay for 0.5 and half for 1.5, and each infects a Poisson number with mean duration²."""
    case = Compartment(initial=1, infectivity="duration")
    transitions = [Infection("S", "R", by="I", rate=1), Progression("I", "R", duration=laws.Empirical([0.5, 1.5]))]
    counts, _ = villages(ONE_CASE | {"I": case}, transitions, until=2, runs=40)
    values = np.arange(30)
    assert fit(counts["R"] - 1, (stats.poisson.pmf(values, 0.25) + stats.poisson.pmf(values, 2.25)) / 2) > 1e-3
    assert fit(counts["R"] - 1, stats.poisson.pmf(values, 1.25)) < 1e-5


def test_an_outbreak_with_a_fixed_duration_dies_out_as_its_branching_process_does():
    transitions = [Infection("S", "I", rate=2), Progression("I", "R", duration=laws.Fixed(1))]
    counts, _ = villages(ONE_CASE, transitions, until=6, runs=20)
    extinct = optimize.brentq(lambda q: np.exp(2 * (q - 1)) - q, 0, 0.9)
    assert abs(z_scores(counts["I"] == 0, extinct)) < 4


def test_a_change_of_group_keeps_the_clock():
    compartments = {"I": Compartment(initial=2), "R": Compartment()}
    transitions = [Progression("*.young", "*.old", rate=1), Progression("I", "R", duration=laws.Gamma(1, shape=8))]
    counts, _ = villages(compartments, transitions, until=1, runs=20, groups={"young": 1, "old": 1})
    staying = stats.gamma.sf(1, 8, scale=1 / 8)
    samples = np.stack([counts["I.young"], counts["I.old"]], axis=1)
    assert np.abs(z_scores(samples, staying * np.array([np.exp(-1), 2 - np.exp(-1)]))).max() < 4


def test_arrivals_with_deaths_are_poisson():
    compartments = {"S": Compartment(initial=1), "V": Compartment()}
    transitions = [fs.Arrival("V", people="6*t"), fs.Death("V", rate=2)]
    model = fs.Model(strip(), compartments, transitions, run=fs.Run(population=100))
    runs = fs.simulate(model, [2], runs=4000, seed=SEED, engine="leap", workers=1)
    visitors = np.rint(100 * runs.series["V"][:, 0]).astype(int)
    mean = 6 - 1.5 * (1 - np.exp(-4))
    assert fit(visitors, stats.poisson.pmf(np.arange(40), mean)) > 1e-3
    assert fit(visitors, stats.poisson.pmf(np.arange(40), 1.07 * mean)) < 1e-5


def test_the_first_infection_in_a_region_comes_after_an_exponential_time():
    compartments = {"S": Compartment(initial=1), "I": Compartment(), "R": Compartment()}
    transitions = [fs.Seed("S", "I", people=3, where="x < 1"), Infection("S", "R", by="I", rate=0.5)]
    model = fs.Model(strip(), compartments, transitions, run=fs.Run(population=10**9, tolerance=1e-2))
    arrivals = fs.simulate(model, [20], runs=3000, seed=SEED, engine="leap", workers=1).arrivals
    assert stats.kstest(1.5 * arrivals["west"], "expon").pvalue > 1e-3
    assert stats.kstest(1.8 * arrivals["west"], "expon").pvalue < 1e-5
    assert np.isnan(arrivals["middle"]).all()
