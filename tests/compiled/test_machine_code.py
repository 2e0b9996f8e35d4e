"""A user's kernel of two points becomes machine code with the same values, or else stays in Python."""

import ctypes
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from scipy import special

import femsir as fs
from femsir.compiled.kernels.machine_code import address_of
from femsir.compiled.kernels.tracing import traced_source

SHAPE = np.array([[2.0, 0.5], [0.5, 1.0]])


def squares(x, y):
    return ((x - y) ** 2).sum(axis=0)


@dataclass
class Bell:
    scale: float

    def __call__(self, x, y):
        return np.exp(-squares(x, y) / self.scale**2)


def on_a_torus(x, y, reach):
    gaps = np.abs(x - y)
    gaps = np.minimum(gaps, 1 - gaps)
    return np.where((np.linalg.norm(gaps, axis=0) < reach) & ~(x[0] > 0.8), 2, 0.5 * y[1])


def in_place(x, y):
    total = np.zeros_like(x[0])
    for first, second in zip(x, y, strict=True):
        total += (first - second - np.round(first - second)) ** 2
    return np.clip(1 - 9 * total, 0, None) ** 1.5


def masked(x, y):
    values = np.exp(x[0] - y[1])
    values[x[1] < 0.5] = 0
    return values


def bessel(x, y):
    return special.k0(1 + 30 * squares(x, y))


TRACEABLE = {
    "object and helper": Bell(0.3),
    "partial and where": partial(on_a_torus, reach=0.3),
    "in place": in_place,
    "matrix": lambda x, y: np.exp(-((x - y) * (SHAPE @ (x - y))).sum(axis=0)),
    "einsum": lambda x, y: 1 / (1 + np.einsum("ip,ij,jp->p", x - y, SHAPE, x - y)),
    "new array": lambda x, y: np.exp(-np.sum(np.array([x[0] - y[0] - 0.1, x[1] - y[1]]) ** 2, axis=0)),
    "truth": lambda x, y: (np.hypot(*(x - y)) < 0.4).astype(float) * np.abs(x - y).max(axis=0),
    "constant": lambda x, y: 2,
}


def pairs(seed):
    return np.random.default_rng(seed).random((2, 2, 200))  # (target or source, axis, pair)


def address_for(function):
    return address_of(function, *pairs(0), np.broadcast_to(function(*pairs(0)), 200))


def values_at(address, targets, sources):
    code = ctypes.CFUNCTYPE(*7 * [ctypes.c_double])(address)
    return [code(*x, 0, *y, 0) for x, y in zip(targets.T, sources.T, strict=True)]


@pytest.mark.parametrize("name", TRACEABLE)
def test_numpy_code_is_traced_to_the_same_values(name):
    names = {"np": np}
    exec(traced_source(TRACEABLE[name], 2), names)
    targets, sources = pairs(1)
    traced = [names["kernel"](*x, 0, *y, 0) for x, y in zip(targets.T, sources.T, strict=True)]
    np.testing.assert_allclose(traced, TRACEABLE[name](targets, sources), rtol=1e-10)


@pytest.mark.parametrize("function", [TRACEABLE["partial and where"], pytest.param(masked, marks=pytest.mark.slow)])
def test_machine_code_has_the_values_of_the_function_at_other_points(function):
    np.testing.assert_allclose(values_at(address_for(function), *pairs(1)), function(*pairs(1)), rtol=1e-12)


def test_machine_code_follows_a_change_in_what_the_function_reads():
    bell = Bell(0.3)
    address_for(bell)
    bell.scale = 0.2
    np.testing.assert_allclose(values_at(address_for(bell), *pairs(1)), bell(*pairs(1)), rtol=1e-12)


def test_code_that_disagrees_is_not_used():
    assert address_for(partial(lambda x, y: x[0] / x[0].max())) == 0  # for a single pair it would always be 1


@pytest.mark.parametrize("engine", ["free", "mesh"])
def test_runs_are_those_of_the_python_function_without_calling_it(engine):
    calls = []

    def run(is_compiled):
        def kernel(x, y):
            calls.append(x.shape[1])
            return 9 * Bell(0.3)(x if is_compiled else np.asarray(x, float), y)

        calls.clear()
        compartments = {"S": fs.Compartment(initial=1, diffusion=0.01), "I": fs.Compartment(initial=0.1)}
        model = fs.Model(fs.box([(0, 1), (0, 1)], 12), compartments, [fs.Infection("S", "I", rate=2, kernel=kernel)])
        return fs.simulate(model, [0.5, 1], population=200, seed=1, engine=engine).series["I"], calls.count(1)

    compiled, few = run(True)
    in_python, many = run(False)
    np.testing.assert_array_equal(compiled, in_python)
    assert few == 1  # the tracing
    assert many > 50


def test_a_large_run_says_that_a_kernel_stays_in_python():
    compartments = {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial=0.01)}
    model = fs.Model(fs.box([(0, 1)], 32), compartments, [fs.Infection("S", "I", rate=1, kernel=bessel)])
    with pytest.warns(fs.FemsirWarning, match="cannot be compiled"):
        fs.simulate(model, [0.01], population=10_000, seed=1, engine="free")


def test_a_bad_value_that_the_samples_missed_is_still_an_error():
    """Two individuals on one node have no distance, which no sampled pair has."""

    def kernel(x, y):
        return np.where(x[0] == y[0], -1, 1.0)

    compartments = {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial=0.1)}
    model = fs.Model(fs.box([(0, 1)], 8), compartments, [fs.Infection("S", "I", rate=2, kernel=kernel)])
    with pytest.raises(fs.InputError, match="the value is -1"):
        fs.simulate(model, [1], population=200, seed=1, engine="mesh")
