"""`wave` with SpatialPy on 32² sites and 100,000 individuals, for its speed only. It has walls, not a torus."""

import json
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import spatialpy

SITES, POPULATION = 32, 100_000
DIFFUSIONS = {"S": 1e-3, "I": 5e-4, "R": 1e-3}
GAP = 1 / SITES
SUPPORT = 1.4 * GAP  # four neighbours


def build() -> spatialpy.Model:
    # SpatialPy's hop rate at D = 1, which has the constant of a kernel in three dimensions. It should be 1 / gap².
    hop = 2 * 25.066903536973515 * GAP**4 * (SUPPORT - GAP) ** 2 / SUPPORT**7 / (GAP**2 + 0.01 * SUPPORT**2)
    model, ends = spatialpy.Model("wave"), (GAP / 2, 1 - GAP / 2)
    model.add_domain(
        spatialpy.Domain.create_2D_domain(ends, ends, SITES, SITES, type_id=1, mass=GAP**2, rho=1.0, fixed=True)
    )
    healthy, ill, immune = species = [spatialpy.Species(name, d / GAP**2 / hop) for name, d in DIFFUSIONS.items()]
    model.add_species(species)
    model.add_parameter(spatialpy.Parameter("recovery", 1.0))
    infection = spatialpy.Reaction(
        "infect", {healthy: 1, ill: 1}, {ill: 2}, propensity_function="3.0*S*I/(S+I+R+1e-12)"
    )
    model.add_reaction([infection, spatialpy.Reaction("recover", {ill: 1}, {immune: 1}, rate="recovery")])

    rng, centres = np.random.default_rng(1), (np.indices((SITES, SITES)).reshape(2, -1).T + 0.5) * GAP
    present = rng.multinomial(POPULATION, np.full(SITES**2, GAP**2))
    cases = rng.binomial(present, 0.05 * np.exp(-((centres - 0.5) ** 2).sum(axis=1) / (2 * 0.04**2)))
    for kind, counts in ((healthy, present - cases), (ill, cases)):
        for site in np.flatnonzero(counts):
            model.add_initial_condition(spatialpy.PlaceInitialCondition(kind, int(counts[site]), [*centres[site], 0]))
    model.timespan(spatialpy.TimeSpan(np.arange(7.0), timestep_size=1.0))
    return model


def run(folder: Path, debug: int) -> tuple[float, str]:
    """The seconds that the solver's program takes, and what it prints. It is built from a copy that has -O3."""
    solver = spatialpy.Solver(build(), debug_level=debug)
    sources = folder / f"sources{debug}"
    shutil.copytree(solver.spatialpy_rootdir, sources)
    recipe = sources / "build" / "SConstruct"
    recipe.write_text(recipe.read_text().replace("'-std=c++14'", "'-std=c++14', '-O3'"))
    solver.spatialpy_rootdir, solver.h = str(sources), SUPPORT
    solver.compile()
    seconds, command = [], [Path(solver.build_dir, solver.executable_name), "-t", "1", "-s", "1"]
    for _ in range(1 if debug else 3):
        began = time.perf_counter()
        printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
        seconds.append(time.perf_counter() - began)
    return min(seconds), printed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        # Only a debugging build counts its events; the seed is the same.
        events = sum(map(int, re.findall(r"NSM: total # \w+ events (\d+)", run(Path(name), 1)[1])))
        print(json.dumps({"seconds": run(Path(name), 0)[0], "events": events}))
