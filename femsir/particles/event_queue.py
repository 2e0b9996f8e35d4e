"""The events that individuals with memory have ahead of them, inside compiled loops.

Each such individual holds a ticket, which lists the ages of its next events: proposed contacts, and last its
leaving. A heap holds every ticket's next event. `timetable` prepares the tickets, with spare ones for newcomers.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, subroutine


class Agenda(NamedTuple):
    """The tickets for a part of one run.

    Attributes:
        to: where each compartment's duration leads.
        spare, spare_end: each compartment's next unused ticket and the end of them; −1 without memory.
        supply: the rate at which each compartment's tickets propose contacts, for each unit of infectivity.
        demand: the rate that the engine needs. It stops for new tickets if that is more.
        holder: by ticket, an individual (free engine) or an entry (mesh engine); −1 if it is not in use.
        cursor, end: by ticket, its next event and the end of its events among the `ages`.
        due, queued, size: the heap.
    """

    to: Array
    spare: Array
    spare_end: Array
    supply: Array
    demand: Array
    holder: Array
    entered: Array
    cursor: Array
    end: Array
    ages: Array
    due: Array
    queued: Array
    size: Array


@inlined
def has_memory(agenda: Agenda, compartment: int) -> bool:
    return agenda.spare[compartment] >= 0


@inlined
def needs_tickets(agenda: Agenda) -> bool:
    """Whether the engine must stop for a new agenda before its next event."""
    for c in range(len(agenda.spare)):
        if has_memory(agenda, c) and (agenda.spare[c] == agenda.spare_end[c] or agenda.demand[c] > agenda.supply[c]):
            return True
    return False


@inlined
def next_due(agenda: Agenda) -> float:
    return agenda.due[0] if agenda.size[0] else np.inf


@subroutine
def issue(agenda: Agenda, compartment: int, holder: int, time: float) -> int:
    """Give a newcomer a ticket."""
    ticket = agenda.spare[compartment]
    agenda.spare[compartment] += 1
    agenda.holder[ticket], agenda.entered[ticket] = holder, time
    due, slot = time + agenda.ages[agenda.cursor[ticket]], agenda.size[0]
    agenda.size[0] += 1
    while slot > 0 and agenda.due[(slot - 1) // 2] > due:
        parent = (slot - 1) // 2
        agenda.due[slot], agenda.queued[slot] = agenda.due[parent], agenda.queued[parent]
        slot = parent
    agenda.due[slot], agenda.queued[slot] = due, ticket
    return ticket


@subroutine
def take_next(agenda: Agenda) -> tuple[int, bool]:
    """Remove the next event. Returns its ticket (−1 if the holder has left already) and whether it is the leaving."""
    ticket = moving = agenda.queued[0]
    agenda.cursor[ticket] += 1
    leaving, void = agenda.cursor[ticket] == agenda.end[ticket], agenda.holder[ticket] < 0
    if leaving or void:
        agenda.size[0] -= 1
        due, moving = agenda.due[agenda.size[0]], agenda.queued[agenda.size[0]]
    else:
        due = agenda.entered[ticket] + agenda.ages[agenda.cursor[ticket]]
    slot = 0
    while 2 * slot + 1 < agenda.size[0]:
        child = 2 * slot + 1
        child += child + 1 < agenda.size[0] and agenda.due[child + 1] < agenda.due[child]
        if agenda.due[child] >= due:
            break
        agenda.due[slot], agenda.queued[slot] = agenda.due[child], agenda.queued[child]
        slot = child
    agenda.due[slot], agenda.queued[slot] = due, moving
    return (-1 if void else ticket), leaving
