"""A ``$graphLookup``'s search over links. It can pause anywhere, and go on from there on another thread."""

from collections.abc import Callable

import numpy as np

from ...kernels.jit import Flags, Int32s, Int64s, UInt32s, kernel, signed, unsigned
from ..forward import Forward, Reason
from .found import Found, Starts
from .links import NULL, ODD, VAGUE, Linked, Side, numbers_in

# Work is counted in edges, as for any brief query.
_ENTRY_WORK = _ROW_WORK = 4
_MARKS_PER_EDGE = 16
_WORK_BETWEEN_CHECKS = 1 << 21
_DONE, _PAUSED, _FULL, _UNSURE = range(4)


def work_to_start(linked: Linked, starts: Starts) -> int:
    return starts.work + (len(linked.table) + linked.snapshot.rows.used) // _MARKS_PER_EDGE


class LinkSearch:
    """Its methods raise Forward."""

    def __init__(
        self, linked: Linked, to_side: int, starts: Starts, most_depth: int, allowed: Flags | None, most: int | None
    ) -> None:
        """For the rows that each input finds among the ``allowed``. With no ``most``, it only counts them."""
        if linked.has_repeats:
            raise Forward(Reason.COLLECTION, "some document has two fields with one name")
        numbers, table = numbers_in(linked.table, starts.data, starts.values, adding=False), linked.snapshot.rows
        values, chosen = len(linked.table) + ODD + 1, np.zeros(0, np.bool_) if allowed is None else allowed
        numbers[(numbers == ODD) & starts.is_scalar] = values - 1  # No document of the snapshot has this one.
        graph = linked.sides[to_side], linked.sides[1 - to_side], table.died, table.version, chosen
        marks = np.zeros(values, np.uint32), np.zeros(table.used, np.uint32), np.empty(values, np.uint32)
        self._task, self._most = (graph, numbers, starts.ends, most_depth, marks, np.zeros(7, np.int64)), most
        room = 4096 * bool(most)
        self._found = Found(np.zeros(starts.inputs, np.int64), np.empty(room, np.uint32), np.empty(room, np.int32))

    def advance(self, work: int) -> Found | None:
        """None if there is more to do."""
        while True:
            ends, rows, depths = self._found
            outcome, work = _advance(*self._task, ends, rows, depths, work)
            if outcome == _UNSURE:
                raise Forward(Reason.OPERATOR, "the $graphLookup meets a document, a pattern or a doubtful null")
            if outcome != _FULL:
                total = int(ends[-1]) if len(ends) else 0
                return Found(ends, rows[:total], depths[:total]) if outcome == _DONE else None
            if len(rows) > (self._most or 0):
                raise Forward(Reason.TOO_MANY_CANDIDATES, "the $graphLookup finds too many documents")
            self._found = Found(ends, np.resize(rows, 4 * len(rows)), np.resize(depths, 4 * len(rows)))

    def finish(self, check: Callable[[], None]) -> Found:
        """``check`` is called now and then, and may raise."""
        while not (found := self.advance(_WORK_BETWEEN_CHECKS)):
            check()
        return found


@kernel
def _advance(
    graph: tuple[Side, Side, UInt32s, int, Flags],
    starts: UInt32s,
    start_ends: Int64s,
    most_depth: int,
    marks: tuple[UInt32s, UInt32s, UInt32s],
    state: Int64s,
    ends: Int64s,
    rows: UInt32s,
    depths: Int32s,
    work: int,
) -> tuple[int, int]:
    """Returns the outcome, and the work that is left. An input's mark is its number from 1, so none is ever cleared."""
    to, from_, died, version, allowed = graph
    value_marks, row_marks, queue = marks
    mark, head, tail, level_end, depth, entry, found = state
    while work > 0 and not 0 < len(rows) == found:
        if entry:  # The next document that has the present value.
            row, is_known, entry = to.rows[unsigned(entry)], entry < to.used, signed(to.earlier[unsigned(entry)])
            work -= _ENTRY_WORK
            if not is_known or row_marks[row] == mark or died[row] <= version or (len(allowed) and not allowed[row]):
                continue
            row_marks[row] = mark
            if len(rows):
                rows[found], depths[found] = row, depth
            first, count = signed(from_.firsts[row]), signed(from_.counts[row]) if depth < most_depth else 0
            found, work = found + 1, work - _ROW_WORK - count
            for place in range(first, first + count):
                onward = from_.values[unsigned(place)]
                if value_marks[onward] != mark and onward != VAGUE:
                    value_marks[onward], queue[unsigned(tail)] = mark, onward
                    tail += 1
        elif head < tail:  # The next value.
            if head == level_end:
                depth, level_end = depth + 1, tail
            value, head, work = queue[unsigned(head)], head + 1, work - 1
            if value == ODD or (value == NULL and len(to.latest) > VAGUE and to.latest[VAGUE]):
                return _UNSURE, work
            entry = signed(to.latest[value]) if value < len(to.latest) else 0
        else:  # The next input.
            if mark:
                ends[mark - 1] = found
            if mark == len(ends):
                return _DONE, work
            values = starts[start_ends[mark - 1] if mark else 0 : start_ends[mark]]
            mark, head, tail, depth = mark + 1, 0, 0, 0
            for value in values:
                if value_marks[value] != mark:
                    value_marks[value], queue[tail] = mark, value
                    tail += 1
            level_end = tail
    for place, figure in enumerate((mark, head, tail, level_end, depth, entry, found)):
        state[place] = figure
    return _FULL if work > 0 else _PAUSED, work
