"""Error bars of Markov models, against exact laws and the forward equation of the covariance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import femsir as fs
from femsir.limit.system import System
from tests.support import HOLED, LINE, SQUARE, series_error, unstructured, wanderers

K = fs.kernels


def slopes(system, density, time=0.3):
    out = np.zeros_like(density)
    for term in system.terms_at(time, density):
        term.add_value(out)
    return out


def small_model(domain, kernel, normalise, exponent):
    return fs.Model(
        domain,
        {
            "S": fs.Compartment(initial="1 + 0.5*sin(2*pi*x)", diffusion=0.02),
            "I": fs.Compartment(initial="0.05*(1.1 + cos(2*pi*x))", diffusion=0.005),
            "R": fs.Compartment(initial=0.01, infectivity=0.3),
        },
        [
            fs.Infection(
                "S", "I", by=["I", "R"], rate="2 + x*t", kernel=kernel, normalise=normalise, exponent=exponent
            ),
            fs.Progression("I", "R", rate="1 + x"),
            fs.Progression("R", "S", rate=0.4),
        ],
        observe={"ripple": {"I": "cos(2*pi*x)", "S": "x"}},
    )


@given(
    st.sampled_from([None, K.Gaussian(0.3), K.Disc(0.4)]),
    st.sampled_from(["source", "target", "none"]),
    st.floats(0, 1),
    st.booleans(),
    st.integers(0, 1000),
)
def test_the_adjoint_is_the_transpose_of_finite_differences(kernel, normalise, exponent, grid, seed):
    domain = fs.box(SQUARE, 4, periodic=(True, False)) if grid else unstructured(0.3, 2, HOLED)
    system = System(small_model(domain, kernel, normalise, exponent).compiled, np.array([1.0]), 1e-5)
    rng = np.random.default_rng(seed)
    density, direction = rng.uniform(0.2, 1, (2, *system.initial.shape))
    density[:, 0] *= 1e-4  # where the target's crowd is at its floor
    direction *= density
    tests, adjoint = rng.normal(size=(*density.shape, 2)), np.zeros((*density.shape, 2))
    for term in system.terms_at(0.3, density):
        term.add_jumps(tests, adjoint)
        term.add_feedback(tests, adjoint)
    tangent = (slopes(system, density + 1e-6 * direction) - slopes(system, density - 1e-6 * direction)) / 2e-6
    pairing = "cn,cnk,n->k"
    expected = np.einsum(pairing, tangent, tests, domain.weights)
    assert np.einsum(pairing, direction, adjoint, domain.weights) == pytest.approx(expected, abs=1e-7)


def lyapunov(model, start, times):
    """The covariance of the masses at the nodes, integrated forward with dense matrices."""
    system, weights = System(model.compiled, times, 1e-5), model.domain.weights
    count, size = len(weights), system.initial.size
    hops = np.kron(np.diag(model.compiled.mobility.constants), -model.domain.stiffness.toarray() / weights)

    def drift(t, masses):
        return hops @ masses + (slopes(system, masses.reshape(3, -1) / weights, t) * weights).ravel()

    def change(t, state):
        masses, covariance = state[:size], state[size:].reshape(size, size)
        jacobian = np.array([drift(t, masses + 1e-7 * e) - drift(t, masses - 1e-7 * e) for e in np.eye(size)]).T / 2e-7
        jumps = (hops - np.diag(np.diag(hops))) * masses
        for term in system.terms_at(t, masses.reshape(3, -1) / weights):
            for event, hazard in term.hazards.items():
                origin, to = (row * count + np.arange(count) for row in (event.origin, event.to))
                jumps[to, origin] += hazard * masses[origin]
        noise = np.diag(jumps.sum(axis=0) + jumps.sum(axis=1)) - jumps - jumps.T
        return np.append(drift(t, masses), jacobian @ covariance + covariance @ jacobian.T + noise)

    masses = (system.initial * weights).ravel()
    same = np.kron(np.diag(1 / masses.reshape(3, -1).sum(axis=1)), np.ones((count, count)))
    drawn = np.diag(masses) - np.outer(masses, masses) * (1 if start == "random" else same)
    first = np.append(masses, drawn * (start != "fixed"))
    return (
        solve_ivp(change, (0, times[-1]), first, t_eval=times, rtol=1e-6, atol=1e-9).y[size:].T.reshape(-1, size, size)
    )


@pytest.mark.parametrize(
    ("start", "kernel", "normalise"),
    [
        ("random", K.Gaussian(0.2), "source"),
        ("fixed-counts", K.Disc(0.3), "target"),
        ("fixed", None, "target"),
    ],
)
def test_the_backward_sweep_agrees_with_the_forward_covariance(start, kernel, normalise):
    model, times = small_model(fs.box(LINE, 6, order=1), kernel, normalise, 0.7), np.linspace(0, 2, 21)
    covariances, noise = lyapunov(model, start, times), fs.fluctuate(fs.solve(model, times), 100, start=start)
    tests = {name: noise.weights(name).ravel() for name in model.observables}
    for name, test in tests.items():
        exact = np.sqrt(np.abs(test @ covariances @ test) / 100)
        assert series_error(noise.std(name), exact) < 2e-3
    assert noise.std({"I": "cos(2*pi*x)", "S": "x"}, time=1) == pytest.approx(exact[10], rel=2e-3)
    assert series_error(noise.covariance("ripple", "I"), tests["ripple"] @ covariances @ tests["I"] / 100) < 4e-3


@pytest.mark.parametrize("make", [lambda: fs.torus(SQUARE, 16), lambda: unstructured(0.08)])
def test_a_fourier_mode_fills_up_like_an_ornstein_uhlenbeck_process(make):
    limit = fs.solve(wanderers(make(), diffusion=0.01, mode="cos(2*pi*x)"), [0, 0.5, 1, 4])
    exact = np.sqrt((1 - np.exp(-0.08 * np.pi**2 * limit.times)) / 2)
    assert series_error(fs.fluctuate(limit, 1, start="fixed").std("mode"), exact) < 2e-3
    assert fs.fluctuate(limit, 1, start="random").std("mode") == pytest.approx(0.5**0.5, rel=2e-3)


def test_what_cannot_vary_has_no_error_bar():
    model = fs.sir(fs.torus(LINE, 8), infection_rate=2, recovery_rate=1, infected=0, diffusion=0.1)
    noise = fs.fluctuate(fs.solve(model, range(3)), 10)
    assert np.abs(list(noise.series.values())).max() < 1e-9
    assert noise.std({"S": 0}, time=2) == 0


def test_a_rare_compartment_has_its_poisson_error_bar():
    compartments = {"A": fs.Compartment(initial=1, diffusion=0.1), "B": fs.Compartment()}
    model = fs.Model(fs.torus(LINE, 8), compartments, [fs.Progression("A", "B", rate=1e-9)])
    noise = fs.fluctuate(fs.solve(model, range(4)), 1)
    for name in "AB":
        assert noise.std(name) == pytest.approx(np.sqrt(1e-9 * np.arange(4)), rel=1e-3, abs=1e-12)
