"""What every device does."""

from collections.abc import Sequence
from concurrent.futures import Future
from typing import Protocol

from ..buckets import Bucket, Lineage
from ..jit import UInt32s
from ..needles import Needles
from ..regex.program import Program

Search = Program | Needles


class DeviceError(Exception):
    """A device cannot be used. The message says why, and what to do."""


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

    def close(self) -> None: ...
