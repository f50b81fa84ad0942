"""What the collections of one graph share: its vertices, and turns at its arrays.

Edges change in place, so a change waits until no query is reading. It waits in a queue, not on its thread: the feed,
which all caches share, is never held up. A query starts once the changes that were queued before it are made.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor

from ...kernels.overtime import Overtime, held_at_once
from .vertices import VertexTable

_CHECK_SECONDS = 0.01

Change = Callable[[], None]


class Graph:
    def __init__(self, background: Executor) -> None:
        self.vertices = VertexTable()
        self.labels = VertexTable()  # They are numbered as vertices are. 0 is no label.
        self.version = 0  # Counts changes.
        self.failure: Exception | None = None  # A change failed part way, and the graph must be dropped.
        self._background = background
        self._queue: deque[Change] = deque()
        self._readers = 0
        self._figures: dict[Hashable, float] = {}
        self._turn = threading.Condition()

    @property
    def coming_version(self) -> int:
        """The version once the queue is empty. It takes no turn, and so may be out by one."""
        return self.version + len(self._queue)

    def change(self, change: Change) -> None:
        """Raises the graph's failure, if it has one."""
        with self._turn:
            self._queue.append(change)
            self._drain()
        self._raise_failure()

    @contextlib.contextmanager
    def reading(self, check: Callable[[], None]) -> Iterator[None]:
        """``check`` is called while it waits, and may raise. So may the graph's failure."""
        with self._turn:
            while self._queue:
                check()
                self._turn.wait(_CHECK_SECONDS)
            self._raise_failure()
            self._readers += 1
        try:
            yield
        finally:
            with self._turn:
                self._readers -= 1
                self._drain()

    @contextlib.contextmanager
    def glancing(self) -> Iterator[None]:
        """A brief turn that waits for nothing, and never has to make a change as it ends.

        Raises Overtime, or the graph's failure.
        """
        with held_at_once(self._turn), self.vertices.unless_busy():
            if self._queue:
                raise Overtime
            self._raise_failure()
            yield

    def remembered(self, key: Hashable, work: Callable[[], float]) -> float:
        """While reading: a figure that holds until the next change."""
        if key not in self._figures:
            self._figures[key] = work()
        return self._figures[key]

    def prepare(self, work: Callable[[], Change]) -> None:
        """In the background, do work that reads the graph beside the queries, and then the change that it returns."""

        def run() -> None:
            try:
                with self.reading(lambda: None):
                    self._queue.appendleft(work())  # Ahead of those that came meanwhile, which it did not see.
            except Exception as error:
                self.failure = error.with_traceback(None)

        with contextlib.suppress(RuntimeError):  # The proxy is stopping.
            self._background.submit(run)

    def _drain(self) -> None:
        while self._queue and not self._readers:
            change = self._queue.popleft()
            self.version += 1
            self._figures.clear()
            try:
                if not self.failure:
                    change()
            except Exception as error:
                self.failure = error.with_traceback(None)
        self._turn.notify_all()

    def _raise_failure(self) -> None:
        if self.failure:
            raise self.failure
