"""Going backward through a run from checkpoints."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.adjoint import checkpoints
from tests.support import LINE

COUNTS = {
    "cases": {"cumulative": "S->I"},
    "new": {"incidence": {"S -> I": "1 + cos(2*pi*x)"}},
    "ended": {"incidence": "I → R"},
    "mixture": {"cumulative": ["S -> I", "I -> R"], "I": "x"},
}


def ring(observe=COUNTS, cells=6, **recovery):
    compartments = {
        "S": fs.Compartment(initial="1 + 0.5*sin(2*pi*x)", diffusion=0.03),
        "I": fs.Compartment(initial="0.1*(1.1 + cos(2*pi*x))", diffusion=0.02),
        "R": fs.Compartment(),
    }
    transitions = [fs.Infection("S", "I", rate=2.5), fs.Progression("I", "R", **recovery or {"rate": 1})]
    return fs.Model(fs.torus(LINE, cells, order=1), compartments, transitions, observe=observe)


pytestmark = pytest.mark.filterwarnings("ignore:the front")


@given(st.integers(1, 3000))
def test_going_backward_gives_every_item_and_keeps_few(count):
    made = []

    def run(first, last):
        for item in range((first or 0) + 1, (last or count) + 1):
            made.append(item)
            yield item

    parts = list(checkpoints.recomputed_backward(run, lambda _: np.inf, lambda item: item))
    assert [item for part in parts[::-1] for item in part] == list(range(1, count + 1))
    assert max(map(len, parts)) <= 12
    assert len(made) <= 4 * count


def test_checkpoints_within_an_interval_do_not_change_the_error_bars(monkeypatch):
    limit = fs.solve(ring(), [6], tolerance=1e-7)
    whole = fs.fluctuate(limit, 1).std("mixture", time=6)
    monkeypatch.setattr(checkpoints, "_SPARE_MEMORY", 0)
    assert limit.steps > 50
    assert fs.fluctuate(limit, 1).std("mixture", time=6) == pytest.approx(whole, rel=1e-5)
