"""Small models for the leap engine, and a way to get very many independent outbreaks cheaply."""

import numpy as np
import skfem

import femsir as fs
from femsir.particles.leap.stepper import Stepper
from femsir.particles.start import Placement
from femsir.runtime.random_numbers import generator

SEED = 1
VILLAGES = 1000


def strip(cells=6):
    """The line from 0 to 3, with a region for each unit of length."""
    regions = {name: lambda x, k=k: np.floor(x[0]) == k for k, name in enumerate(["west", "middle", "east"])}
    return fs.mesh(skfem.MeshLine(np.linspace(0, 3, cells + 1)).with_subdomains(regions), order=1)


def started(model, population, until, runs, start="fixed"):
    """A stepper, and a batch of runs at time 0."""
    stepper = Stepper(model.compiled, population, until)
    placement = Placement(model.compiled, population, start)
    return stepper, stepper.start(placement, [generator(SEED, run) for run in range(runs)])


def villages(compartments, transitions, until, runs, tolerance=1e-5, **settings):
    """The head counts at the end in villages that never meet, as {row: (village,)}, and the number of steps.

    The compartments' initial values are each village's head counts.
    """
    domain = fs.torus([(0, 1)], VILLAGES, order=1)
    model = fs.Model(domain, compartments, transitions, run=fs.Run(tolerance=tolerance), **settings)
    population = VILLAGES * sum(int(compartment.initial) for compartment in compartments.values())
    stepper, state = started(model, population, until, runs)
    stepper.advance(state, until)
    counts = model.compiled.layout.named_densities(state.counts)
    return {name: values.ravel() for name, values in counts.items()}, stepper.step_sizes.schedule(0.0, until).steps
