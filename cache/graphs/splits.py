"""Which devices hold which blocks of a graph."""

import math
import threading
import time
from collections.abc import Hashable, Sequence
from typing import NamedTuple
from weakref import ref

import numpy as np

from ...kernels.devices.interface import Accelerator, Device
from ...kernels.graph.adjacency import EDGES, degrees_of
from ...kernels.graph.blocks import WholeGraph, bytes_per_edge, cut, even_ranges, patch_of, stale
from ...kernels.graph.spread import Part, Split
from ...kernels.jit import Int64s
from ..placement import Placement
from .edges import EdgeStore

_STALE = 1 / 16  # A graph is cut again when this share of its edges has changed.
_PATCHED = 1 / 16  # Of the edges. A larger patch would cost too much to send after each write.
_QUIET_SECONDS = 1
_WORKING_BYTES = 48  # For each vertex: a search's distances, marks and frontiers.
_STREAMED_SHARE = 1 / 6  # Of a device's room, for one part. Two may be on their way at once.
_MOST_PARTS = 256  # For one device.


class _Kept(NamedTuple):
    split: Split
    devices: list[Device]
    stores: list[ref[EdgeStore]]
    changed: int
    seen: tuple[int, int] | None = None  # The graph's version and vertices, when it was last used.
    seen_at: float = 0  # When they were first so.

    def needs_new_cut(self, present: tuple[int, int]) -> bool:
        """Whether the writes have stopped, and only too large a patch keeps its GPU from taking over searches."""
        is_quiet = self.seen == present and time.monotonic() > self.seen_at + _QUIET_SECONDS
        return is_quiet and _is_on_one_gpu(self.split) and not self.split.whole and self.split.version != present[0]


class Splits:
    """Those of one graph, one for each direction that has had a large round."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self._kept: dict[Hashable, _Kept] = {}
        self._lock = threading.Lock()

    @property
    def has_devices(self) -> bool:
        """One CPU device is the host, which reads the live lists."""
        devices = self.placement.devices
        return len(devices) > 1 or any(device.capacity is not None for device in devices)

    def of(self, key: Hashable, stores: Sequence[EdgeStore], layers: Int64s, vertices: int) -> Split:
        """During ``Graph.reading``. Raises OverBudget."""
        changed, now = sum(store.changed for store in stores), (self.placement.devices, list(map(ref, stores)))
        with self._lock:
            kept, present = self._kept.pop(key, None), (stores[0].graph.version, vertices)
            if (
                not kept
                or (kept.devices, kept.stores) != now
                or changed - kept.changed > _STALE * layers[:, EDGES].sum()
                or kept.needs_new_cut(present)
            ):
                kept = None  # It gives back its room first.
                kept = _Kept(Split(self._parts(layers, vertices), stores[0].graph.version), *now, changed)
            if kept.seen != present:
                split = kept.split._replace(whole=_whole(kept.split, layers, vertices))
                kept = kept._replace(split=split, seen=present, seen_at=time.monotonic())
            self._kept[key] = kept
            return kept.split

    def _parts(self, layers: Int64s, vertices: int) -> list[Part]:
        size = int(layers[:, EDGES].sum()) * bytes_per_edge(layers) + 4 * vertices
        room = {device: max(free - _WORKING_BYTES * vertices, 1) for device, free in self.placement.room().items()}
        roomy = [device for device in room if device.capacity is not None and room[device] >= size]
        in_use = {part.device for kept in self._kept.values() for part in kept.split.parts}  # A search may use both.
        devices = [max(roomy, key=lambda device: (device in in_use, room[device]))] if roomy else list(room)
        if not devices:
            raise MemoryError("no device is left")
        homes = even_ranges(layers, range(vertices), [min(room[device], size) for device in devices])
        parts = []
        for index, (device, home) in enumerate(zip(devices, homes, strict=True)):
            free, share = (
                room[device],
                size * min(room[device], size) / sum(min(room[other], size) for other in devices),
            )
            fits = share + 4 * len(home) * (len(devices) - 1) <= free
            pieces = 1 if fits else min(math.ceil(share / (free * _STREAMED_SHARE)), _MOST_PARTS)
            free = math.inf if fits else free * (1 - 2 * _STREAMED_SHARE)
            for sources in even_ranges(layers, home, [1] * pieces):
                # Each device starts with another destination, and ends with its own vertices.
                blocks = [
                    cut(layers, sources, destinations) for destinations in homes[index + 1 :] + homes[: index + 1]
                ]
                free -= sum(block.nbytes for block in blocks)
                parts.append(Part(device, blocks, resident=free >= 0))
                for block in blocks if free >= 0 else ():
                    self.placement.reserve(device, block.lineage, block.nbytes)
        return parts


def _is_on_one_gpu(split: Split) -> bool:
    (device, blocks, resident), *others = split.parts
    return isinstance(device, Accelerator) and resident and len(blocks) == 1 and not others


def _whole(split: Split, layers: Int64s, vertices: int) -> WholeGraph | None:
    if not _is_on_one_gpu(split):
        return None
    block, is_stale = split.parts[0].blocks[0], stale(layers, np.arange(vertices, dtype=np.uint32), split.version)
    patched, edges = int(degrees_of(layers, np.flatnonzero(is_stale).astype(np.uint32)).sum()), len(block.targets)
    is_small = patched <= _PATCHED * edges and patched + edges < 2**32 and vertices < 2**31
    return WholeGraph(block, patch_of(layers, is_stale), vertices) if is_small else None
