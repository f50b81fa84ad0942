"""Running a DFA over values: one at a time, or eight stretches of a bucket at once.

One run is slow because each step waits for the load before it. Eight independent runs keep the core's load
units busy instead. Both scans append the rows of matching values to ``out`` and return its new length.
"""

import numpy as np

from ..buckets import Values, value_at
from ..jit import Bytes, Int64s, UInt16s, UInt32s, kernel, leaf, signed, unsigned
from ..regex.determinize import DEAD, MATCH, START
from ..regex.program import Dfa
from .simd import four_bytes

LANES = 8
_BLOCK = 32  # Steps between looks for a match. The match state is never left, so none is overlooked.
_MATCH, _DEAD, _START = MATCH << 8, DEAD << 8, START << 8


def by_byte(dfa: Dfa) -> UInt32s:
    """The table that these kernels run: the next state is ``table[state + byte]``, one load for each step."""
    return _spread(dfa.table, dfa.classes)


@kernel
def _spread(by_class: UInt16s, classes: Bytes) -> UInt32s:
    table = np.empty(256 * len(by_class), np.uint32)
    for state in range(len(by_class)):
        for byte in range(256):
            table[unsigned(256 * state + byte)] = signed(by_class[state, classes[byte]]) << 8
    return table


@kernel
def matches_any(by_class: UInt16s, classes: Bytes, data: Bytes) -> bool:
    """Of a few packed values, for which it is not worth making a table by byte."""
    state = START
    for byte in data:
        state = signed(by_class[state, classes[byte]])
    return state == MATCH


@leaf
def walk(values: Values, index: int, table: UInt32s) -> tuple[bool, int]:
    """Whether a value matches, and how many bytes it took to tell."""
    start, end = signed(values.offsets[index]), signed(values.offsets[index + 1])
    state = unsigned(_START)
    for position in range(start, end):
        state = unsigned(table[state + values.data[unsigned(position)]])
        if signed(state) <= _DEAD:
            return signed(state) == _MATCH, position + 1 - start
    return False, end - start


@leaf
def scan_singly(values: Values, first: int, last: int, table: UInt32s, out: UInt32s, found: int) -> int:
    for index in range(first, last):
        if walk(values, index, table)[0]:
            out[found] = values.rows[index]
            found += 1
    return found


@leaf
def scan_interleaved(
    values: Values, first: int, last: int, table: UInt32s, lanes: Int64s, out: UInt32s, found: int
) -> int:
    """``lanes`` is room to work in: for each lane a position, a state and the value that it stops before."""
    offsets = values.offsets
    positions, states, stops = lanes[0], lanes[1], lanes[2]
    start, size = signed(offsets[first]), signed(offsets[last]) - signed(offsets[first])
    for lane in range(LANES):
        positions[lane] = offsets[stops[lane - 1] if lane else first]
        states[lane] = _START
        stops[lane] = value_at(offsets, first, last + 1, start + size * (lane + 1) // LANES)

    while True:
        room = size
        for lane in range(LANES):
            room = min(room, signed(offsets[stops[lane]]) - positions[lane])
        if room < _BLOCK:
            break
        _run_until_match(values, table, positions, states, room // _BLOCK)
        for lane in range(LANES):
            if states[lane] == _MATCH:  # Settle the values that the last block touched; go on after them.
                low = value_at(offsets, first, last, positions[lane] - _BLOCK)
                high = low + 1
                while offsets[high] < positions[lane]:
                    high += 1
                found = scan_singly(values, low, high, table, out, found)
                positions[lane], states[lane] = offsets[high], _START

    for lane in range(LANES):
        low = value_at(offsets, first, last + 1, positions[lane])
        found = scan_singly(values, low, stops[lane], table, out, found)
    return found


@leaf
def _four_steps(table: UInt32s, state: int, word: int) -> int:
    for shift in (0, 8, 16, 24):
        state = unsigned(table[state + unsigned(word >> shift & 0xFF)])
    return state


@leaf
def _run_until_match(values: Values, table: UInt32s, positions: Int64s, states: Int64s, blocks: int) -> None:
    """Advance all lanes by up to ``blocks`` blocks. The lanes are written out so that they get registers."""
    data = values.data
    s0, s1, s2, s3 = unsigned(states[0]), unsigned(states[1]), unsigned(states[2]), unsigned(states[3])
    s4, s5, s6, s7 = unsigned(states[4]), unsigned(states[5]), unsigned(states[6]), unsigned(states[7])
    done = 0
    for _ in range(blocks):
        for at in range(done, done + _BLOCK, 4):
            s0 = _four_steps(table, s0, four_bytes(data, positions[0] + at))
            s1 = _four_steps(table, s1, four_bytes(data, positions[1] + at))
            s2 = _four_steps(table, s2, four_bytes(data, positions[2] + at))
            s3 = _four_steps(table, s3, four_bytes(data, positions[3] + at))
            s4 = _four_steps(table, s4, four_bytes(data, positions[4] + at))
            s5 = _four_steps(table, s5, four_bytes(data, positions[5] + at))
            s6 = _four_steps(table, s6, four_bytes(data, positions[6] + at))
            s7 = _four_steps(table, s7, four_bytes(data, positions[7] + at))
        done += _BLOCK
        if signed(min(s0, s1, s2, s3, s4, s5, s6, s7)) == _MATCH:
            break
    for lane, state in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        positions[lane] += done
        states[lane] = state
