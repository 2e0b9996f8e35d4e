"""The exact motion of free individuals: at curved walls, and with a diffusion that varies in time."""

import numpy as np
import pytest
import shapely
from scipy import special, stats

import femsir as fs
from femsir.particles.free.motion.tables import exact_motion
from tests.support import HOLED, LINE, SQUARE, fit, unstructured, wanderers, z_scores


def test_a_bessel_mode_decays_at_its_rate_in_a_disc():
    root = special.jnp_zeros(0, 1)[0]

    def mode(x, y):
        return special.j0(root * np.hypot(x, y))

    model = wanderers(fs.disc(spacing=0.1), lambda x, y: 1 + mode(x, y), 0.05, mode=mode)
    runs = fs.simulate(model, [1], population=10_000, runs=30, seed=7)
    right, wrong = (special.j0(root) ** 2 * np.exp(-d * root**2) for d in (0.05, 0.055))
    assert abs(z_scores(runs.series["mode"], right)) < 3.3 < abs(z_scores(runs.series["mode"], wrong))


@pytest.mark.parametrize("start", ["random", "fixed"])
def test_a_uniform_crowd_stays_uniform_and_inside_a_region_with_a_hole(start):
    model = wanderers(unstructured(0.1, 2, HOLED), diffusion=0.1)
    runs = fs.simulate(model, [0, 1], population=30_000, seed=8, start=start)
    corners = np.indices((10, 10)).reshape(2, -1) / 10
    areas = shapely.area(shapely.intersection(shapely.box(*corners, *(corners + 0.1)), HOLED)).round(12)
    for time in runs.times:
        points = runs.individuals(time)[0]
        assert shapely.contains_xy(HOLED.buffer(1e-9), points).all()
        assert fit((points * 10).astype(int) @ [10, 1], areas / areas.sum()) > 0.001


def moves(runs, time):
    return runs.individuals(time)[0] - runs.individuals(0)[0]


def test_a_lockdown_slows_the_spread_by_its_exact_law():
    model = wanderers(fs.open_space(LINE, 4), diffusion="0.5*(1 - 0.9*(t > 1)*(t < 3))")
    runs = fs.simulate(model, [0, 2, 4], population=20_000, seed=1, engine="free")
    for time, variance in {2: 1.1, 4: 2.2}.items():
        assert stats.kstest(moves(runs, time)[:, 0], stats.norm(0, np.sqrt(variance)).cdf).pvalue > 0.001
        assert stats.kstest(moves(runs, time)[:, 0], stats.norm(0, np.sqrt(1.2 * variance)).cdf).pvalue < 1e-4


def test_a_clock_reads_the_integral_of_its_factor():
    model = wanderers(fs.torus(LINE, 4), diffusion="(1 + sin(40*t)) * (1 + (t > 3.3))").compiled
    motion, largest = exact_motion(model, np.array([0, 3.3, 10]))

    def integral(time):
        return time + (1 - np.cos(40 * time)) / 40

    for time in np.linspace(0, 10, 101):
        piece = np.searchsorted(motion.knots, time, "right") - 1
        reading = np.polyval(motion.readings[0, piece, ::-1], time - motion.knots[piece])
        assert reading == pytest.approx(integral(time) + max(integral(time) - integral(3.3), 0), abs=1e-7)
    assert largest[0] == pytest.approx(4, rel=0.01)


def test_someone_who_changes_compartment_goes_on_by_its_clock():
    compartments = {"A": fs.Compartment(initial=1, diffusion="3*t**2"), "B": fs.Compartment(diffusion=0.25)}
    model = fs.Model(fs.open_space(LINE, 4), compartments, [fs.Progression("A", "B", duration=fs.laws.Fixed(0.5))])
    runs = fs.simulate(model, [0, 1], population=20_000, seed=2, engine="free")
    assert stats.kstest(moves(runs, 1)[:, 0], stats.norm(0, np.sqrt(2 * (0.125 + 0.125))).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("motion", "covariance"),
    [
        ({"diffusion": [["2*t", "t/4"], ["t/4", "1 - 0.9*(t > 0.5)"]]}, [[2, 0.25], [0.25, 1.1]]),
        ({"diffusion": "1 - 1*(t > 0.25)", "drift": [1, 0]}, [[0.5, 0], [0, 0.5]]),
    ],
)
def test_time_steps_follow_a_diffusion_that_varies_in_time(motion, covariance):
    model = fs.Model(fs.open_space(SQUARE, 4), {"U": fs.Compartment(initial=1, **motion)})
    runs = fs.simulate(model, [0, 1], population=20_000, seed=3, engine="free")
    # An entry's standard error is at most 1% of the largest.
    assert np.cov(moves(runs, 1).T) == pytest.approx(np.array(covariance), abs=0.04 * np.max(covariance))
