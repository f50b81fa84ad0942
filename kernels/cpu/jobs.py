"""Jobs on a shared pool that read arrays by address, and so must not outlast the code that started them."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Generic, Self, TypeVar

_Result = TypeVar("_Result")


class Jobs(Generic[_Result]):
    """On leaving, it cancels those that have not begun, and waits for the rest. Then it raises the error of any."""

    def __init__(self, pool: Executor) -> None:
        self._pool = pool
        self._futures: deque[Future[_Result]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        errors = [future.exception() for future in [one for one in self._futures if not one.cancel()]]
        for error in filter(None, () if raised else errors):
            raise error

    def add(self, work: Callable[[], _Result]) -> None:
        """The future is its own, because a pool that fails to start a thread keeps the work and returns none."""
        self._futures.append(future := Future[_Result]())
        self._pool.submit(_run, work, future)

    def next_result(self) -> _Result:
        """Of the oldest."""
        return self._futures.popleft().result()


def _run(work: Callable[[], _Result], future: Future[_Result]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
