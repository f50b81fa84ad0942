"""Brief work is tried on the event loop, where it spares two changes of thread. It has an allowance there."""

import contextlib
from collections.abc import Iterator
from typing import Any


class Overtime(Exception):
    """The search would cost more than its allowance. It has changed nothing, and can be run again with none."""


@contextlib.contextmanager
def held_at_once(lock: Any) -> Iterator[None]:
    """Raises Overtime if another thread has it."""
    if not lock.acquire(blocking=False):
        raise Overtime
    try:
        yield
    finally:
        lock.release()
