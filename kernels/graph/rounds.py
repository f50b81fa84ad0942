"""What a traversal asks of whoever takes its large rounds."""

from typing import Protocol

from ..jit import Floats, Int64s, UInt32s

NEVER = 1 << 62  # As a bound.
WORK_BETWEEN_CHECKS = 1 << 21  # Edges. Then a kernel returns, so that a query can be stopped.


class Rounds(Protocol):
    """Results may repeat vertices, and may leave out what an earlier round of the same search reported."""

    large_frontier: int  # A frontier with fewer edges stays on the host.

    def restart(self) -> None:
        """Another search begins."""

    def push(self, frontier: UInt32s, distances: Floats | None) -> tuple[UInt32s, Floats]:
        """Where the frontier's edges lead. Given its ``distances``, also how far those are this way."""

    def pull(self, seen: Int64s) -> UInt32s:
        """The vertices outside a bit set that have an edge from one inside."""
