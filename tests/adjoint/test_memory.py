"""Error bars of models with memory."""

import numpy as np
import pytest

import femsir as fs
from femsir.adjoint import checkpoints
from tests.support import (
    example,
    reference,
    series_error,
)
from tests.support.classical import well_mixed

K, L = fs.kernels, fs.laws


pytestmark = pytest.mark.filterwarnings("ignore:.*kernel is too narrow")


@pytest.mark.parametrize("cells", [16, pytest.param(48, marks=pytest.mark.slow)])
def test_reference_deviations(cells):
    noise = fs.fluctuate(fs.solve(fs.load(example("seir_stages"), {"domain.cells": cells})), 1)
    exact = reference("seir_stages")["std_times_sqrt_population"]
    error = max(series_error(noise.std(key), values) for key, values in exact.items())
    limits = reference("seir_stages")["limit"].items()
    assert max(series_error(noise.limit.series[key], values) for key, values in limits) < 1e-3
    print(cells, error)
    assert error < 0.01


@pytest.mark.parametrize(("law", "exact"), [(L.Fixed(1), 0.6651), (L.Gamma(1, sd=0.5), 0.7287)], ids=repr)
def test_the_final_size_has_its_classical_deviation(law, exact):
    deviation = fs.fluctuate(fs.solve(well_mixed(law), [24]), 1, start="fixed").std("S", time=24)
    print(law, deviation)
    assert deviation == pytest.approx(exact, rel=0.01)


def test_drawing_marks_adds_their_variance():
    model = well_mixed(L.Uniform(0, 2), rate=0, infected=1, infectivity="h*age", traits={"h": L.Gamma(1, sd=2)})
    noise = fs.fluctuate(fs.solve(model, [0.5, 1, 1.5]), 1, start="fixed")
    alive = 1 - noise.times / 2
    assert noise.std("I") == pytest.approx(np.sqrt(alive * (1 - alive)), rel=1e-3)
    assert noise.std("F") == pytest.approx(noise.times * np.sqrt(5 * alive - alive**2), rel=2e-3)
    assert noise.covariance("I", "F") == pytest.approx(noise.times * alive * (1 - alive), rel=2e-3)


def test_checkpoints_do_not_change_the_error_bars(monkeypatch):
    limit = fs.solve(well_mixed(L.Uniform(0.5, 1.5)), [4])
    whole = fs.fluctuate(limit, 1).std("I", time=4)
    monkeypatch.setattr(checkpoints, "_SPARE_MEMORY", 0)
    assert fs.fluctuate(limit, 1).std("I", time=4) == pytest.approx(whole, rel=1e-9)
