"""Frames that are kept on disk."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.runtime import spool
from tests.support import example
from tests.support.commands import OVERRIDES, same


@pytest.mark.parametrize("name", ["brownian_torus", "seir_stages"])
def test_frames_on_disk_give_the_same_numbers_as_in_memory(monkeypatch, name):
    def everything():
        model = fs.load(example(name), OVERRIDES | {"domain.cells": 12, "run.until": 1, "run.tolerance": 1e-3})
        noise, runs = fs.fluctuate(fs.solve(model, [0.5, 1])), pickle.loads(pickle.dumps(fs.simulate(model, seed=1)))
        return noise.limit, {"std": noise.std("I", 1), "points": runs.individuals()[0], **noise.limit.fields}

    held, expected = everything()
    monkeypatch.setattr(spool, "_IN_MEMORY", 0)
    filed, found = everything()
    assert held.trajectory.states._file is None
    assert filed.trajectory.states._file is not None
    assert same(found, expected)


@given(st.lists(st.tuples(st.integers(-5, 4), st.floats(allow_nan=False))))
def test_a_spool_on_disk_behaves_as_an_array(writes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "_IN_MEMORY", 0)
        stack, plain = spool.Spool(5, (2, 3)), np.zeros((5, 2, 3))
    for frame, value in writes:
        stack[frame] = plain[frame] = np.diag([value, 1, 2])[:, :2].T
    assert np.array_equal(list(stack), plain)
    assert np.array_equal(stack.array, plain)
