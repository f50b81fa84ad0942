"""Subset construction, compiled, with limits on states and on work.

A DFA state is a set of threads and the kind of the previous byte. Anchors look at the next byte too, so a
state's threads are advanced through forks and anchors only once that byte is known, and a match is seen one
byte late: at the latest on the value's separator.

A thread is ``2 * node + ending``. ``ending`` is set when it passed ``$`` before a newline, which is right
only if the value ends after that newline.
"""

import numpy as np

from ..jit import Bytes, Flags, Int32s, Int64s, UInt16s, kernel, leaf, signed
from .nfa import ACCEPT, ASSERT, CONSUME, EDGE, INSIDE_CHAR, NEWLINE, OTHER, WORD_BYTE, Nfa, TooLarge
from .tree import Anchor

MATCH = 0  # Never left.
DEAD = 1  # This value cannot match. Left for START on the separator.
START = 2

MAX_STATES = 16_000
MAX_CELLS = 1 << 19  # 1 MiB of table.
MAX_WORK = 10_000_000  # Thread steps: some tens of milliseconds.
_MAX_THREADS = 1 << 20
_FIRST_TRY = 255, 1 << 13  # States and threads. Most need no more, and room for the limits is slow to come by.

_START, _LINE_START, _END, _END_OR_FINAL_NEWLINE, _LINE_END, _WORD_BOUNDARY, _ = map(int, Anchor)


def determinize(nfa: Nfa) -> UInt16s:
    """The next state, by state and byte class."""
    max_states = min(MAX_STATES, MAX_CELLS // len(nfa.kinds))
    for states, threads in (_FIRST_TRY, (max_states, _MAX_THREADS)):
        if len(table := _construct(nfa.nodes, nfa.entry, nfa.holds, nfa.kinds, states, threads)):
            return table
    raise TooLarge


@leaf
def _passes(anchor: int, behind: int, ahead: int) -> bool:
    if anchor == _START:
        return behind == EDGE
    if anchor == _LINE_START:
        return behind == EDGE or (behind == NEWLINE and ahead != EDGE)
    if anchor == _END:
        return ahead == EDGE
    if anchor in (_END_OR_FINAL_NEWLINE, _LINE_END):
        return ahead in (EDGE, NEWLINE)
    return ((behind == WORD_BYTE) != (ahead == WORD_BYTE)) == (anchor == _WORD_BOUNDARY)


@leaf
def _advance(
    nodes: Int32s, stack: Int32s, depth: int, behind: int, ahead: int, seen: Int64s, mark: int, ready: Int32s
) -> tuple[int, int]:
    """Run the threads on ``stack`` until each wants a byte, and list them in ``ready``.

    Returns their number, or -1 if one accepts, and the steps taken.
    """
    count = steps = 0
    while depth:
        depth -= 1
        steps += 1
        thread = signed(stack[depth])
        if seen[thread] == mark:
            continue
        seen[thread] = mark
        node, ending = thread >> 1, thread & 1
        operation, argument, then = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        if operation == ACCEPT and not ending:
            return -1, steps
        if operation in (ACCEPT, CONSUME):
            ready[count] = thread
            count += 1
        elif operation != ASSERT:
            stack[depth] = 2 * argument + ending
            stack[depth + 1] = 2 * then + ending
            depth += 2
        elif _passes(argument, behind, ahead):
            stack[depth] = 2 * then + (1 if argument == _END_OR_FINAL_NEWLINE and ahead == NEWLINE else ending)
            depth += 1
    return count, steps


@kernel
def _construct(nodes: Int32s, entry: int, holds: Flags, kinds: Bytes, max_states: int, max_threads: int) -> UInt16s:
    """Returns no rows if a limit is passed."""
    table = np.empty((max_states, len(kinds)), np.uint16)
    threads = np.empty(max_threads + 2 * len(nodes), np.int32)  # Of state s: bounds[s] to bounds[s + 1].
    bounds = np.zeros(max_states + 1, np.int32)
    behinds = np.zeros(max_states, np.uint8)
    slots = np.zeros(2 * max_states + 1, np.int32)  # A hash table of states. Only the separator leads to START.
    seen = np.zeros(2 * len(nodes), np.int64)
    stack = np.empty(6 * len(nodes) + 2, np.int32)
    ready = np.empty(2 * len(nodes), np.int32)
    for byte_class in range(len(kinds)):
        table[MATCH, byte_class] = MATCH
        table[DEAD, byte_class] = START if kinds[byte_class] == EDGE else DEAD
    behinds[START] = EDGE
    state, states, mark, work = START, START + 1, 0, 0

    while state < states:
        for ahead in range(OTHER + 1):
            depth = 0
            for index in range(bounds[state], bounds[state + 1]):
                if ahead == EDGE or not threads[index] & 1:
                    stack[depth] = threads[index] & ~1
                    depth += 1
            if ahead != INSIDE_CHAR:  # A match may start at any character.
                stack[depth] = 2 * entry
                depth += 1
            mark += 1
            count, steps = _advance(nodes, stack, depth, behinds[state], ahead, seen, mark, ready)
            work += steps
            behind = OTHER if ahead == INSIDE_CHAR else ahead

            for byte_class in range(len(kinds)):
                if kinds[byte_class] != ahead:
                    continue
                if count < 0 or ahead == EDGE:
                    table[state, byte_class] = MATCH if count < 0 else START
                    continue
                # Write the next threads where a new state would keep them. The hash ignores their order.
                mark += 1
                first = end = signed(bounds[states])
                digest = behind
                for index in range(count):
                    node = ready[index] >> 1
                    thread = 2 * nodes[node, 2] + (ready[index] & 1)
                    if seen[thread] != mark and (nodes[node, 0] == ACCEPT or holds[byte_class, nodes[node, 1]]):
                        seen[thread] = mark
                        threads[end] = thread
                        end += 1
                        mixed = (thread + 1) * 0x9E3779B97F4A7C1
                        digest += (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D >> 32
                slot = digest % len(slots)
                while slots[slot]:
                    known = slots[slot]
                    same = behinds[known] == behind and bounds[known + 1] - bounds[known] == end - first
                    index = signed(bounds[known])
                    while same and index < bounds[known + 1]:
                        same = seen[threads[index]] == mark
                        index += 1
                    if same:
                        break
                    slot = (slot + 1) % len(slots)
                    work += 1
                work += count + 1
                if work > MAX_WORK or (not slots[slot] and (states == max_states or end > max_threads)):
                    return table[:0].copy()
                if not slots[slot]:
                    slots[slot] = states
                    behinds[states] = behind
                    states += 1
                    bounds[states] = end
                table[state, byte_class] = slots[slot]
        state += 1
    _merge_dead_states(table[:states], kinds)
    return table[:states].copy()


@kernel
def _merge_dead_states(table: UInt16s, kinds: Bytes) -> None:
    """Send every move into a state that cannot match to DEAD, where a scan of one value can stop."""
    states, classes = table.shape
    alive = np.zeros(states, np.bool_)
    alive[MATCH] = True
    changed, work = True, 0
    while changed:
        changed = False
        for state in range(states - 1, DEAD, -1):  # States were numbered outward, so few rounds are needed.
            if not alive[state]:
                for byte_class in range(classes):
                    target = table[state, byte_class]
                    if target != START and alive[target]:
                        alive[state] = changed = True
                work += classes
        if work > MAX_WORK:
            return
    for state in range(START, states):
        for byte_class in range(classes):
            if kinds[byte_class] != EDGE and not alive[table[state, byte_class]]:
                table[state, byte_class] = DEAD
