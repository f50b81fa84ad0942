"""The room that ``--max-memory`` leaves for a load, and when what did not fit is worth another try."""

import time
from collections.abc import Callable
from typing import NamedTuple

from ...kernels.memory import Budget

POLL_SECONDS = 1
_LOAD_SHARE = 0.9  # A load must leave room for the caches that are already serving to grow.
_RETRY_SECONDS = 600  # By then the collection may have shrunk.


class Refusal(NamedTuple):
    """Of something that could not be loaded."""

    problem: str | None  # None if it did not fit.
    room: float  # It is tried again when so much is free,
    retry_at: float  # or at this time.


class Room:
    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        # Given the bytes that a declared cache needs. True if caches that the proxy made by itself have given way.
        self.make: Callable[[int], bool] = lambda _: False

    @property
    def free(self) -> int:
        return int(_LOAD_SHARE * self.budget.limit) - self.budget.used

    def refusal(self, needs: int, was_free: int) -> Refusal:
        """It failed when it had ``was_free`` to itself, so it needs more than that, whatever the estimate says."""
        return Refusal(None, max(needs, was_free + self.budget.limit / 20), time.monotonic() + _RETRY_SECONDS)

    def has_lapsed(self, refusal: Refusal) -> bool:
        return self.free >= refusal.room or time.monotonic() >= refusal.retry_at

    def shortage(self, needs: int) -> str:
        """For a user."""
        limit, used = self.budget.limit, self.budget.used
        return (
            f"it does not fit in --max-memory. It needs about {needs:,} bytes, and somewhat more while it loads. "
            f"The caches hold {used:,} of {limit:,} bytes, and a load may fill {_LOAD_SHARE:.0%}. "
            "Raise the limit, or cache less"
        )
