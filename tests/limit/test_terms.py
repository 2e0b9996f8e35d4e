"""Every term's tangent and adjoint, on random models."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femsir as fs
from femsir.limit.system import System
from tests.support import HOLED, LINE, SQUARE, unstructured


@cache
def _domain(shape, order):
    if shape == "triangles":
        return unstructured(0.25, order, HOLED)
    return fs.torus(LINE, 9, order=order) if shape == "ring" else fs.box(SQUARE, 4, periodic=(True, False), order=order)


def _skewed(x, y):
    return np.exp(-8 * (x[0] - y[0] - 0.1) ** 2) * (1 + y[-1])


@st.composite
def systems(draw):
    domain = _domain(draw(st.sampled_from(["ring", "box", "triangles"])), draw(st.sampled_from([1, 2])))
    kernels = st.sampled_from([fs.kernels.Gaussian(0.3), fs.kernels.Bump("0.6 + t/9"), _skewed])
    names, size = st.lists(st.sampled_from("SIR"), min_size=1, max_size=3), st.floats(0.1, 1)
    # At order 2 the tangent holds the limiter fixed, so there diffusion is made to outweigh drift.
    scale = draw(st.sampled_from([0, 0.01, 1])) if domain.order == 1 else 3
    matrix = [[f"{scale}*(1 + x)", scale / 3], [scale / 3, scale]] if domain.dimension == 2 else scale
    compartments = {
        name: fs.Compartment(
            initial=1,
            diffusion=draw(st.sampled_from([scale, f"{scale}*(2 + sin(2*pi*x))", matrix])),
            drift=draw(st.sampled_from([None, [f"{draw(size)}*cos(7*x + t)"] * domain.dimension])),
            infectivity=draw(size),
        )
        for name in "SIR"
    }
    infection = fs.Infection(
        "S",
        "I",
        by=draw(names),
        rate="2 + x*t",
        kernel=draw(st.none() | kernels),
        normalise=draw(st.sampled_from(["source", "target", "none"])),
        exponent=draw(size),
    )
    interactions = [
        fs.Attraction(movers=draw(names), towards=draw(names), strength=f"{draw(size)}*(x - t)", kernel=draw(kernels)),
        fs.Interaction(lambda x, c, y, f: np.sin(x - 2 * y + (c == f)), movers=draw(names), strength="0.1 + x/9"),
    ]
    transitions = [infection, fs.Progression("I", "R", rate="1 + x")]
    return System(
        fs.Model(domain, compartments, transitions, interactions=interactions).compiled, np.array([1.0]), 1e-5
    )


def _added(add, shape, *arguments):
    out = np.zeros(shape)
    add(*arguments, out)
    return out


@pytest.mark.filterwarnings("ignore:.*too narrow")
@settings(max_examples=8)
@given(systems(), st.integers(0, 2**32))
def test_tangents_match_differences_and_adjoints_match_tangents(system, seed):
    rng, shape = np.random.default_rng(seed), system.initial.shape
    state, (changes, tests) = rng.uniform(0.1, 0.6, shape), rng.standard_normal((2, *shape, 2))

    def inner(left, right):
        return np.einsum("cnj,n,cnk->jk", left, system.weights, right)

    nearby = [system.terms_at(0.3, state + step * changes[..., 0]) for step in (0, 1e-7, -1e-7)]
    for term, ahead, behind in zip(*nearby, strict=True):
        tangent = _added(term.add_tangent, changes.shape, changes)
        difference = (_added(ahead.add_value, shape) - _added(behind.add_value, shape)) / 2e-7
        assert difference == pytest.approx(tangent[..., 0], abs=1e-6 * np.abs(tangent).max())
        adjoint = _added(term.add_jumps, tests.shape, tests) + _added(term.add_feedback, tests.shape, tests)
        assert inner(tests, tangent) == pytest.approx(inner(adjoint, changes), abs=1e-9 * np.abs(tangent).max())

    diffusion = system.motion_at(0.3)
    forward, backward = np.zeros((2, *changes.shape))
    for c in np.flatnonzero(diffusion.stiffness).tolist():
        diffusion.value(c, changes[c], forward[c])
        diffusion.adjoint.value(c, tests[c], backward[c])
        for motion, right in [(diffusion, changes), (diffusion.adjoint, tests)]:
            solution = np.zeros_like(right)
            motion.solve([c], 0.01, right, solution)
            assert solution[c] - 0.01 * _added(motion.value, right[c].shape, c, solution[c]) == pytest.approx(
                right[c], abs=1e-4
            )
    assert inner(tests, forward) == pytest.approx(inner(backward, changes), abs=1e-12 * np.abs(forward).max())


@pytest.mark.filterwarnings("ignore:.*reciprocal")
@settings(max_examples=10)
@given(st.sampled_from(["source", "target", "none"]), st.sampled_from([0.3, 1.0]), st.integers(0, 2**32))
def test_mass_action_in_one_pass_is_the_sum_of_the_plain_terms(normalise, exponent, seed):
    transitions = [
        fs.Infection("S", "I", rate="2 + x*t", normalise=normalise, exponent=exponent, mixing=[[1, 2], [1, 3]]),
        fs.Infection("R", "I", by=["I", "R"], rate=0.5, name="again"),
        fs.Progression("I", "R", rate="1 + x"),
        fs.Birth("S", rate=0.2),
        fs.Arrival("I", people="3 + t", where="1 + x"),
    ]
    model = fs.Model(
        fs.torus(LINE, 150),
        {name: fs.Compartment(initial=1) for name in "SIR"},
        transitions,
        groups={"young": 1, "old": 2},
        observe={"reinfections": {"cumulative": "again"}},
        run=fs.Run(population=100),
    )
    system = System(model.compiled, np.array([1.0]), 1e-5)
    assert system._mass_action
    rng = np.random.default_rng(seed)
    for time in (0.3, 0.7):
        state = rng.uniform(-0.2, 1, system.initial_state.shape) * (rng.random(300) < 0.9)
        fused = np.full(state.shape, np.nan)
        system.reaction(time, state, fused)
        plain = sum(_added(term.add_value, state.shape) for term in system.terms_at(time, state))
        assert fused == pytest.approx(plain, rel=1e-12, abs=1e-12)
