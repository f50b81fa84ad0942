"""What every device does."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Protocol, TypeGuard

from ..buckets import Bucket, Lineage
from ..graph.blocks import Block, Pull, Push, WholeGraph
from ..jit import Floats, Int64s, UInt32s
from ..needles import Needles
from ..regex.program import Program
from ..rowsets import RowSet
from .workspace import Workspace

Search = Program | Needles
_CUDA_OUT_OF_MEMORY = 2


def is_filtered(search: Search) -> TypeGuard[Program]:
    """Whether it can use the n-gram filter."""
    return isinstance(search, Program) and len(search.grams) > 0


class DeviceError(Exception):
    """A device cannot be used. The message says why, and what to do."""


class Updates(Protocol):
    """What a device is finding in one block."""

    def wait(self) -> None:
        """Until it has been computed."""

    def fetch(self) -> tuple[UInt32s, Floats]:
        """The vertices, and their distances if those were asked for."""


class Traversal(Protocol):
    """A device's share of one search. It reports a vertex again only with a shorter distance."""

    def start(self, block: Block, resident: bool, job: Push | Pull) -> Updates:
        """Return while the block, which has edges, is being computed. The device keeps a ``resident`` one."""


class Device(Protocol):
    """Holds buckets and scans them. It frees its copy of a bucket when the bucket's lineage is dropped."""

    name: str
    capacity: int | None  # Bytes of buckets that it has room for. None if it reads the host's own.
    threads: int  # How many pieces of work it can do at once.

    def load(self, buckets: Sequence[Bucket]) -> None:
        """Start taking in whatever it lacks of ``buckets``. A scan would do so too, but later."""

    def release(self, lineage: Lineage) -> None:
        """Free its copy of a bucket that has moved elsewhere."""

    def scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> list[Future[UInt32s]]:
        """Start looking for matching values. Their rows come in parts, unordered, perhaps repeated.

        If the parts hold more than ``limit`` rows in all, some may be missing or too low. Cancelling the parts
        stops the scan as soon as the device can.
        """

    def tally(self, buckets: Sequence[Bucket], members: RowSet, table_size: int, limit: int) -> list[Future[Int64s]]:
        """Start counting the values of the rows that are ``members``. The counts come in parts, unordered.

        Each is a bucket's place in the list, the first index there of a distinct value, and how often the bucket has
        it. If the parts hold more than ``limit`` in all, some may be missing or too low.
        """

    def traverse(self, vertices: int) -> Traversal:
        """Begin a search of a graph with so many vertices."""

    def workspace(self) -> Workspace: ...

    def close(self) -> None: ...


class Marks(Protocol):
    """The many rows that a scan has left on its device."""

    @property
    def hits(self) -> int:
        """How many values matched. Past the scan's limit, some of their rows may be missing."""

    def united(self, others: Sequence["Marks"], listed: UInt32s, within: RowSet) -> RowSet:
        """Those of ``within`` that any part of the scan found. It stays on this device. Call it only once."""


class Level(NamedTuple):
    vertices: int
    edges: int  # That leave them.
    has_goal: bool  # It or an earlier one.


class Hops(Protocol):
    """A breadth-first search that is kept on a device."""

    level: Level

    def advance(self, backward: WholeGraph | None) -> None:
        """To the next level. Given the edges in reverse, it pulls."""

    def found(self) -> UInt32s:
        """The levels after the first, in order."""


class Distances(Protocol):
    """A search for shortest distances that is kept on a device."""

    def advance(self) -> bool:
        """Run a round. False after the last."""

    def result(self) -> Floats: ...


class Accelerator(Device, ABC):
    """A device that can also keep a query's state from one step to the next. Closing it frees its memory."""

    overhead = 1.0  # The time of a call, in that which the host takes to run a DFA over a mebibyte.

    @abstractmethod
    def select(self, buckets: Sequence[Bucket], search: Search, limit: int, table_size: int) -> Future[UInt32s | Marks]:
        """Like ``scan``, but many rows stay on the device."""

    @abstractmethod
    def hops(self, graph: WholeGraph, seen: Int64s, frontier: UInt32s, goal: int) -> Hops:
        """Take over from the host, which has ``seen`` the frontier too."""

    @abstractmethod
    def distances(self, graph: WholeGraph, known: Floats, waiting: UInt32s, delta: float) -> Distances:
        """Take over from the host, which has yet to follow the edges of the ``waiting`` vertices."""


class DeviceFailed(Exception):
    def __init__(self, device: Device) -> None:
        self.device = device


@contextlib.contextmanager
def blaming(device: Device) -> Iterator[None]:
    """Turns any error into DeviceFailed, or into MemoryError if others may only have its room just now."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if getattr(error, "code", None) == _CUDA_OUT_OF_MEMORY:
            raise MemoryError from error
        raise DeviceFailed(device) from error
