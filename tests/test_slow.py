"""Long checks, run by `make test-slow`."""

import subprocess
import sys
import venv

import numpy as np
import pytest

import femsir as fs
from tests.support import ROOT, example, solved

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "count"), [("brownian_torus", 400), ("still_torus", 1000), ("ring_local", 300), ("mean_field", 150)]
)
def test_sample_deviations_agree_with_the_adjoint(name, count):
    """Within 3%, plus 3.5 standard errors for the worst of the 30 or so comparisons."""
    noise = solved(name)
    runs = fs.simulate(noise.limit.model, population=200_000, runs=count, seed=1)
    scale = np.sqrt(200_000 / noise.population)
    ratios = np.array([runs.std(key)[1:] * scale / values[1:] for key, values in noise.series.items()])
    print(f"{name}: mean ratio {ratios.mean():.3f}, from {ratios.min():.3f} to {ratios.max():.3f}")
    assert np.abs(ratios - 1).max() < 0.03 + 3.5 / np.sqrt(2 * count)
    assert abs(ratios.mean() - 1) < 0.03 + 1 / np.sqrt(2 * count)


def test_the_mean_lags_the_limit_by_the_known_multiple_of_one_over_n():
    limit = fs.solve(fs.load(example("brownian_torus")), [4])
    gaps = 5000 * (fs.simulate(limit.model, [4], population=5000, runs=6000, seed=1).series["S"] - limit.series["S"])
    error = gaps.std() / np.sqrt(len(gaps))
    print(f"N (mean S - limit) = {gaps.mean():.1f} ± {error:.1f}")
    assert abs(gaps.mean() - 265) < 2 * np.hypot(12, error)


@pytest.mark.parametrize(
    ("name", "overrides"), [("still_box", {}), ("grid_infectivity", {"domain.cells": 16, "domain.order": 1})]
)
def test_particles_with_memory_approach_the_limit_and_its_error_bars(name, overrides):
    """The mesh engine runs the second, so that is solved at order 1 on the same cells."""
    model = fs.load(example(name), overrides)
    noise, gaps = fs.fluctuate(fs.solve(model), 1), []
    for population, count in [(5_000, 400), (50_000, 400)]:
        runs = fs.simulate(model, population=population, runs=count, seed=1)
        gaps.append(np.abs(runs.mean("S") - noise.limit.series["S"]).max())
    ratios = np.array([runs.std(key)[1:] * np.sqrt(population) / sd[1:] for key, sd in noise.series.items()])
    print(f"{name}: gaps {gaps}; mean ratio {ratios.mean():.3f}, from {ratios.min():.3f} to {ratios.max():.3f}")
    assert gaps[1] < gaps[0] / 4
    assert np.abs(ratios - 1).max() < 0.03 + 3.5 / np.sqrt(2 * count)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_package(tmp_path, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env", with_pip=True)
    subprocess.run([tmp_path / "env/bin/pip", "install", "-q", package], check=True)
    subprocess.run([tmp_path / "env/bin/femsir", "demo"], cwd=tmp_path, check=True)
    written = {path.name for path in (tmp_path / "out" / "demo").iterdir()}
    assert written >= {"limit.csv", "runs.csv", "quantiles.csv", "arrivals.csv", "fields.pvd", "report.html"}
