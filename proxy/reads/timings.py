"""What became of earlier reads of each shape. It corrects the estimates, or spares a read from making them."""

import functools
import re

from ...cache.forward import Reason
from ...cache.rawbson import kinds

# What looks like the type and name of an element, and whether its value is an anchored pattern. That is the shape,
# near enough: a value that happens to look so only makes one read seem to have a new shape.
_NAME = re.compile(rb"([\x01-\x13][$A-Za-z_][\w$.]*\x00)(?:(?:.\x00{3})?(\^))?", re.DOTALL)
_MOST_SHAPES = 4096
_QUICK_SCANS, _SLOW_SCANS = 2, 10  # In ``min_scan``s.
_FIRST_STREAK, _LONGEST_STREAK = 8, 1024
_FIRST_TRUST, _LONGEST_TRUST = 16, 4096


class History:
    """Of one shape."""

    def __init__(self, min_scan: int, has_pattern: bool) -> None:
        self.reason = Reason.INDEXED  # For which the last was forwarded.
        self._min_scan, self._has_pattern = min_scan, has_pattern
        self._quick_reads, self._streak = 0, _FIRST_STREAK
        self._last_cost = self._slow_cost = 0.0
        self._reads_left, self._trust = 0, _FIRST_TRUST
        self._brief_reads, self._brief_streak = 0, _FIRST_STREAK

    @property
    def favours_search(self) -> bool:
        """Whether so many in a row were searched briefly, and gained much, that the next is searched unplanned."""
        return self._brief_reads >= self._brief_streak

    @property
    def is_quick(self) -> bool:
        """Whether so many in a row were quick that planning the next is a waste."""
        return self._quick_reads >= self._streak

    @property
    def measured_cost(self) -> float:
        """Of two slow ones in a row. It holds for ever more reads, and then mongod is tried again."""
        return self._slow_cost if self._reads_left > 0 else 0

    def note_forwarded(self, reason: Reason, seconds: float) -> None:
        """That one pattern soon reached a limit says nothing of the next."""
        self._brief_reads = 0
        if reason is not Reason.INDEXED and (reason is not Reason.QUICK or self._has_pattern):
            return
        self.reason, cost = reason, seconds * 1e6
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

    def note_long_search(self) -> None:
        """Of an unplanned read. If that comes often, trying is a waste."""
        is_early = self._brief_reads < 2 * self._brief_streak
        self._brief_streak = min(2 * self._brief_streak, _LONGEST_STREAK) if is_early else _FIRST_STREAK
        self._brief_reads = 0

    def note_served(self, is_brief: bool, forward_cost: float) -> None:
        self._brief_reads = self._brief_reads + 1 if is_brief and forward_cost > _SLOW_SCANS * self._min_scan else 0
        self._quick_reads, self._reads_left = 0, self._reads_left - 1


class Timings:
    def __init__(self, min_scan: int) -> None:
        self._min_scan = min_scan
        self._histories = functools.lru_cache(_MOST_SHAPES)(self._new)

    def of(self, namespace: str, command: bytes) -> History:
        return self._histories(namespace, tuple(_NAME.findall(command)))

    def _new(self, namespace: str, names: tuple[tuple[bytes, bytes], ...]) -> History:
        return History(self._min_scan, any(name[0] == kinds.REGEX or name[1:7] == b"$regex" for name, _ in names))
