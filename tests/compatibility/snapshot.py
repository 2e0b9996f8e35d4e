"""What a release promises, as plain data: its public names, its flags, and its numbers on its examples.

Run this file with a release installed, and it prints the JSON that `test_release.py` holds later code to.
"""

import argparse
import inspect
import json
import re
import warnings
from pathlib import Path
from unittest import mock

import femsir as fs
from femsir.cli import main

SCENARIOS = Path(__file__).parent / "scenarios"

# The members that the manual of the release lists.
MEMBERS = {
    "Model": "domain compartments transitions interactions observables run",
    "Domain": "dimension order bounds periodic spacing measure nodes weights mass stiffness basis basis_nodes regions "
    "cell_data point_data interpolate with_order from_lonlat to_pyvista",
    "Limit": "model times series fields steps observe evaluate to_pyvista",
    "Fluctuations": "limit times population start series std covariance covariance_matrix peak sample",
    "Peak": "time height time_std height_std",
    "Runs": "model times population start engine seed series events mean std individuals to_pyvista",
}


def parameters_of(function):
    """The name, kind and default of each parameter."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        described.append([parameter.name, parameter.kind.name, default])
    return described


def public_object(name):
    found = fs
    for part in name.split("."):
        found = getattr(found, part)
    return found


def signatures():
    """The parameters of every public function, of every part that users construct, and of the results' methods."""
    names = [name for name in fs.__all__ if inspect.isfunction(getattr(fs, name))]
    names += ["Attraction", "Compartment", "Infection", "Interaction", "Model", "Progression", "Run"]
    names += [f"kernels.{name}" for name in fs.kernels.__all__ if name != "Kernel"]
    names += [f"laws.{name}" for name in fs.laws.__all__ if name != "Law"]
    for result in (*MEMBERS, "Paths", "Results", "Sweep", "Validation", "Convergence"):
        methods = inspect.getmembers(getattr(fs, result), inspect.isfunction)
        listed = MEMBERS.get(result, "").split()
        names += [f"{result}.{name}" for name, _ in methods if name in listed or not (listed or name[0] == "_")]
    return {name: parameters_of(public_object(name)) for name in names}


def flags():
    """For each command, how many values each argument takes, and its default."""
    parsers = []

    def intercept(parser, argv):
        parsers.append(parser)
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_args", intercept):
        try:
            main([])
        except SystemExit:
            (commands,) = [action for action in parsers[0]._actions if action.dest == "command"]
    return {
        name: {
            (action.option_strings or [action.dest])[-1]: [action.nargs, action.required] for action in parser._actions
        }
        for name, parser in commands.choices.items()
    }


def numbers(scenario):
    """The limit and the standard deviations of a released example, on a coarse mesh and over a third of its time."""
    text = scenario.read_text(encoding="utf-8")
    until = float(re.search(r"^until = ([\d.]+)", text, re.MULTILINE)[1]) / 3
    coarse = {"domain.spacing": 25} if "outline" in text else {"domain.cells": 10}
    # At the default tolerance the release's deviations of this front are 1% off their converged values.
    tolerance = 1e-8 if scenario.stem == "front" else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.FemsirWarning)
        limit = fs.solve(fs.load(scenario, coarse), [0, until / 2, until], tolerance=tolerance)
        noise = fs.fluctuate(limit, population=10_000)
        return {
            "limit": {name: values.tolist() for name, values in limit.series.items()},
            "std": {name: noise.std(name).tolist() for name in limit.series},
        }


if __name__ == "__main__":
    examples = {scenario.stem: numbers(scenario) for scenario in sorted(SCENARIOS.glob("*.toml"))}
    print(json.dumps({"names": fs.__all__, "signatures": signatures(), "flags": flags(), "examples": examples}))
