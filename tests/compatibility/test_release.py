"""Programs written against release 0.1.0 keep working, and get the same numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

import femsir as fs
from tests.compatibility import snapshot

RELEASE = json.loads((Path(__file__).parent / "release_0.1.0.json").read_text(encoding="utf-8"))


def test_every_public_name_remains():
    assert set(RELEASE["names"]) <= set(fs.__all__)
    assert all(hasattr(fs, name) for name in fs.__all__)


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_released_calls_remain_valid(name):
    released = RELEASE["signatures"][name]
    present = snapshot.parameters_of(snapshot.public_object(name))
    by_position = [parameter for parameter, kind, _ in released if kind != "KEYWORD_ONLY"]
    assert [parameter for parameter, kind, _ in present if kind != "KEYWORD_ONLY"][: len(by_position)] == by_position

    defaults = {parameter: default for parameter, _, default in present}
    for parameter, _, default in released:
        present_default = defaults.pop(parameter)
        assert default is None or present_default == default, parameter
    assert None not in defaults.values(), "a new parameter needs a default"


def test_released_flags_remain_valid():
    present = snapshot.flags()
    for command, released in RELEASE["flags"].items():
        assert {flag: present[command].get(flag) for flag in released} == released
        assert not any(required for flag, (_, required) in present[command].items() if flag not in released)


def test_results_keep_their_members():
    model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=3, recovery_rate=1, infected=0.02)
    limit = fs.solve(model, range(6))
    noise = fs.fluctuate(limit, population=100)
    runs = fs.simulate(model, [0, 1], population=100, seed=1)
    results = [model, model.domain, limit, noise, noise.peak("I"), runs]
    for result, members in zip(results, snapshot.MEMBERS.values(), strict=True):
        assert [name for name in members.split() if not hasattr(result, name)] == []


@pytest.mark.parametrize("name", RELEASE["examples"])
def test_released_examples_keep_their_numbers(name):
    present = snapshot.numbers(snapshot.SCENARIOS / f"{name}.toml")
    # The time steps may differ between releases, so each view gets its stated accuracy.
    for view, tolerance in (("limit", 1e-4), ("std", 5e-3)):
        released = RELEASE["examples"][name][view]
        assert list(present[view]) == list(released)
        for observable, values in released.items():
            allowed = tolerance * np.abs(values).max() + 1e-12
            assert present[view][observable] == pytest.approx(values, abs=allowed), (view, observable)
