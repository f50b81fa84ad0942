"""Which devices hold which blocks of a graph."""

import functools
import math
import threading
from collections.abc import Hashable, Sequence
from typing import NamedTuple
from weakref import ref

from ...kernels.devices.interface import Device
from ...kernels.graph.adjacency import EDGES
from ...kernels.graph.blocks import bytes_per_edge, cut, even_ranges, patch_of
from ...kernels.graph.spread import Part, Split
from ...kernels.jit import Int64s
from ..placement import Placement
from .edges import EdgeStore

_STALE = 1 / 16  # A graph is cut again when this share of its edges has changed.
_WORKING_BYTES = 48  # For each vertex: a search's distances, marks and frontiers.
_STREAMED_SHARE = 1 / 6  # Of a device's room, for one part. Two may be on their way at once.
_MOST_PARTS = 256  # For one device.


class _Kept(NamedTuple):
    split: Split
    devices: list[Device]
    stores: list[ref[EdgeStore]]
    changed: int
    patched: tuple[int, int] | None = None  # The graph's version and vertices, as the split's patch has them.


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
            kept = self._kept.pop(key, None)
            if (
                not kept
                or (kept.devices, kept.stores) != now
                or changed - kept.changed > _STALE * layers[:, EDGES].sum()
            ):
                kept = None  # It gives back its room first.
                kept = _Kept(Split(self._parts(layers, vertices), stores[0].graph.version), *now, changed)
            (part, *others), present = kept.split.parts, (stores[0].graph.version, vertices)
            if not others and part.resident and len(part.blocks) == 1 and kept.patched != present:
                patch = functools.cache(functools.partial(patch_of, layers, vertices, kept.split.version))
                kept = kept._replace(split=kept.split._replace(patch=patch), patched=present)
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
