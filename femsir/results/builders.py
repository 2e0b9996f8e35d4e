"""The tables that several kinds of result have: observables over time, and fields on the nodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.results.model_info import info_of
from femsir.results.table import Axis, Table, run_axis, time_axis
from femsir.space.domains.domain import Domain


def amounts_table(model: Any, axes: Sequence[Axis], series: Mapping[str, Array], population: Any) -> Table:
    """Of a model's observables, or of anything else that is a share of its population."""
    info = info_of(model)
    return Table(
        axes, series, amounts=list(series), population=population, regional=info.regional, regions=info.regions
    )


def series_table(
    model: Any,
    times: Array,
    series: Mapping[str, Array],
    population: Any,
    densities: Callable[[], Mapping[str, Array]] | None = None,
) -> Table:
    """Of observables as (time,) or as (run, time). `densities` gives fields as (time, node), to total by region."""
    runs = [run_axis(count) for count in next(iter(series.values())).shape[:-1]]
    table = amounts_table(model, [*runs, time_axis(times, model.run.begin)], series, population)
    if densities is None or not model.domain.regions:
        return table
    return replace(table, region_totals=lambda: _totals_table(model, table.axes, densities(), population))


def flags_table(model: Any, times: Array, flags: Mapping[str, Array]) -> Table:
    """Of a 0 or a 1 for each observable at each time."""
    series = {name: np.asarray(values, int) for name, values in flags.items()}
    return replace(series_table(model, times, series, None), amounts=())


def field_table(model: Any, times: Array | None, fields: Mapping[str, Array], population: Any) -> Table:
    """Of densities as (time, node), or as (node,) if there are no times."""
    axes = [] if times is None else [time_axis(times, model.run.begin)]
    totals = partial(_totals_table, model, axes, fields, population) if model.domain.regions else None
    all_axes = [*axes, node_axis(model.domain)]
    return Table(all_axes, fields, amounts=list(fields), population=population, region_totals=totals)


def _totals_table(model: Any, axes: Sequence[Axis], fields: Mapping[str, Array], population: Any) -> Table:
    each_region = {"region": list(model.domain.regions)}
    return amounts_table(model, [*axes, each_region], region_totals(model.domain, fields), population)


def node_axis(domain: Domain) -> Axis:
    """Each node's place, and its weight in an integral."""
    axis = {"node": np.arange(len(domain.nodes)), **dict(zip("xyz", domain.nodes.T, strict=False))}
    if domain.map_projection:
        axis["longitude"], axis["latitude"] = domain.map_projection.inverse(domain.nodes).T
    return axis | {"weight": domain.weights}


def region_totals(domain: Domain, fields: Mapping[str, Array]) -> dict[str, Array]:
    """The integral of each field over each region: from (..., node) to (..., region)."""
    cells = np.concatenate(list(domain.regions.values()))
    sizes = [len(own) for own in domain.regions.values()]
    nodes = domain.cell_nodes[cells]  # (cell, local node)
    weights = domain.element.weights * domain.volumes[cells, None]
    regions = np.repeat(np.arange(len(sizes)), sizes).repeat(nodes.shape[1])
    integrals = sparse.csr_array((weights.ravel(), (nodes.ravel(), regions)), (len(domain.nodes), len(sizes)))
    return {name: np.asarray(values) @ integrals for name, values in fields.items()}
