"""Scenarios, meshes and measures that several test files use."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import shapely
from scipy import stats

import femsir as fs
from femsir.space.meshing.triangulation import triangulate

ROOT = Path(__file__).parents[2]
LINE, SQUARE, CUBE = ([(0, 1)] * dimension for dimension in (1, 2, 3))
HOLED = shapely.Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.6, 1), (0, 1)]) - shapely.box(0.15, 0.15, 0.35, 0.4)


def example(name):
    return ROOT / "examples" / f"{name}.toml"


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


@cache
def solved(name):
    return fs.fluctuate(fs.solve(fs.load(example(name))))


def unstructured(spacing, order=2, region=None):
    return triangulate(region or shapely.box(0, 0, 1, 1), spacing, order)


def series_error(values, exact):
    """The largest difference over time, relative to the exact series' largest magnitude."""
    return np.abs(np.subtract(values, exact)).max() / np.abs(exact).max()


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def z_scores(samples, exact):
    """How many standard errors each column's mean is from its exact value."""
    samples = np.asarray(samples)
    return (samples.mean(axis=0) - exact) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) + 1e-12)


def fit(counts, law):
    """The chi-square p-value of whole numbers under a law on 0, 1, 2, ...; rare values are pooled."""
    observed, expected = np.bincount(counts, minlength=len(law)), len(counts) * np.asarray(law)
    rare = expected < 5
    if expected[rare].sum() > 0:
        return stats.chisquare(*(np.append(a[~rare], a[rare].sum()) for a in (observed, expected))).pvalue
    return 0.0 if observed[rare].any() else stats.chisquare(observed[~rare], expected[~rare]).pvalue


def head_counts(runs, name):
    return np.rint(runs.series[name][:, -1] * runs.population).astype(int)


def wanderers(domain, initial=1.0, diffusion=0.0, **observe):
    """One compartment and no epidemic."""
    compartments = {"U": fs.Compartment(initial=initial, diffusion=diffusion)}
    return fs.Model(domain, compartments, observe={name: {"U": weight} for name, weight in observe.items()})
