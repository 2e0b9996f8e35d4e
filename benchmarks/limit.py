"""The limit against NGSolve on `front`, and against py-pde on `wave`, each at its best settings for one accuracy."""

import json
import tempfile
import warnings
from functools import partial

import numpy as np
from timing import EXAMPLES, HERE, best_of, in_turns, peer, process, summary

import femsir as fs
from femsir.limit.trajectory import Trajectory
from femsir.runtime.threads import using_workers

# The quickest that reach an error of 1e-3: order, spacing, and a tolerance or a number of steps.
FRONT = (4, 0.074, 2e-5)
FRONT_NGSOLVE = (7, 0.125, 53)
# The quickest that reach 1e-4: order, cells and tolerance; or cells and steps.
WAVE = (3, 14, 3e-5)
WAVE_PYPDE = (32, 60)


def front_probes() -> tuple[np.ndarray, np.ndarray]:
    """Points all over the disc, and the exact share of I at them in the end."""
    radii, exact = np.loadtxt(HERE / "front_profile.csv", delimiter=",", skiprows=1, usecols=(0, 2), unpack=True)
    ranks = np.arange(20_000) + 0.5
    distances, angles = 0.98 * np.sqrt(ranks / len(ranks)), np.pi * (3 - 5**0.5) * ranks
    return (distances * [np.cos(angles), np.sin(angles)]).T, np.pi * np.interp(distances, radii, exact)


def solve_front(workers: int) -> fs.Limit:
    order, spacing, tolerance = FRONT
    model = fs.load(EXAMPLES / "front.toml", {"domain.order": order, "domain.spacing": spacing})
    return fs.solve(model, [12], tolerance=tolerance, workers=workers)


def front() -> None:
    points, exact = front_probes()

    def error(shares: np.ndarray) -> float:
        return float(np.linalg.norm(shares - exact) / np.linalg.norm(exact))

    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, points)
        for threads in (1, 2):
            rival = partial(peer, "ngsolve_front", ["ngsolve"], *FRONT_NGSOLVE, threads, file.name)
            ours, limit, theirs, other = in_turns(3, partial(solve_front, threads), rival)
            shares = limit.evaluate(points)["I"] * limit.model.domain.measure
            print(f"front, {threads} thread(s): {np.median(ours):.2f} s, error {error(shares):.1e}")
            if other:
                print(
                    f"  NGSolve: {np.median(theirs):.2f} s, error {error(np.array(other['I'])):.1e};",
                    summary(theirs / ours),
                )


def wave() -> None:
    exact = json.loads((HERE.parent / "tests" / "reference" / "wave.json").read_text())["limit"]["I"][-1]
    order, cells, tolerance = WAVE
    settings = {"domain.order": order, "domain.cells": cells, "run.tolerance": tolerance, "run.every": 6}
    with warnings.catch_warnings(action="ignore", category=fs.FemsirWarning):  # of a mesh too coarse for the front
        with_set_up, limit = best_of(5, lambda: fs.solve(fs.load(EXAMPLES / "wave.toml", settings), workers=1))

    def steps_alone() -> float:
        """As for py-pde, the equations are made beforehand."""
        with using_workers(1):
            return best_of(20, lambda: list(Trajectory(limit.trajectory.system, limit.times).integrate(False)))[0]

    with tempfile.TemporaryDirectory() as folder:
        options = [f"--set={key}={value}" for key, value in settings.items()]
        command = ("-m", "femsir", "solve", EXAMPLES / "wave.toml", *options, "--workers=1", "--quiet", "--out", folder)
        whole = min(process(*command)[0] for _ in range(2))
    before = steps_alone()
    other = peer("pypde_wave", ["pde", "rocket_fft"], *WAVE_PYPDE)
    inner = min(before, steps_alone())
    error = abs(limit.series["I"][-1] / exact - 1)
    print(
        f"wave: {whole:.2f} s as a process, {with_set_up:.3f} s from the file, {inner:.4f} s without set-up; "
        f"error {error:.1e}"
    )
    if other:
        error = abs(other["I"] / exact - 1)
        print(
            f"  py-pde, spectral: {other['process']:.1f} s as a process, {other['seconds']:.4f} s without set-up; "
            f"error {error:.1e}; ratios {other['process'] / whole:.1f} and {other['seconds'] / inner:.2f}"
        )


def fast_progression() -> None:
    """The steps of an SEIR epidemic whose latent stage is left at the rate 1e5, over those at the rate 10."""
    domain = fs.torus([(0, 1), (0, 1)], 16)
    for latent in (0, 0.01):
        initial = {"S": 1, "E": latent, "I": "0.01*(1 + sin(2*pi*x)*sin(2*pi*y))", "R": 0}
        compartments = {name: fs.Compartment(initial=density, diffusion=0.01) for name, density in initial.items()}
        steps = []
        for rate in (10, 1e5):
            onset = fs.Progression("E", "I", rate=rate)
            transitions = [fs.Infection("S", "E", by=["I"], rate=3), onset, fs.Progression("I", "R", rate=1)]
            steps.append(fs.solve(fs.Model(domain, compartments, transitions), [1], workers=1).steps)
        print(
            f"a progression, with {latent:.0%} latent at first: {steps[0]} steps at rate 10, {steps[1]} at rate 1e5; "
            f"ratio {steps[1] / steps[0]:.2f}"
        )


if __name__ == "__main__":
    front()
    wave()
    fast_progression()
