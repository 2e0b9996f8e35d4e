"""The mesh engine's whole state against the master equation. Each test also rejects rates that are somewhat off."""

from itertools import product

import numpy as np
import pytest
import skfem

import femsir as fs
from femsir.compiled.edge_flows import EdgeFlows
from femsir.model.kernels import Flows
from tests.support.master_equation import agreement, each_head_count, exact_law, sampled_states

pytestmark = pytest.mark.filterwarnings("ignore:.*too narrow", "ignore:.*far from reciprocal", "ignore:.*first case")
GAUSSIAN = fs.kernels.Gaussian(0.5)
slow = pytest.mark.slow


def line(*nodes):
    return fs.mesh(skfem.MeshLine(np.array(nodes)), order=1)


def hops(domain, counts, diffusions):
    rates = domain.links.toarray() / domain.weights[:, None]
    for (row, tail), count in np.ndenumerate(counts):
        for head in np.flatnonzero(rates[tail]):
            yield count * diffusions[row] * rates[tail, head], (row, tail), (row, head)


def kernel_matrix(model):
    """K between the nodes, as (susceptible, case), from the limit's product."""
    kernel = model.compiled.infections[0].force.kernel
    unit_masses = np.diag(1 / model.domain.weights)
    return model.compiled.lattice.convolution(kernel, 0.0)(unit_masses) if kernel else unit_masses


def over(values, divisors, exponent):
    """With 0 where there is nobody to divide by."""
    return values * (divisors > 0) / np.maximum(divisors, 1e-99) ** exponent


def force(kernel, weights, cases, crowd, at_target, exponent):
    """At each node, from the cases' and the crowd's shares of the population at each."""
    if exponent == 0:
        return kernel @ cases
    if at_target:
        return over(kernel @ cases, crowd / weights, exponent)
    return kernel @ over(cases, kernel.T @ crowd, exponent)


def check(model, population, until, jumps, *, steps=1, most=np.inf, runs=3000, wrong=1.4):
    """`jumps` takes a factor on the rates that are under test, and then what `exact_law` gives it."""
    start, ends = sampled_states(model, population, until, runs, seed=3)
    start = start.reshape(-1, len(model.domain.nodes))
    right_law, wrong_law = (
        exact_law(start, lambda *state, factor=factor: jumps(factor, *state), until, steps, most)
        for factor in (1, wrong)
    )
    assert agreement(ends, right_law, start.shape[1], most) > 1e-3
    assert agreement(ends, wrong_law, start.shape[1], most) < 1e-4


@pytest.mark.parametrize(
    ("kernel", "normalise", "exponent"),
    [
        (None, "target", 1),
        pytest.param(None, "target", 0.4, marks=slow),
        (GAUSSIAN, "target", 0.4),
        (GAUSSIAN, "source", 0.4),
        pytest.param(GAUSSIAN, "source", 1, marks=slow),
    ],
)
def test_an_infection(kernel, normalise, exponent):
    domain = line(0, 0.8, 3.0)
    model = fs.Model(
        domain,
        {"S": fs.Compartment(initial=1, diffusion=0.4), "I": fs.Compartment(initial=1 / 3, diffusion=0.9)},
        [
            fs.Infection("S", "I", rate=1 + domain.nodes[:, 0], kernel=kernel, normalise=normalise, exponent=exponent),
            fs.Progression("I", "S", rate=0.5),
        ],
        observe=each_head_count("SI", domain),
    )
    matrix = kernel_matrix(model)

    def jumps(factor, counts, times):
        shares = counts / 3
        forces = force(matrix, domain.weights, shares[1], shares.sum(axis=0), normalise == "target", exponent)
        yield from hops(domain, counts, [0.4, 0.9])
        for node, x in enumerate(domain.nodes[:, 0]):
            yield factor * (1 + x) * forces[node] * counts[0, node], (0, node), (1, node)
            yield 0.5 * counts[1, node], (1, node), (0, node)

    check(model, 3, 1.5, jumps)


@pytest.mark.parametrize(
    ("kernel", "normalise", "exponent"),
    [
        pytest.param(None, "source", 1, marks=slow),
        (None, "target", 1),
        pytest.param(None, "target", 0.5, marks=slow),
        pytest.param(None, "none", 0, marks=slow),
        pytest.param(GAUSSIAN, "source", 1, marks=slow),
        (GAUSSIAN, "source", 0.5),
        (GAUSSIAN, "target", 1),
        pytest.param(GAUSSIAN, "none", 0, marks=slow),
    ],
)
def test_groups_that_mix_and_age(kernel, normalise, exponent):
    domain = line(0, 1.2)
    mixing = np.array([[1.0, 0.3], [2.0, 0.8]])
    names = ["S.young", "S.old", "I.young", "I.old"]
    model = fs.Model(
        domain,
        {"S": fs.Compartment(initial=1, diffusion=0.3), "I": fs.Compartment(initial=1, infectivity="shedding")},
        [
            fs.Infection("S", "I", rate="risk", kernel=kernel, normalise=normalise, exponent=exponent, mixing=mixing),
            fs.Progression("I", "S", rate=0.7),
            fs.Progression("*.young", "*.old", rate=0.2),
        ],
        groups={"young": 1, "old": 1},
        parameters={"risk": {"young": 1.5, "old": 0.8}, "shedding": {"young": 1.0, "old": 1.6}},
        observe=each_head_count(names, domain),
    )
    matrix = kernel_matrix(model)

    def jumps(factor, counts, times):
        crowds = (counts[:2] + counts[2:]) / 4
        cases = counts[2:] * [[1.0], [1.6]] / 4
        yield from hops(domain, counts, [0.3, 0.3, 0, 0])
        for a, risk in enumerate([1.5, 0.8]):
            if normalise == "source":
                parts = [
                    mixing[b, a] * force(matrix, domain.weights, cases[b], crowds[a], not kernel, exponent)
                    for b in (0, 1)
                ]
            else:
                parts = [
                    mixing[a, b] * force(matrix, domain.weights, cases[b], crowds[b], True, exponent) for b in (0, 1)
                ]
            for node in (0, 1):
                yield factor * risk * sum(parts)[node] * counts[a, node], (a, node), (2 + a, node)
                yield 0.7 * counts[2 + a, node], (2 + a, node), (a, node)
        for row, node in product((0, 2), (0, 1)):
            yield 0.2 * counts[row, node], (row, node), (row + 1, node)

    check(model, 4, 1.5, jumps, wrong=1.5)


def test_births_deaths_and_arrivals_that_read_the_state():
    domain = line(0, 1.2)
    volume = 3 * 0.6
    model = fs.Model(
        domain,
        {"A": fs.Compartment(initial=2, diffusion=0.5), "B": fs.Compartment(initial=1, diffusion=0.2)},
        [
            fs.Birth("A", by="B", rate="0.8/(1 + total('east'))"),
            fs.Death(rate="(0.5 + 0.4*sin(3*t))*density()/initial()"),
            fs.Progression("A", "B", rate="density('B')/density()"),
            fs.Arrival("B", people="0.6*t", where=np.array([1.0, 3.0])),
        ],
        observe={"east": {"A": np.array([0.0, 3.0])}, **each_head_count("AB", domain)},
        run=fs.Run(population=3),
    )

    def jumps(factor, counts, t):
        yield from hops(domain, counts, [0.5, 0.2])
        for node, (a, b) in enumerate(counts.T):
            death = factor * (0.5 + 0.4 * np.sin(3 * t)) * (a + b) / volume * 1.2
            yield 0.8 / (1 + counts[0, 1]) * b, None, (0, node)
            yield death * a, (0, node), None
            yield death * b, (1, node), None
            yield a * b / max(a + b, 1), (0, node), (1, node)
            yield 0.6 * t * (0.25, 0.75)[node], None, (1, node)

    check(model, 3, 1.5, jumps, steps=30, most=9, wrong=1.3)


@pytest.mark.parametrize("kernel", [pytest.param(None, marks=slow), GAUSSIAN])
def test_an_infection_that_reads_a_density_and_a_count(kernel):
    """The cures so far are the same as the recovered, who do not move."""
    domain = line(0, 1.2)
    rate = "(1 + 2*density('I'))/(1 + 4*total('cures'))"
    model = fs.Model(
        domain,
        {
            "S": fs.Compartment(initial=3, diffusion=0.4),
            "I": fs.Compartment(initial=2, diffusion=0.6),
            "R": fs.Compartment(),
        },
        [fs.Infection("S", "I", rate=rate, kernel=kernel), fs.Progression("I", "R", rate=0.6, name="cure")],
        observe={"cures": {"cumulative": "cure"}, **each_head_count("SIR", domain)},
    )
    matrix = kernel_matrix(model)

    def jumps(factor, counts, times):
        shares = counts / 5
        forces = force(matrix, domain.weights, shares[1], shares.sum(axis=0), not kernel, 1)
        rates = factor * (1 + 2 * shares[1] / 0.6) / (1 + 4 * shares[2].sum())
        yield from hops(domain, counts, [0.4, 0.6, 0])
        for node in (0, 1):
            yield rates[node] * forces[node] * counts[0, node], (0, node), (1, node)
            yield 0.6 * counts[1, node], (1, node), (2, node)

    check(model, 5, 1.5, jumps)


@pytest.mark.parametrize("normalise", ["source", pytest.param("target", marks=slow)])
def test_travel_between_two_regions(normalise):
    """The node on the border has a copy on each side. The kernel is written out here, from the table."""
    domain = fs.mesh(
        skfem.MeshLine(np.array([0, 1, 3.0])).with_subdomains({"a": np.array([0]), "b": np.array([1])}), order=1
    )
    table = np.array([[3.0, 1.0], [0.2, 0.6]])
    flows = Flows(["a", "a", "b", "b"], ["a", "b", "a", "b"], table.ravel())
    model = fs.Model(
        domain,
        {"S": fs.Compartment(initial=3), "I": fs.Compartment(initial="4*(x < 1)")},
        [fs.Infection("S", "I", rate=1.5, kernel=flows, normalise=normalise), fs.Progression("I", "S", rate=0.8)],
        observe=each_head_count("SI", domain),
    )
    region = (domain.sample_points[:, 0] > 1).astype(int)
    matrix = table[region[None, :], region[:, None]] / np.array([7 / 13, 6 / 13])[region, None]

    def jumps(factor, counts, times):
        shares = counts / 7
        forces = force(matrix, domain.weights, shares[1], shares.sum(axis=0), normalise == "target", 1)
        for node, value in enumerate(forces):
            yield factor * 1.5 * value * counts[0, node], (0, node), (1, node)
            yield 0.8 * counts[1, node], (1, node), (0, node)

    check(model, 7, 1.0, jumps)


@pytest.mark.parametrize(
    "diffusion",
    ["(1 + x)*(1 + cos(4*t))*(1 - 0.8*(t > 0.5))/2", pytest.param("0.1 + (1 + x)*cos(4*t)**2/2", marks=slow)],
)
def test_a_diffusion_that_varies_in_time(diffusion):
    """The first is a factor in time, and the second changes its shape. The hop rates at each time are the limit's."""
    domain = line(0, 1, 2.5)
    compartments = {"U": fs.Compartment(initial=np.array([1.0, 0, 0]), diffusion=diffusion)}
    model = fs.Model(domain, compartments, observe=each_head_count("U", domain))
    flows = EdgeFlows(model.compiled.mobility, model.compiled.lattice, np.array([0, 0.5, 1.0]))
    in_time = np.array([flows.diffusive(0, time) for time in (np.arange(60) + 0.5) / 60])

    def jumps(factor, counts, times):
        for edge, (tail, head) in enumerate(zip(flows.edges.tails, flows.edges.heads, strict=True)):
            yield factor * counts[0, tail] * in_time[:, edge] / domain.weights[tail], (0, tail), (0, head)

    check(model, 3, 1.0, jumps, steps=60, runs=1500, wrong=1.5)
