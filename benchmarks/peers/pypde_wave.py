"""`wave` with py-pde's spectral Laplacian and Runge–Kutta steps. Takes the cells along an axis and the steps."""

import json
import sys
import time

import numba
import numpy as np
import pde

CELLS, STEPS = map(int, sys.argv[1:])
GRID = pde.CartesianGrid([[0, 1], [0, 1]], CELLS, periodic=True)


def rates(laplace):
    def evaluate(state, time):
        healthy, ill, immune = state[0], state[1], state[2]
        cases, change = 3 * healthy * ill / (healthy + ill + immune), np.empty_like(state)
        change[0] = 1e-3 * laplace(healthy) - cases
        change[1] = 5e-4 * laplace(ill) + cases - ill
        change[2] = 1e-3 * laplace(immune) + ill
        return change

    return evaluate


class Wave(pde.PDEBase):
    def evolution_rate(self, state, t=0):
        result = state.copy()
        result.data = rates(lambda u: pde.ScalarField(GRID, u).laplace("periodic", spectral=True).data)(state.data, t)
        return result

    def make_evolution_rate(self, state, backend):
        laplace = GRID.make_operator("laplace", bc="periodic", backend=backend, spectral=True)
        return numba.njit(rates(laplace), fastmath=True, error_model="numpy")


def start() -> pde.FieldCollection:
    ill = pde.ScalarField(GRID, 0.05 * np.exp(-((GRID.cell_coords - 0.5) ** 2).sum(axis=-1) / (2 * 0.04**2)))
    return pde.FieldCollection([1 - ill, ill, 0 * ill])


if __name__ == "__main__":
    advance, seconds = pde.RungeKuttaSolver(Wave(), backend="numba").make_stepper(start(), 6 / STEPS), []
    for _ in range(21):  # the first one compiles
        began, state = time.perf_counter(), start()
        advance(state, 0.0, 6.0)
        seconds.append(time.perf_counter() - began)
    print(json.dumps({"seconds": min(seconds), "I": float(state[1].integral)}))
