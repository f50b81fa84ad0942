"""A device's memory and threads, lent to one computation. Its host code is then the same for every device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from numpy.typing import DTypeLike, NDArray

from ..buckets import Lineage
from ..jit import Floats

Array = Any
"""A flat array on a device. Only its workspace and tasks may touch it, and it may be longer than was asked."""


class Task(NamedTuple):
    """Compiled code for any device. It allocates nothing, and takes its atomic operations from ``atomics``."""

    body: Callable[[Any, int], None]  # Given the state and an index.
    grain: int = 1024  # On a CPU, each run of so many indices stays on one thread.
    program: Callable[..., Any] | None = None  # What the name ``program`` means in the body.

    @property
    def suffix(self) -> str:
        """For the name of the code that is compiled for it."""
        named = self.program or self.body
        return f"_{named.__module__}_{named.__qualname__}".replace(".", "_")

    @property
    def is_built_in(self) -> bool:
        """Only the package's own tasks are kept on disk, where an edit to anyone else's would go unnoticed."""
        return (self.program or self.body).__module__.startswith(__name__.partition(".")[0] + ".")


class Launch(NamedTuple):
    state: tuple[Any, ...]  # Numbers, arrays and tuples of them.
    indices: int


class Workspace(Protocol):
    """For one thread at a time. An array is freed when it is dropped."""

    def zeros(self, count: int, dtype: DTypeLike) -> Array: ...

    def lend(self, arrays: Sequence[NDArray[Any]], lineage: Lineage | None = None) -> list[Array]:
        """Arrays that neither side changes. The device keeps them for as long as their ``lineage`` lives."""

    def write(self, array: Array, start: int, values: NDArray[Any]) -> None: ...

    def read(self, array: Array, start: int, stop: int) -> NDArray[Any]:
        """It may change with the array."""

    def sums(self, array: Array, rows: int, columns: int) -> Floats:
        """Of each column of a table of floats, which lies in the array row by row."""

    def clear(self, array: Array, count: int) -> None:
        """Make its first elements zero."""

    def run(self, task: Task, *launches: Launch) -> None:
        """Call the body for every index of every launch, in any order or at once. Later calls see the effects."""
