"""Well-mixed epidemics, and their ordinary differential equations."""

import numpy as np
from scipy.integrate import solve_ivp

import femsir as fs
from tests.support import LINE

TIMES = np.arange(7.0)


FLAT = fs.kernels.Expression(1)


def ode(slopes, start, times=TIMES, **options):
    return solve_ivp(slopes, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-30, **options).y


def sir_ode(contacts, seed=0.01, **options):
    def slopes(t, u):
        return np.array([-1, 1, 0]) * contacts(t) * u[0] * u[1] + np.array([0, -1, 1]) * u[1]

    return ode(slopes, np.array([1, seed, 0]) / (1 + seed), first_step=1e-6, **options)


def well_mixed(duration, rate=2, infected=0.01, kernel=None, **case):
    return fs.Model(
        fs.torus(LINE, 1, order=1),
        {
            "S": fs.Compartment(initial=1 - infected),
            "I": fs.Compartment(initial=infected, **case),
            "R": fs.Compartment(),
        },
        [fs.Infection("S", "I", rate=rate, kernel=kernel), fs.Progression("I", "R", duration=duration)],
        observe={"F": {"infectivity": {"I": 1}}},
    )
