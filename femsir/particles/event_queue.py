"""The events that individuals with memory have ahead of them, inside compiled loops.

Each such individual holds a *ticket*, which lists the ages of its next events: the contacts that it proposes, and last
the end of its stay. A binary heap holds every ticket's next event, as in the next reaction method of Gibson and Bruck.
`timetable` draws the tickets, with spare ones for newcomers.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, separate
from femsir.runtime.records import record

NO_TICKET = -1
UNUSED = -1


@record
class EventQueue(NamedTuple):
    """The tickets for a part of one run.

    Attributes:
        to: (row,) where the end of a duration leads; NOBODY for a death.
        spare, spare_end: (row,) the next unused ticket, and the end of them; NO_TICKET in a row without memory.
        supply: (row,) the rate at which the tickets propose contacts, for each unit of infectivity.
        demand: (row,) the rate that the engine needs. It stops for new tickets if that is more.
        column: (row,) its column in `applies`.
        holder: (ticket,) an individual in the free engine, an entry in the mesh engine, or UNUSED.
        row: (ticket,) the holder's density row.
        entered: (ticket,) when the stay began.
        cursor, end: (ticket,) its next event, and the end of its events, among the `ages`.
        ages: (event,)
        applies: (event, column) whether a contact is proposed if the holder is then in a row with this column.
            It is empty unless a change of group can change someone's infectivity.
        due, queued: (slot,) the heap's times and tickets.
        size: (1,) how many of its slots are filled.
    """

    to: Array
    spare: Array
    spare_end: Array
    supply: Array
    demand: Array
    column: Array
    holder: Array
    row: Array
    entered: Array
    cursor: Array
    end: Array
    ages: Array
    applies: Array
    due: Array
    queued: Array
    size: Array


@inlined
def has_memory(queue: EventQueue, row: int) -> bool:
    return queue.spare[row] != NO_TICKET


@inlined
def needs_tickets(queue: EventQueue) -> bool:
    """Whether the engine must stop for a new queue before its next event."""
    for row in range(len(queue.spare)):
        used_up = queue.spare[row] == queue.spare_end[row]
        if has_memory(queue, row) and (used_up or queue.demand[row] > queue.supply[row]):
            return True
    return False


@inlined
def next_due(queue: EventQueue) -> float:
    return queue.due[0] if queue.size[0] else np.inf


@separate
def issue(queue: EventQueue, row: int, holder: int, time: float) -> int:
    """Give a newcomer a ticket."""
    ticket = queue.spare[row]
    queue.spare[row] += 1
    queue.holder[ticket] = holder
    queue.entered[ticket] = time
    _push(queue, ticket, time + queue.ages[queue.cursor[ticket]])
    return ticket


@inlined
def transfer(queue: EventQueue, ticket: int, row: int) -> None:
    """The holder changes group, and keeps its age, duration and traits."""
    queue.row[ticket] = row


@inlined
def release(queue: EventQueue, ticket: int) -> None:
    """The holder leaves. Its next event stays in the heap, and is passed over when it is due."""
    queue.holder[ticket] = UNUSED


@separate
def take_next(queue: EventQueue) -> tuple[int, bool]:
    """Remove the next event. Returns its ticket, or NO_TICKET if it is void, and whether it is the end of the stay."""
    ticket = queue.queued[0]
    event = queue.cursor[ticket]
    queue.cursor[ticket] += 1
    leaving = queue.cursor[ticket] == queue.end[ticket]
    void = queue.holder[ticket] == UNUSED
    if leaving or void:
        queue.size[0] -= 1
        last = queue.size[0]
        _replace_top(queue, queue.queued[last], queue.due[last])
    else:
        _replace_top(queue, ticket, queue.entered[ticket] + queue.ages[event + 1])
        void = len(queue.applies) > 0 and not queue.applies[event, queue.column[queue.row[ticket]]]
    return (NO_TICKET if void else ticket), leaving


@inlined
def _push(queue: EventQueue, ticket: int, due: float) -> None:
    slot = queue.size[0]
    queue.size[0] += 1
    while slot > 0 and queue.due[(slot - 1) // 2] > due:
        parent = (slot - 1) // 2
        _fill(queue, slot, queue.queued[parent], queue.due[parent])
        slot = parent
    _fill(queue, slot, ticket, due)


@inlined
def _replace_top(queue: EventQueue, ticket: int, due: float) -> None:
    slot = 0
    while 2 * slot + 1 < queue.size[0]:
        child = 2 * slot + 1
        child += child + 1 < queue.size[0] and queue.due[child + 1] < queue.due[child]  # the earlier one
        if queue.due[child] >= due:
            break
        _fill(queue, slot, queue.queued[child], queue.due[child])
        slot = child
    _fill(queue, slot, ticket, due)


@inlined
def _fill(queue: EventQueue, slot: int, ticket: int, due: float) -> None:
    queue.queued[slot] = ticket
    queue.due[slot] = due
