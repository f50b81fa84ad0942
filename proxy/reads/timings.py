"""How long mongod took over reads that were left to its indexes, by their shape. It corrects the estimates."""

import functools
from collections.abc import Hashable

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, elements

_MOST_SHAPES = 4096
_MOST_DEPTH = 6
_LISTS = frozenset({b"$in", b"$nin", b"$all", b"$literal"})
_QUICK_SCANS, _SLOW_SCANS = 2, 10  # In ``min_scan``s.
_FIRST_STREAK, _LONGEST_STREAK = 8, 1024
_FIRST_TRUST, _LONGEST_TRUST = 16, 4096


class History:
    """Of one shape."""

    def __init__(self, min_scan: int) -> None:
        self._min_scan = min_scan
        self._quick_reads, self._streak = 0, _FIRST_STREAK
        self._last_cost = self._slow_cost = 0.0
        self._reads_left, self._trust = 0, _FIRST_TRUST

    @property
    def is_quick(self) -> bool:
        """Whether so many in a row were quick that planning the next is a waste."""
        return self._quick_reads >= self._streak

    @property
    def measured_cost(self) -> float:
        """Of two slow ones in a row. It holds for ever more reads, and then mongod is tried again."""
        return self._slow_cost if self._reads_left > 0 else 0

    def note_forwarded(self, seconds: float) -> None:
        cost = seconds * 1e6
        lasting_cost, self._last_cost = min(cost, self._last_cost), cost
        if cost < _QUICK_SCANS * self._min_scan:
            self._quick_reads, self._reads_left, self._trust = self._quick_reads + 1, 0, _FIRST_TRUST
            return
        if self.is_quick and cost > _SLOW_SCANS * self._min_scan:
            self._streak = min(4 * self._streak, _LONGEST_STREAK)
        self._quick_reads = 0
        if lasting_cost > _SLOW_SCANS * self._min_scan:
            self._slow_cost, self._reads_left = lasting_cost, self._trust
            self._trust = min(4 * self._trust, _LONGEST_TRUST)

    def note_served(self) -> None:
        self._quick_reads, self._reads_left = 0, self._reads_left - 1


class Timings:
    def __init__(self, min_scan: int) -> None:
        self._histories = functools.lru_cache(_MOST_SHAPES)(lambda *_: History(min_scan))

    def of(self, filter_: bytes, *others: Hashable) -> History:
        """Raises MalformedBson."""
        return self._histories(_outline(filter_, 0), *others)


def _outline(document: bytes, depth: int) -> Hashable:
    return tuple([(one.name, _outline_of_value(one, depth)) for one in elements(document)])


def _outline_of_value(element: Element, depth: int) -> Hashable:
    kind, name, value = element
    if kind in (kinds.DOCUMENT, kinds.ARRAY):
        return kind if name in _LISTS or depth == _MOST_DEPTH else _outline(value, depth + 1)
    if kind == kinds.REGEX:
        return value[:1] == b"^", value.rpartition(b"\0")[0].rpartition(b"\0")[2]
    return value[4:5] == b"^" if name == b"$regex" else kind
