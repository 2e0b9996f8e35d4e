"""The mean and the covariance of the state at time 0."""

from collections.abc import Sequence

import numpy as np

from femsir.arrays import Array
from femsir.compiled.cases import case_rows
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.layout import NOBODY
from femsir.inference.filtering.schedule import Table
from femsir.inference.reduction.builder import ReducedModel


def initial_moments(reduced: ReducedModel) -> tuple[Array, Array]:
    """Individuals are placed independently, unless the start is fixed. Each draws its first stage."""
    model = reduced.model
    lattice = model.lattice
    mean = np.zeros(reduced.size)
    covariance = np.zeros((reduced.size, reduced.size))
    placements = np.zeros((model.layout.densities, reduced.size))  # the chance of each entry, for a member of a row
    for row, density in enumerate(lattice.given):
        counts = reduced.population * reduced.patches.sums(np.maximum(density, 0) * lattice.domain.weights)
        if counts.sum() == 0:
            continue
        entries = reduced.entries(reduced.stages.of_row[row])  # (stage, patch)
        entry_chances = reduced.stages.chains[row].entry
        mean[entries] = np.outer(entry_chances, counts)
        placements[row, entries] = mean[entries] / counts.sum()
        flat = entries.ravel()
        if model.run.start == "fixed":
            among_stages = np.diag(entry_chances) - np.outer(entry_chances, entry_chances)
            covariance[np.ix_(flat, flat)] = np.kron(among_stages, np.diag(counts))
        else:
            covariance[np.ix_(flat, flat)] = np.diag(mean[flat]) - np.outer(mean[flat], placements[row, flat])
    if model.run.start == "random":
        shares = model.start.drawn_shares
        among_rows = reduced.population * (np.diag(shares) - np.outer(shares, shares))
        covariance += placements.T @ among_rows @ placements

    random = slice(reduced.first_random, reduced.uncertain)
    covariance[random, random] = reduced.random_covariance
    return mean, covariance[: reduced.uncertain, : reduced.uncertain]


def lacks_first_cases(model: CompiledModel) -> bool:
    """Whether nobody is a case at time 0 and no case ever arrives, so that the data must supply them."""
    cases = case_rows(model)
    arrive = any(event.origin == NOBODY and event.to in cases for event in model.events)
    return bool(model.infections) and not arrive and not model.start.shares[cases].any()


def add_first_cases(reduced: ReducedModel, reported: Array, mean: Array, covariance: Array) -> None:
    """Give each patch about as many new cases as its first row suggests, give or take as many again."""
    row = reduced.model.infections[0].to
    entries = reduced.entries(reduced.stages.of_row[row])
    cases = np.outer(reduced.stages.chains[row].entry, reported + 0.1 * reduced.patches.people)
    mean[entries] += cases
    known = entries < len(covariance)
    covariance[entries[known], entries[known]] += (cases + cases**2)[known]


def first_reports(table: Table, membership: Array, reporting: Sequence[float] | Array, people: Array) -> Array:
    """The first row's counts, divided by the shares seen, and spread over the patches of each series."""
    counts = np.nan_to_num(table.values[0]).clip(0) / np.maximum(reporting, 1e-3)
    return (counts / (membership @ people)) @ membership * people
