"""What a traversal asks of whoever takes its large rounds."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..jit import Floats, Int64s, UInt32s

NEVER = 1 << 62  # As a bound.
WORK_BETWEEN_CHECKS = 1 << 21  # Edges. Then a kernel returns, so that a query can be stopped.


class Progress(NamedTuple):
    """Of a breadth-first search."""

    levels_left: int
    vertices_left: int  # Before it has enough.
    goal: int
    unseen: int
    unexplored: int  # Edges, without the frontier's.


class Finisher(Protocol):
    """It runs all the rest of a search. ``check`` is called in each round, and may raise."""

    def levels(self, seen: Int64s, frontier: UInt32s, progress: Progress, check: Callable[[], None]) -> list[UInt32s]:
        """Those after the frontier. The last is empty, unless the search has reached one of its bounds."""

    def distances(self, known: Floats, waiting: UInt32s, delta: float, check: Callable[[], None]) -> Floats:
        """The edges of the ``waiting`` vertices have yet to be followed."""


class Rounds(Protocol):
    """Results may repeat vertices, and may leave out what an earlier round of the same search reported."""

    large_frontier: int  # A frontier with fewer edges stays on the host.

    def restart(self) -> None:
        """Another search begins."""

    def finisher(self) -> Finisher | None:
        """If one device can take over, so that nothing need travel between its rounds."""

    def push(self, frontier: UInt32s, distances: Floats | None) -> tuple[UInt32s, Floats]:
        """Where the frontier's edges lead. Given its ``distances``, also how far those are this way."""

    def pull(self, seen: Int64s) -> UInt32s:
        """The vertices outside a bit set that have an edge from one inside."""
