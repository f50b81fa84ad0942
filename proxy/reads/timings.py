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


class _Streak:
    """Reads in a row that went the same way. It is true once there are enough of them to bet on the next."""

    def __init__(self) -> None:
        self.reads, self.needed = 0, _FIRST_STREAK

    def __bool__(self) -> bool:
        return self.reads >= self.needed

    def lose(self, times: int = 4) -> None:
        """A bet went badly, so the next needs more evidence."""
        self.reads, self.needed = 0, min(times * self.needed, _LONGEST_STREAK)


class History:
    """Of one shape."""

    def __init__(self, min_scan: int, has_pattern: bool) -> None:
        self.reason = Reason.INDEXED  # For which the last was forwarded.
        self._min_scan, self._has_pattern = min_scan, has_pattern
        self._quick, self._lucky, self._brief = _Streak(), _Streak(), _Streak()
        self._last_cost = self._slow_cost = 0.0
        self._reads_left, self._trust = 0, _FIRST_TRUST

    @property
    def favours_search(self) -> bool:
        """Whether so many in a row were searched briefly, and gained much, that the next is searched unplanned."""
        return bool(self._brief)

    @property
    def is_quick(self) -> bool:
        """Whether so many in a row were quick that planning the next is a waste."""
        return bool(self._quick)

    @property
    def favours_trial(self) -> bool:
        """Whether so many patterns in a row soon reached their limit that mongod is given a moment with the next."""
        return bool(self._lucky)

    @property
    def measured_cost(self) -> float:
        """Of two slow ones in a row. It holds for ever more reads, and then mongod is tried again."""
        return self._slow_cost if self._reads_left > 0 else 0

    def note_forwarded(self, reason: Reason, seconds: float) -> None:
        cost, self._brief.reads = seconds * 1e6, 0
        is_quick = cost < _QUICK_SCANS * self._min_scan
        if reason is Reason.QUICK and self._has_pattern:  # The next pattern may be far rarer.
            self._lucky.reads = self._lucky.reads + 1 if is_quick else 0
        elif reason in (Reason.INDEXED, Reason.QUICK):
            self.reason = reason
            self._note_cost(cost, is_quick)

    def _note_cost(self, cost: float, is_quick: bool) -> None:
        lasting_cost, self._last_cost = min(cost, self._last_cost), cost
        if is_quick:
            self._quick.reads, self._reads_left, self._trust = self._quick.reads + 1, 0, _FIRST_TRUST
            return
        if self._quick and cost > _SLOW_SCANS * self._min_scan:
            self._quick.lose()
        self._quick.reads = 0
        if lasting_cost > _SLOW_SCANS * self._min_scan:
            self._slow_cost, self._reads_left = lasting_cost, self._trust
            self._trust = min(4 * self._trust, _LONGEST_TRUST)

    def note_spared(self, saved_cost: float) -> None:
        """Of a served read whose gain showed only in its result. If that is set too low, mongod's time will tell."""
        is_quick = saved_cost < self._min_scan
        self._quick.reads, self._reads_left = self._quick.reads + 1 if is_quick else 0, self._reads_left - 1

    def note_failed_trial(self) -> None:
        self._lucky.lose()

    def note_long_search(self) -> None:
        """Of an unplanned read. If that comes often, trying is a waste."""
        if self._brief.reads < 2 * self._brief.needed:
            self._brief.lose(times=2)
        else:
            self._brief = _Streak()

    def note_served(self, is_brief: bool, forward_cost: float) -> None:
        self._brief.reads = self._brief.reads + 1 if is_brief and forward_cost > _SLOW_SCANS * self._min_scan else 0
        self._quick.reads, self._lucky.reads, self._reads_left = 0, 0, self._reads_left - 1


class Timings:
    def __init__(self, min_scan: int) -> None:
        self._min_scan = min_scan
        self._histories = functools.lru_cache(_MOST_SHAPES)(self._new)

    def of(self, namespace: str, command: bytes) -> History:
        return self._histories(namespace, tuple(_NAME.findall(command)))

    def _new(self, namespace: str, names: tuple[tuple[bytes, bytes], ...]) -> History:
        return History(self._min_scan, any(name[0] == kinds.REGEX or name[1:7] == b"$regex" for name, _ in names))
