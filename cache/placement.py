"""Which devices are in use, and which of them holds each bucket."""

import copy
import functools
import logging
import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar
from weakref import WeakKeyDictionary

from ..kernels.buckets import Bucket, BucketList, Lineage
from ..kernels.cpu.crew import Crew
from ..kernels.cpu.device import CpuDevice
from ..kernels.devices.interface import Accelerator, Device
from ..kernels.devices.probing import probe_later
from ..kernels.devices.select import host_device
from ..kernels.ranks.matrix import RankBlock
from ..kernels.remote.device import RemoteDevice

log = logging.getLogger(__name__)
_Placed = TypeVar("_Placed", Bucket, RankBlock)


class Usage(NamedTuple):
    name: str
    buckets: int
    bytes: int


@dataclass(eq=False)
class _Home:
    device: Device
    size: int
    pins: frozenset[str]  # The names of the devices that it may be on. With none, any.


class Placement:
    """Shared by all caches, and safe from any thread.

    The host keeps every bucket, so its own cores can stand in for a device: for buckets that no device has room
    for, and for jobs too small to be worth sending anywhere.
    """

    def __init__(self, devices: Sequence[Device], is_spilled: bool = False) -> None:
        """If the host's copy ``is_spilled`` to files, reading even a little of it may be slow."""
        self.is_spilled = is_spilled
        self._all = list(devices)
        self.pins = frozenset[str]()
        self.is_local = False
        self._host = host_device()
        self.host: Device = self._host
        self._homes: WeakKeyDictionary[Lineage, _Home] = WeakKeyDictionary()
        self._lists: WeakKeyDictionary[BucketList, dict[Device, BucketList]] = WeakKeyDictionary()
        self._probes: list[threading.Event] = []  # Setting one ends the wait for a GPU that failed.
        self._lock, self._changing = threading.Lock(), threading.RLock()

    @property
    def devices(self) -> list[Device]:
        return self._among(self.pins)

    @property
    def gpus(self) -> list[Accelerator]:
        return [device for device in self.devices if isinstance(device, Accelerator)]

    @property
    def overhead(self) -> float:
        """The least work that is worth sending to the devices grows by this factor. GPUs have measured theirs."""
        return max((gpu.overhead for gpu in self.gpus), default=1)

    @property
    def brief_cpu(self) -> CpuDevice | None:
        """The one that may run a brief search in its caller's thread: the only device, or the host beside GPUs."""
        devices = self.devices
        if self.is_spilled or not devices:
            return None
        if isinstance(devices[0], CpuDevice):
            return devices[0] if len(devices) == 1 else None
        return self._host if len(self.gpus) == len(devices) else None

    @property
    def only_cpu(self) -> CpuDevice | None:
        """The one device, if that is a CPU. It reads the host's own arrays."""
        devices = self.devices
        return (
            devices[0]
            if len(devices) == 1 and isinstance(devices[0], CpuDevice) and devices[0].capacity is None
            else None
        )

    @property
    def crew(self) -> Crew:
        return (self.only_cpu or self._host).crew

    def pinned(self, names: Iterable[str]) -> Self:
        """The same placement, for a cache that uses only these devices, or with no names any."""
        view = copy.copy(self)
        view.pins = frozenset(names)
        return view

    def close(self) -> None:
        with self._changing:
            self._stop_probes()
            for device in (*self._all, self.host):
                device.close()

    def load(self, buckets: Iterable[Bucket]) -> None:
        """Tell of new or longer buckets. One that has outgrown its device moves."""
        grown = list(buckets)
        with self._lock:
            for bucket in grown:
                home = self._homes.get(bucket.lineage)
                if home and home.size != bucket.nbytes:
                    home.size = bucket.nbytes
                    if home.device.capacity is not None and self._held()[home.device] > home.device.capacity:
                        self._homes.pop(bucket.lineage).device.release(bucket.lineage)
                        self._lists.clear()
        for device, share in self.shares(grown).items():
            device.load(share)

    def usage(self, buckets: Iterable[Bucket]) -> list[Usage]:
        """How many of ``buckets`` each device holds."""
        shares = {**{device: [] for device in self.devices}, **self.shares(buckets)}
        return [Usage(device.name, len(share), sum(b.nbytes for b in share)) for device, share in shares.items()]

    def shares(self, buckets: Iterable[_Placed]) -> dict[Device, list[_Placed]]:
        """Group ``buckets`` by device, first finding a home for those that have none."""
        listed = list(buckets)
        with self._lock:
            return self._shares(listed)

    def lists(self, buckets: BucketList) -> Mapping[Device, BucketList]:
        """The same, worked out once, so that a scan's cost on the host does not grow with its buckets."""
        with self._lock:
            if buckets not in self._lists:
                self._lists[buckets] = {device: BucketList(share) for device, share in self._shares(buckets).items()}
            return self._lists[buckets]

    def _shares(self, buckets: Iterable[_Placed]) -> dict[Device, list[_Placed]]:
        filled = [bucket for bucket in buckets if bucket.count]
        shares: dict[Device, list[_Placed]] = {}
        if homeless := [bucket for bucket in filled if bucket.lineage not in self._homes]:
            self._place({bucket.lineage: _Home(self.host, bucket.nbytes, self.pins) for bucket in homeless})
        for bucket in filled:
            shares.setdefault(self._homes[bucket.lineage].device, []).append(bucket)
        return shares

    def change_to(self, devices: Sequence[Device]) -> int:
        """Use these devices from now on. One with a name in use keeps its buckets. Returns how many moved."""
        with self._changing:
            self._stop_probes()
            return self._use(devices)

    def _use(self, devices: Sequence[Device]) -> int:
        with self._lock:
            self._lists.clear()
            homes = dict(self._homes)
            before = {lineage: home.device for lineage, home in homes.items()}
            added = {device.name for device in devices} - {device.name for device in self._all}
            gone = [one for one in self._all if isinstance(one, RemoteDevice | Accelerator) and one not in devices]
            self._all[:], named = list(devices), {device.name: device for device in devices}
            for lineage, home in homes.items():
                if home.device.name in named:
                    home.device = named[home.device.name]
                else:
                    del self._homes[lineage]
            self._place({lineage: home for lineage, home in homes.items() if lineage not in self._homes})
            if added:
                self._even_out()
            moved = [lineage for lineage in homes if self._homes[lineage].device.name != before[lineage].name]
        for lineage in moved:
            before[lineage].release(lineage)
        for device in gone:  # These hold memory until they are closed.
            device.close()
        return len(moved)

    def abandon(self, device: Device, error: BaseException | None) -> None:
        """The others take its buckets. A GPU is tested again now and then, and used again if it passes."""
        with self._changing:
            if device in self._all or device is self.host:
                log.error("Device %s failed: %r", device.name, error)
            if device in self._all:
                self._use([other for other in self._all if other is not device])
                if isinstance(device, Accelerator):
                    self._probes.append(stop := threading.Event())
                    probe_later(device.name, stop, functools.partial(self._take_back, stop))

    def _take_back(self, stop: threading.Event, device: Device) -> None:
        with self._changing:
            if stop.is_set():
                device.close()
            else:
                self._probes.remove(stop)
                self._use(sorted([*self._all, device], key=lambda one: one.name))
                log.warning("Device %s works again, and is back in use", device.name)

    def _stop_probes(self) -> None:
        while self._probes:
            self._probes.pop().set()

    def room(self) -> dict[Device, float]:
        """The bytes that each device has free."""
        with self._lock:
            held = self._held()
            return {
                device: math.inf if device.capacity is None else device.capacity - held[device]
                for device in self.devices
            }

    def reserve(self, device: Device, lineage: Lineage, size: int) -> None:
        """For something other than a bucket, for as long as its lineage lives."""
        with self._lock:
            if device in self.devices:
                self._homes[lineage] = _Home(device, size, frozenset([device.name]))

    def _among(self, pins: frozenset[str]) -> list[Device]:
        return [device for device in self._all if not pins or device.name in pins]

    def _held(self) -> dict[Device, int]:
        held = dict.fromkeys([*self._all, self.host], 0)
        for home in self._homes.values():
            held[home.device] += home.size
        return held

    def _emptiest(self, held: dict[Device, int], home: _Home) -> Device:
        allowed = self._among(home.pins)
        roomy = (device for device in allowed if device.capacity is None or held[device] + home.size <= device.capacity)
        return min(roomy, key=held.__getitem__, default=self.host)

    def _place(self, homes: dict[Lineage, _Home]) -> None:
        """Largest first, each on the device that holds least."""
        held = self._held()
        for lineage, home in sorted(homes.items(), key=lambda item: -item[1].size):
            self._homes[lineage], home.device = home, self._emptiest(held, home)
            held[home.device] += home.size

    def _even_out(self) -> None:
        """Move buckets, largest first, from devices above their share, while that narrows the gap."""
        held = self._held()
        share = sum(held[device] for device in self._all) / len(self._all)
        for home in sorted(self._homes.values(), key=lambda home: -home.size):
            source, target = home.device, self._emptiest(held, home)
            surplus = held[source] - home.size / 2 > share and held[target] + home.size < held[source]
            if surplus and self.host not in (source, target):
                held[source] -= home.size
                held[target] += home.size
                home.device = target

    def on_host(self) -> "Placement":
        """For buckets that were made for one query, and are not worth a home."""
        view = copy.copy(self)
        view.is_local = True
        return view
