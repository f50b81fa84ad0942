"""The tasks of a superstep: run the program, and then either make its changes or forget them."""

from typing import Any

from ..devices.workspace import Task
from ..jit import inlined, signed, unsigned
from .mail import GRAIN, Mail, insert
from .vertex import AWAKE, CHANGED, GONE, GREW, LEAVING, PRESENT, REMOVED, SET, STAYS, Step

program: Any = None


@inlined
def _compute(step: Step, place: int) -> None:
    if step.wakes_all or step.awake[unsigned(place)] or step.inbox.links[unsigned(place)]:
        program(step, step.first + place)


def computing(function: Any) -> Task:
    return Task(_compute, GRAIN, function)


@inlined
def _settle_edges(step: Step, place: int, fate: int) -> None:
    """Of those that are leaving."""
    edges, link, present = step.edges, signed(step.added.latest[place]), 0
    for edge in range(signed(edges.offsets[place]), signed(edges.offsets[place + 1])):
        mark = signed(edges.marks[unsigned(edge)])
        edges.marks[unsigned(edge)] = mark = fate if mark == LEAVING else mark
        present += mark == PRESENT
    while link:
        if edges.marks[edges.original + link - 1] == LEAVING:
            edges.marks[edges.original + link - 1] = fate
        present += edges.marks[edges.original + link - 1] == PRESENT
        link = signed(step.added.earlier[link - 1])
    edges.degrees[place] = present


@inlined
def _raise_flag(step: Step, counter: int) -> None:
    if not step.counters[counter]:  # Threads would fight over a line that they all kept writing.
        step.counters[counter] = 1


@inlined
def _commit(step: Step, place: int) -> None:
    asked = signed(step.asked[unsigned(place)])
    if not asked | signed(step.awake[unsigned(place)]) | signed(step.inbox.links[unsigned(place)]):
        return
    step.asked[unsigned(place)], step.inbox.links[unsigned(place)], step.awake[unsigned(place)] = 0, 0, asked & STAYS
    if asked & STAYS:
        _raise_flag(step, AWAKE)
    if asked & GREW:
        step.added.latest[place] = step.added.coming[place]
    if asked & (GREW | REMOVED):
        _settle_edges(step, place, signed(GONE))
    column = 0
    while asked >= SET << column:
        if asked & SET << column:
            number = step.new_values[unsigned(column * step.owned + place)]
            step.values[unsigned(column * step.vertices + step.first + place)] = number
            _raise_flag(step, CHANGED + column)
        column += 1


@inlined
def _undo(step: Step, place: int) -> None:
    if step.asked[place] & REMOVED:
        _settle_edges(step, place, signed(PRESENT))
    if step.asked[place] & GREW:
        step.added.coming[place] = step.added.latest[place]
    step.asked[place] = 0


@inlined
def _deliver(state: tuple[Mail, int, int, int], index: int) -> None:
    """Of the messages from other devices, which lie in the arena from a slot on."""
    inbox, first, owned, slot = state
    insert(inbox.links, signed(inbox.addressees[slot + index]) - 1 - first, owned + slot + index)


COMMIT, UNDO, DELIVER = Task(_commit), Task(_undo), Task(_deliver)
