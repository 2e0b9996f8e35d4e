"""Binding an infection's force: its kernel, its normalisation and the mixing between groups.

With C the mixing matrix, and B and F a group's people and infectivity, the force on group a is

    at the source:  Σ_b C[b][a] K(F_b / (Kᵀ B_a)ᵉ)  =  K((Σ_b C[b][a] F_b) / (Kᵀ B_a)ᵉ),
    at the target:  Σ_b C[a][b] (K F_b) / B_bᵉ.

So at the source each group has one channel of its own, and at the target each takes a mixture of all the channels.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events.event import Force
from femsir.compiled.events.routes import Route
from femsir.compiled.kernels import AnyKernel, TravelKernel, bind_kernel
from femsir.compiled.layout import Layout
from femsir.compiled.start import Start
from femsir.errors import InputError, choice, located, number, shown, warn
from femsir.expressions.names import value_for_each_group
from femsir.expressions.scope import Scope
from femsir.model.kernels import Flows
from femsir.model.parts import Infection

# The share of the contacts between groups that may go unreturned before a matrix is called far from reciprocal.
_MOST_UNRETURNED = 0.25


def bind_forces(
    routes: Sequence[Route], infection: Infection, infectivity: Array, layout: Layout, start: Start, scope: Scope
) -> dict[Route, tuple[Force, Array]]:
    """The force and the exposure of each route of one infection.

    Args:
        infectivity: a member of each density row's total infectivity in terms of the state, as (density row, row).
    """
    key = routes[0].key
    with located(f"{key}.normalise"):
        normalise = choice("normalisation", infection.normalise, ("source", "target", "none"))
    exponents = scope.for_each_group(partial(_exponent, f"{key}.exponent", infection.exponent, normalise))
    kernels = scope.by_group(f"{key}.kernel", partial(_kernel, f"{key}.kernel", infection.kernel, start))
    infectious = layout.mask(layout.rows_listed(f"{key}.by", infection.to if infection.by is None else infection.by))

    if infection.mixing is None:
        by = infectious[None].astype(float)
        crowd = np.ones_like(by)
        exposures = np.ones((layout.group_count, 1))
    else:
        build = partial(_mixing, f"{key}.mixing", infection.mixing, exponents[0], layout, start, scope)
        mixing = scope.memo.remembered(f"{key}.mixing", build)
        crowd = np.array([layout.mask(layout.rows_in_group(group)) for group in range(len(mixing))], dtype=float)
        by = mixing.T @ (crowd * infectious) if normalise == "source" else crowd * infectious
        exposures = np.eye(len(mixing)) if normalise == "source" else mixing

    # Groups share a force unless a parameter gives them different kernels or exponents.
    sharing: dict[tuple[AnyKernel | None, float], list[Route]] = {}
    for route in routes:
        sharing.setdefault((kernels[route.group], exponents[route.group]), []).append(route)
    bound: dict[Route, tuple[Force, Array]] = {}
    for (kernel, exponent), members in sharing.items():
        used = np.any(exposures[[route.group for route in members]], axis=0)
        used[0] |= not used.any()
        at_target = kernel is None or normalise == "target"
        force = Force(kernel, at_target, exponent, by[used], by[used] @ infectivity, crowd[used])
        bound |= {route: (force, exposures[route.group, used]) for route in members}
    return bound


def _exponent(key: str, given: Any, normalise: str, scope: Scope) -> float:
    exponent = number(key, scope.number(key, given), most=1)
    return 0.0 if normalise == "none" else exponent


def _kernel(key: str, given: Any, start: Start, scope: Scope) -> AnyKernel | None:
    if isinstance(given, Flows):
        return TravelKernel(key, given, scope.domain, start.cell_people())
    return None if given is None else bind_kernel(key, given, scope)


def _mixing(key: str, given: Any, exponent: float, layout: Layout, start: Start, scope: Scope) -> Array:
    """The matrix, in the order of the groups."""
    groups = layout.groups
    with located(key):
        if not groups:
            raise InputError("the model has no groups to mix. List them under [groups].")
        rows = [_in_order(row, groups) for row in _in_order(given, groups)]
    matrix = np.array(
        [
            [scope.in_group(a).number(f"{key}[{a}][{b}]", entry) for b, entry in enumerate(row)]
            for a, row in enumerate(rows)
        ]
    )
    _check_reciprocal(key, matrix, start.group_shares(), exponent, groups)
    return matrix


def _in_order(entries: Any, groups: Sequence[str]) -> list[Any]:
    if isinstance(entries, Mapping):
        return value_for_each_group(entries, groups)
    is_list = isinstance(entries, list | tuple) or np.ndim(entries) > 0
    if not is_list or len(entries) != len(groups):
        raise InputError(
            f"expected {len(groups)} rows of {len(groups)} entries, one for each of the groups "
            f"({', '.join(groups)}), and found {shown(entries)}."
        )
    return list(np.asarray(entries, dtype=object) if hasattr(entries, "iloc") else entries)


def _check_reciprocal(key: str, matrix: Array, shares: Array, exponent: float, groups: Sequence[str]) -> None:
    """All the contacts that group a has with b should equal those that b has with a."""

    def all_contacts(per_person: Array) -> Array:
        contacts = shares[:, None] * per_person * shares ** (1 - exponent)
        np.fill_diagonal(contacts, 0)
        return contacts

    def unreturned(contacts: Array) -> float:
        return float(np.abs(contacts - contacts.T).sum() / (2 * contacts.sum() or 1))

    contacts = all_contacts(matrix)
    if unreturned(contacts) > _MOST_UNRETURNED:
        a, b = divmod(int(np.argmax(contacts - contacts.T)), len(groups))
        transposed_fits = unreturned(all_contacts(matrix.T)) < unreturned(contacts) / 2
        hint = "It looks transposed" if transposed_fits else "Check that it is not transposed"
        warn(
            f"{key} is far from reciprocal: for each person in the population, {groups[a]} has "
            f"{contacts[a, b]:.2g} contacts with {groups[b]}, and {groups[b]} has {contacts[b, a]:.2g} with "
            f"{groups[a]}. {hint}: row a holds the contacts that one member of a has."
        )
