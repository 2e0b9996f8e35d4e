import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import femsir as fs
from tests.support import LINE, SQUARE, unstructured, wanderers

METRICS = ["sobolev", "supremum", "wasserstein"]


def density(domain, initial=1.0):
    return fs.solve(wanderers(domain, initial), [0])


def crowd(domain, population, initial=1.0, **options):
    return fs.simulate(wanderers(domain, initial), [0], population=population, **{"seed": 1} | options)


@pytest.mark.parametrize("index", [0, 1, 1.5, 2, 3.7])
def test_the_sobolev_norm_of_two_fourier_modes(index):
    domain = fs.torus(SQUARE, 24)
    found = fs.distance(density(domain), density(domain, "1 + 0.5*cos(2*pi*x) + 0.3*sin(4*pi*y)"), index=index)
    squares = sum(a**2 / 2 * (1 + (2 * np.pi * k) ** 2) ** -index for k, a in [(1, 0.5), (2, 0.3)])
    assert found == pytest.approx(np.sqrt(squares), rel=1e-4)


def test_the_sobolev_norm_of_individuals_is_their_fourier_sum():
    domain = fs.torus([(0, 2)], 200)
    runs, k = crowd(domain, 50), np.pi * np.arange(1, 3000)
    modes = np.abs(np.exp(1j * k[:, None] * runs.individuals()[0][:, 0]).mean(axis=1)) ** 2
    exact = np.sqrt(np.sum(modes * (1 + 0.3**2 * k**2) ** -1.5))
    assert fs.distance(runs, density(domain), index=1.5, length=0.3) == pytest.approx(exact, rel=1e-3)


def test_wasserstein_in_one_dimension():
    domain = fs.box(LINE, 400)
    first, second = crowd(domain, 30), crowd(domain, 20, "x")
    exact = stats.wasserstein_distance(first.individuals()[0][:, 0], second.individuals()[0][:, 0])
    assert fs.distance(first, second, metric="wasserstein") == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("cells", "tolerance"), [(20, 1e-6), (5000, 1e-3)])
def test_wasserstein_goes_the_short_way_round(cells, tolerance):
    domain = fs.torus(LINE, cells)
    first, second = (density(domain, f"distance({centre}) < 0.05") for centre in (0.1, 0.9))
    assert fs.distance(first, second, metric="wasserstein") == pytest.approx(0.2, rel=tolerance)


def test_wasserstein_of_a_shift_on_triangles():
    domain = unstructured(0.05)
    first, second = (density(domain, f"exp(-distance({x}, {y})**2 / 0.01)") for x, y in [(0.3, 0.3), (0.6, 0.7)])
    assert fs.distance(first, second, metric="wasserstein") == pytest.approx(0.5, rel=5e-3)


def test_mass_that_changes_compartment_costs_the_diameter():
    def split(share):
        parts = {"A": fs.Compartment(initial=share), "B": fs.Compartment(initial=1 - share)}
        return fs.solve(fs.Model(fs.box([(0, 3)], 4), parts), [0])

    assert fs.distance(split(0.2), split(0.3), metric="wasserstein") == pytest.approx(0.3)
    assert fs.distance(split(0.2), split(0.3), metric="wasserstein", compartment="A") == pytest.approx(0.15)


def test_the_supremum_compares_head_counts_on_the_lattice():
    domain, initial = fs.torus(LINE, 10), "1 + 0.5*sin(2*pi*x)"
    runs = crowd(domain, 1000, initial, engine="mesh")
    counts = np.bincount(np.rint(10 * runs.individuals()[0][:, 0]).astype(int))
    exact = np.abs(counts / 100 - 1 - 0.5 * np.sin(2 * np.pi * np.arange(10) / 10)).max()
    assert fs.distance(runs, density(fs.torus(LINE, 30), initial), metric="supremum") == pytest.approx(exact)


def test_free_individuals_and_the_density_are_averaged_alike():
    domain, initial = fs.torus(LINE, 32), "1 + cos(4*pi*x)"
    coarse = {"metric": "supremum", "on": fs.torus(LINE, 4)}
    assert fs.distance(crowd(domain, 100_000, initial), density(domain, initial), **coarse) < 0.02


@given(st.sampled_from(METRICS), st.lists(st.integers(0, 99), min_size=3, max_size=3, unique=True))
def test_each_distance_is_a_metric(metric, seeds):
    domain = fs.box(SQUARE, 3)
    a, b, c = (crowd(domain, 12, seed=seed) for seed in seeds)

    def between(first, second):
        return fs.distance(first, second, metric=metric)

    assert between(a, a) == 0 < between(a, b) == pytest.approx(between(b, a))
    assert between(a, c) <= between(a, b) + between(b, c) + 1e-12


def test_what_cannot_be_compared_is_refused():
    ring = density(fs.torus(LINE, 4))
    for other in (fs.box(LINE, 4), fs.torus([(0, 2)], 4), fs.torus(SQUARE, 4)):
        with pytest.raises(fs.InputError, match="same region"):
            fs.distance(ring, density(other))
    with pytest.raises(fs.InputError, match="unknown metric"):
        fs.distance(ring, ring, metric="l2")
    with pytest.raises(fs.InputError, match="were kept"):
        fs.distance(ring, crowd(fs.torus(LINE, 4), 2_000_000, engine="mesh"))
    with pytest.raises(fs.InputError, match="three or more"):
        fs.convergence(ring.model, 1, populations=[10, 100])
    with pytest.raises(fs.InputError, match="Give a function"):
        fs.convergence(wanderers(unstructured(0.5)), 1, cells=[2, 4, 8])
