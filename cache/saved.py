"""The file that holds saved state: a *tree* of BSON values and arrays. The manual describes its layout.

Every array is checked before it is used. Large ones may be mapped, which spares a restart from waiting for new memory.
A mapping would show any later damage to the file, so it is made only under a lease, until its arrays are copied.
"""

import contextlib
import fcntl
import math
import mmap
import os
import signal
import struct
import weakref
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, NamedTuple

import bson
import google_crc32c
import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import Bytes
from ..kernels.memory import allocate, charge_for

FORMAT = 1
_MAGIC = b"HOTFIELD"
_HEAD, _TAIL = struct.Struct("<8sI"), struct.Struct("<II")  # The magic and the format; the tree's length and checksum.
MAPPED_BYTES = 1 << 20  # A smaller array is read.
_ALIGNMENT = 64
_CHUNK_BYTES = 512 << 10  # A checksum holds the GIL, for 50 microseconds at this size.
_TYPES = {np.dtype(name).str: np.dtype(name).type for name in ("u1", "u2", "u4", "i8", "f8")}

Tree = Mapping[str, Any]
Write = Callable[[Tree, bool], None]
"""It saves a tree, and is told whether it may take its time."""


class Unusable(Exception):
    """Why saved state cannot be used, as the end of a sentence about it."""


class Lease:
    """A mapping of a file. Whoever opens the file to write it waits until this is released, or its arrays have gone."""

    def __init__(self, file: BinaryIO) -> None:
        self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        self.pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)

    @classmethod
    def of(cls, file: BinaryIO) -> "Lease | None":
        """Only Linux has leases, and not on every file system."""
        with contextlib.suppress(AttributeError, OSError, ValueError):
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # Which is ignored. The default would end the process.
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            return cls(file)
        return None

    def release(self) -> None:
        with contextlib.suppress(OSError):  # The system ends a lease that keeps a writer waiting too long.
            fcntl.fcntl(self._descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)


class SavedArray(NamedTuple):
    """It stands for an array in a tree that has been read. Any thread may read it while the file is open."""

    file: BinaryIO
    lease: Lease | None
    type: type[np.generic]
    shape: list[int]
    start: int
    checksum: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, room: int = 0, bulk: bool = False) -> NDArray[Any]:
        """With zeros after it, if ``room`` is for more elements. Raises Unusable, OSError or OverBudget."""
        array = allocate(max(room, self.size), self.type, bulk)
        target, checksum = array[: self.size].view(np.uint8), 0
        for at in range(0, len(target), _CHUNK_BYTES):
            chunk = target[at : at + _CHUNK_BYTES]
            if os.preadv(self.file.fileno(), [chunk.data], self.start + at) != len(chunk):
                raise Unusable("its file is cut short")
            checksum = google_crc32c.extend(checksum, chunk)
        if checksum != self.checksum:
            raise Unusable("its file is damaged")
        return array.reshape(self.shape) if len(self.shape) > 1 else array

    def mapped(self, bulk: bool = False) -> NDArray[Any]:
        """Or read, where it cannot be. Copy it before the lease is released."""
        nbytes = self.size * np.dtype(self.type).itemsize
        if not self.lease or nbytes < MAPPED_BYTES:
            return self.read(bulk=bulk)
        os.posix_fadvise(self.file.fileno(), self.start, nbytes, os.POSIX_FADV_WILLNEED)
        array = np.frombuffer(self.lease.pages, self.type, self.size, self.start)
        charge_for(array, bulk)
        data, checksum = array.view(np.uint8), 0
        data[:: mmap.PAGESIZE].copy()  # This waits for the disk, and unlike a checksum it releases the GIL.
        for at in range(0, nbytes, _CHUNK_BYTES):
            checksum = google_crc32c.extend(checksum, data[at : at + _CHUNK_BYTES])
        if checksum != self.checksum:
            raise Unusable("its file is damaged")
        return array.reshape(self.shape) if len(self.shape) > 1 else array


def write_tree(file: BinaryIO, tree: Tree, after_chunk: Callable[[], None] = lambda: None) -> None:
    """Parts of an array that do not matter may change meanwhile, so each chunk is copied before its checksum."""
    buffer = np.empty(_CHUNK_BYTES, np.uint8)

    def write_bytes(data: Bytes) -> int:
        checksum = 0
        for at in range(0, len(data), _CHUNK_BYTES):
            chunk = buffer[: len(data) - at]
            chunk[:] = data[at : at + _CHUNK_BYTES]
            checksum = google_crc32c.extend(checksum, chunk)
            file.write(chunk.data)
            after_chunk()
        return checksum

    def written(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            file.write(bytes(-file.tell() % _ALIGNMENT))
            start, checksum = file.tell(), write_bytes(node.reshape(-1).view(np.uint8))
            return {"array": node.dtype.str, "shape": list(node.shape), "start": start, "checksum": checksum}
        if isinstance(node, Mapping):
            return {name: written(value) for name, value in node.items()}
        return [written(value) for value in node] if isinstance(node, list) else node

    file.write(_HEAD.pack(_MAGIC, FORMAT))
    encoded = bson.encode(written(tree))
    file.write(encoded + _TAIL.pack(len(encoded), google_crc32c.value(encoded)))


def read_tree(file: BinaryIO, lease: Lease | None = None) -> Tree:
    """Raises Unusable or OSError."""

    def opened(node: Any) -> Any:
        if isinstance(node, dict) and "array" in node:
            return SavedArray(file, lease, _TYPES[node["array"]], node["shape"], node["start"], node["checksum"])
        if isinstance(node, dict):
            return {name: opened(value) for name, value in node.items()}
        return [opened(value) for value in node] if isinstance(node, list) else node

    end = file.seek(0, os.SEEK_END) - _TAIL.size
    if end < _HEAD.size:
        raise Unusable("its file is cut short")
    magic, format_ = _HEAD.unpack(os.pread(file.fileno(), _HEAD.size, 0))
    if magic == _MAGIC and format_ != FORMAT:
        raise Unusable(f"it has format {format_}, and this release reads {FORMAT}")
    length, checksum = _TAIL.unpack(os.pread(file.fileno(), _TAIL.size, end))
    is_sound = magic == _MAGIC and 0 < length <= end - _HEAD.size
    encoded = os.pread(file.fileno(), length, end - length) if is_sound else b""
    if not encoded or google_crc32c.value(encoded) != checksum:
        raise Unusable("its file is damaged or cut short")
    tree: Tree = opened(bson.decode(encoded))
    return tree
