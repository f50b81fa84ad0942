"""What every device does."""

from collections.abc import Sequence
from concurrent.futures import Future
from typing import Protocol

from ..buckets import Bucket, Lineage
from ..graph.blocks import Block, Pull, Push
from ..jit import Floats, UInt32s
from ..needles import Needles
from ..regex.program import Program

Search = Program | Needles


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

    def load(self, buckets: Sequence[Bucket]) -> None:
        """Start taking in whatever it lacks of ``buckets``. A scan would do so too, but later."""

    def release(self, lineage: Lineage) -> None:
        """Free its copy of a bucket that has moved elsewhere."""

    def scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> list[Future[UInt32s]]:
        """Start looking for matching values. Their rows come in parts, unordered, perhaps repeated.

        If the parts hold more than ``limit`` rows in all, some may be missing. Cancelling the parts
        stops the scan as soon as the device can.
        """

    def traverse(self, vertices: int) -> Traversal:
        """Begin a search of a graph with so many vertices."""

    def close(self) -> None: ...
