"""Small outbreaks with known parameters, as tables of weekly reports."""

import dataclasses

import numpy as np
import skfem

import femsir as fs

VILLAGE = fs.torus([(0, 1)], cells=1, order=1)
PRIORS = {"contacts": fs.laws.Lognormal(0.4, 0.3), "reported": fs.laws.Beta(0.5, 0.25)}


def well_mixed(data=None, estimate=None, stay=None, seeds=20, **parameters):
    """An SIR epidemic among 20,000, with R = 1.75. Time is in days."""
    recovery = fs.Progression("I", "R", duration=stay) if stay else fs.Progression("I", "R", rate=0.2)
    first = [fs.Seed("S", "I", people=seeds)] if seeds else []
    return fs.Model(
        VILLAGE,
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(), "R": fs.Compartment()},
        [fs.Infection("S", "I", rate="contacts"), recovery, *first],
        observe={"cases": {"incidence": "S -> I"}},
        parameters={"contacts": 0.35, "reported": 0.3} | parameters,
        data=data,
        estimate=estimate,
        run=fs.Run(population=20_000, until=84, every=7, start="fixed-counts"),
    )


def districts(side=3):
    """A square of 90 km in side² districts, called D0, D1 and so on."""
    ticks = np.linspace(0, 90, 6 * side + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    columns, rows = mesh.p[:, mesh.t].mean(axis=1) * side // 90
    subdomains = {f"D{k}": np.flatnonzero(columns * side + rows == k) for k in range(side**2)}
    return fs.mesh(mesh.with_subdomains(subdomains), order=1)


def on_districts(domain, data=None, estimate=None, **parameters):
    """The same disease among 100,000, from one corner, through a kernel of 12 km."""
    return fs.Model(
        domain,
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(), "R": fs.Compartment()},
        [
            fs.Infection("S", "I", rate="contacts", kernel=fs.kernels.Gaussian("reach")),
            fs.Progression("I", "R", rate=0.2),
            fs.Seed("S", "I", people=30, where="D0"),
        ],
        observe={"{region}": {"incidence": "S -> I"}},
        parameters={"contacts": 0.4, "reported": 0.3, "reach": 12} | parameters,
        data=data,
        estimate=estimate,
        run=fs.Run(population=100_000, until=98, every=7),
    )


def reports(model, count, seed):
    """Tables of Poisson reports from exact runs: a column of cases, or one for each district."""
    runs = fs.simulate(model, runs=count, seed=seed, engine="mesh")
    rng = np.random.default_rng(seed)
    expected = model.parameters["reported"] * runs.population
    names = list(model.domain.regions) or ["cases"]
    for run in range(count):
        yield {"time": runs.times[1:]} | {name: rng.poisson(expected * runs.series[name][run, 1:]) for name in names}


def weekly(table, **keys):
    data = fs.Data(table=table, observable={"incidence": "S -> I"}, reporting="reported")
    return {"cases": dataclasses.replace(data, **keys)}


def described(model, **changes):
    return dataclasses.replace(model.description, **changes)
