"""`crowd` with numpy and a k-d tree, in steps of 0.01. Takes the population.

Neighbours are counted only for the susceptibles whose random number is small enough for an infection to be possible.
"""

import json
import sys
import time

import numpy as np
from scipy.spatial import KDTree

STEP, RADIUS, CONTACTS, DIFFUSION = 0.01, 0.05, 3.0, 1e-3
SUSCEPTIBLE, INFECTIOUS, RECOVERED = range(3)


def run(population: int) -> np.ndarray:
    rng = np.random.default_rng(1)
    places = rng.random((population, 2))
    seeded = (np.hypot(*(places - 0.5).T) < 0.1) & (rng.random(population) < 0.1)
    states = np.where(seeded, INFECTIOUS, SUSCEPTIBLE).astype(np.int8)
    neighbours = population * np.pi * RADIUS**2  # of all states, and so more than are ever infectious
    for _ in range(round(6 / STEP)):
        healthy, ill = (np.flatnonzero(states == state) for state in (SUSCEPTIBLE, INFECTIOUS))
        needed = rng.standard_exponential(len(healthy)) * neighbours / (CONTACTS * STEP)
        exposed = np.flatnonzero(needed < neighbours)
        tree = KDTree(places[ill], boxsize=1, balanced_tree=False)
        near = tree.query_ball_point(places[healthy[exposed]], RADIUS, return_length=True)
        states[healthy[exposed[near > needed[exposed]]]] = INFECTIOUS
        states[ill[rng.standard_exponential(len(ill)) < STEP]] = RECOVERED
        places += np.sqrt(2 * DIFFUSION * STEP) * rng.standard_normal(places.shape)
        places -= np.floor(places)
    return states


if __name__ == "__main__":
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        share = float(np.mean(run(int(sys.argv[1])) == SUSCEPTIBLE))
        seconds.append(time.perf_counter() - began)
    print(json.dumps({"seconds": min(seconds), "S": share}))
