"""The scripts about the five papers, at a small size, and at their own among the slow tests."""

import runpy

import numpy as np
import pytest
from scipy import signal, stats

from tests.support import ROOT

SMALL = {
    "bowong_emakoua_pardoux": {"cells": 16, "populations": (1000, 3000, 9000), "population": 10_000, "runs": 50},
    "gallouet_pardoux_yeo": {"time": 0.25, "populations": (2000, 8000, 32_000), "population": 10_000, "runs": 60},
    "mougabe_peurkor_pardoux_yeo": {
        "time": 0.5,
        "populations": (4000, 16_000, 64_000),
        "cells": (16, 24, 32),
        "joint": (14, 20, 28),
        "finest": 32,
    },
    "kanga_pardoux": {"cells": (14, 9), "time": 1, "populations": (500, 2000, 8000), "population": 8000, "runs": 50},
    "hauray_pardoux_vuong": {
        "cells": 32,
        "time": 0.1,
        "populations": (250, 1000, 4000),
        "population": 2000,
        "runs": 24,
    },
}


def check(paper, tmp_path, monkeypatch, sizes):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    found = runpy.run_path(ROOT / "examples" / f"{paper}.py")["main"](**sizes)
    assert (tmp_path / f"{paper}.png").stat().st_size > 10_000
    for name, result in found.items():
        print(name, result if "Gaussian" not in name else (result.mean(), result.std()))
        if name.endswith("in N"):
            assert result.slope == pytest.approx(-0.5, abs=0.1)
        elif name == "in ε":
            assert result.slope == pytest.approx(2, abs=0.2)
        elif name == "in both":  # N^(−1/4) on a site, times √(log sites) for the largest; there are 2√N sites
            assert (np.diff(result.errors) < 0).all()
            log_sites = np.log(2 * np.sqrt(result.sizes)).mean()
            assert result.slope == pytest.approx(-0.25 + 0.25 / log_sites, abs=0.1)
        else:  # the mean lags by O(1/N), which at these sizes is under a third of a standard deviation
            assert abs(result.mean()) < 1 / 3 + 3 / np.sqrt(len(result))
            assert result.std(ddof=1) == pytest.approx(1, abs=3 / np.sqrt(2 * len(result)))
            assert stats.shapiro(result).pvalue > 1e-3


@pytest.mark.parametrize("paper", SMALL)
def test_each_paper_shows_its_theorems(paper, tmp_path, monkeypatch):
    check(paper, tmp_path, monkeypatch, {"repeats": 12} | SMALL[paper])


@pytest.mark.slow
@pytest.mark.parametrize("paper", SMALL)
def test_each_paper_shows_its_theorems_at_full_size(paper, tmp_path, monkeypatch):
    check(paper, tmp_path, monkeypatch, {})


@pytest.fixture
def populations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    return runpy.run_path(ROOT / "examples" / "real_populations.py")


@pytest.mark.slow
def test_measles_comes_every_other_year(populations):
    last_years = populations["measles"]()[-6:]
    small, large = sorted([last_years[::2], last_years[1::2]], key=sum)
    assert large.min() > 2 * small.max()


@pytest.mark.slow
def test_rabies_leaves_oscillations_behind_its_front(populations):
    foxes = populations["rabies"]()
    assert foxes[-1] == pytest.approx(1, abs=1e-3)
    assert len(signal.find_peaks(-foxes, prominence=0.01)[0]) >= 3


def test_either_campaign_saves_lives(populations):
    deaths = populations["vaccination"]()
    assert max(deaths["children"], deaths["the old"]) < 0.8 * deaths["no doses"]
