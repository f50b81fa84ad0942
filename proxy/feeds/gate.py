"""Turns at writing to one collection of a standalone mongod.

A write by filter is preceded by a read of the ``_id``s that the filter selects. That list is complete only
if no other write runs in between, so such a write takes an exclusive turn. No write waits long: one that runs
out of patience goes in anyway, and the turns that it overlaps are no longer alone.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

PATIENCE_SECONDS = 1.0


@dataclass(eq=False)
class Turn:
    exclusive: bool
    number: int = 0  # In the order of admission, if it found no other inside.
    admitted: asyncio.Event = field(default_factory=asyncio.Event)


class Gate:
    """First come, first served."""

    def __init__(self) -> None:
        self._inside: set[Turn] = set()
        self._exclusive_inside: set[Turn] = set()
        self._waiting: deque[Turn] = deque()
        self._admissions = 0

    @contextlib.asynccontextmanager
    async def turn(self, exclusive: bool) -> AsyncIterator[Turn]:
        turn = Turn(exclusive)
        self._waiting.append(turn)
        try:
            self._admit_next()
            if turn not in self._inside:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(turn.admitted.wait(), PATIENCE_SECONDS)
            if turn not in self._inside:
                self._admit(turn)
            yield turn
        finally:
            if turn not in self._inside:
                self._waiting.remove(turn)
            self.leave(turn)

    @property
    def is_free(self) -> bool:
        """Whether a shared turn has no need to wait."""
        return not (self._waiting or self._exclusive_inside)

    def enter(self) -> Turn:
        """A shared turn at a gate that is free. It lasts until ``leave``."""
        turn = Turn(exclusive=False)
        self._admissions += 1
        self._inside.add(turn)
        return turn

    def is_alone(self, turn: Turn) -> bool:
        """Whether no other has overlapped it so far."""
        return turn.number == self._admissions

    def leave(self, turn: Turn) -> None:
        self._inside.discard(turn)
        self._exclusive_inside.discard(turn)
        self._admit_next()

    def _admit_next(self) -> None:
        while self._waiting and not (self._inside if self._waiting[0].exclusive else self._exclusive_inside):
            self._admit(self._waiting[0])

    def _admit(self, turn: Turn) -> None:
        self._waiting.remove(turn)
        self._admissions += 1
        turn.number = 0 if self._inside else self._admissions
        self._inside.add(turn)
        if turn.exclusive:
            self._exclusive_inside.add(turn)
        turn.admitted.set()
