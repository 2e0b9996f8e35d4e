"""The limit against NGSolve on `front`, and against py-pde on `wave`, each at its best settings for one accuracy."""

import json
import tempfile
from functools import partial

import numpy as np
from timing import EXAMPLES, HERE, best_of, in_turns, peer, process, summary

import femsir as fs

# The quickest that reach an error of 1e-3: order, spacing, and a tolerance or a number of steps.
FRONT = (4, 0.074, 2e-5)
FRONT_NGSOLVE = (7, 0.125, 53)
# The quickest that reach 1e-4: cells, and a tolerance or a number of steps.
WAVE = (48, 3e-5)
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
            ours, limit, theirs, other = in_turns(7, partial(solve_front, threads), rival)
            shares = limit.evaluate(points)["I"] * limit.model.domain.measure
            print(f"front, {threads} thread(s): {np.median(ours):.2f} s, error {error(shares):.1e}")
            if other:
                print(
                    f"  NGSolve: {np.median(theirs):.2f} s, error {error(np.array(other['I'])):.1e};",
                    summary(theirs / ours),
                )


def wave() -> None:
    exact = json.loads((HERE.parent / "tests" / "reference" / "wave.json").read_text())["limit"]["I"][-1]
    settings = {"domain.cells": WAVE[0], "run.tolerance": WAVE[1], "run.every": 6}
    inner, limit = best_of(3, lambda: fs.solve(fs.load(EXAMPLES / "wave.toml", settings), workers=1))
    error = abs(limit.series["I"][-1] / exact - 1)
    with tempfile.TemporaryDirectory() as folder:
        options = [f"--set={key}={value}" for key, value in settings.items()]
        command = ("-m", "femsir", "solve", EXAMPLES / "wave.toml", *options, "--workers=1", "--quiet", "--out", folder)
        whole = min(process(*command)[0] for _ in range(3))
    print(f"wave: {whole:.2f} s as a process, {inner:.3f} s within; error {error:.1e}")
    if other := peer("pypde_wave", ["pde", "rocket_fft"], *WAVE_PYPDE):
        error = abs(other["I"] / exact - 1)
        print(
            f"  py-pde, spectral: {other['process']:.1f} s as a process, {other['seconds']:.3f} s within; error "
            f"{error:.1e}; ratios {other['process'] / whole:.1f} and {other['seconds'] / inner:.3f}"
        )


if __name__ == "__main__":
    front()
    wave()
