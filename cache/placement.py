"""Which device holds each bucket, and scans that span devices."""

import copy
import logging
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.buckets import Bucket, Lineage
from ..kernels.cpu.device import CpuDevice
from ..kernels.devices.interface import Device, Search
from ..kernels.devices.select import host_device
from ..kernels.jit import Flags, Int64s, UInt32s
from ..kernels.ranks.matrix import RankBlock
from ..kernels.remote.device import RemoteDevice
from .forward import Forward, Reason

SMALL_JOB_BYTES = 1 << 20  # A CPU scans this much in about the time of a GPU launch and its copies.
_STOP_CHECK_SECONDS = 0.01

log = logging.getLogger(__name__)
_Placed = TypeVar("_Placed", Bucket, RankBlock)
_Result = TypeVar("_Result")


class Stopped(Exception):
    """No one wants the scan's result any more."""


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

    def __init__(self, devices: Sequence[Device]) -> None:
        self._all = list(devices)
        self._pins = frozenset[str]()
        self._is_local = False
        self.host = host_device()
        self._homes: WeakKeyDictionary[Lineage, _Home] = WeakKeyDictionary()
        self._lock = threading.Lock()

    @property
    def devices(self) -> list[Device]:
        return self._among(self._pins)

    @property
    def sole_cpu(self) -> CpuDevice | None:
        """If that is the only device."""
        devices = self.devices
        return devices[0] if len(devices) == 1 and isinstance(devices[0], CpuDevice) else None

    def pinned(self, names: Iterable[str]) -> Self:
        """The same placement, for a cache that uses only these devices, or with no names any."""
        view = copy.copy(self)
        view._pins = frozenset(names)
        return view

    def close(self) -> None:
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
        for device, share in self.shares(grown).items():
            device.load(share)

    def usage(self, buckets: Iterable[Bucket]) -> list[Usage]:
        """How many of ``buckets`` each device holds."""
        shares = {**{device: [] for device in self.devices}, **self.shares(buckets)}
        return [Usage(device.name, len(share), sum(b.nbytes for b in share)) for device, share in shares.items()]

    def shares(self, buckets: Iterable[_Placed]) -> dict[Device, list[_Placed]]:
        """Group ``buckets`` by device, first finding a home for those that have none."""
        filled = [bucket for bucket in buckets if bucket.count]
        shares: dict[Device, list[_Placed]] = {}
        with self._lock:
            if homeless := [bucket for bucket in filled if bucket.lineage not in self._homes]:
                self._place({bucket.lineage: _Home(self.host, bucket.nbytes, self._pins) for bucket in homeless})
            for bucket in filled:
                shares.setdefault(self._homes[bucket.lineage].device, []).append(bucket)
        return shares

    def change_to(self, devices: Sequence[Device]) -> int:
        """Use these devices from now on. One with a name in use keeps its buckets. Returns how many moved."""
        with self._lock:
            homes = dict(self._homes)
            before = {lineage: home.device for lineage, home in homes.items()}
            added = {device.name for device in devices} - {device.name for device in self._all}
            gone = [device for device in self._all if isinstance(device, RemoteDevice) and device not in devices]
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
        for device in gone:  # An actor holds its node's memory until it is ended.
            device.close()
        return len(moved)

    def abandon(self, device: Device, error: BaseException | None) -> None:
        if device in self._all or device is self.host:
            log.error("Device %s failed: %r", device.name, error)
        if device in self._all:
            self.change_to([other for other in self._all if other is not device])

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

    def scan(
        self, buckets: Sequence[Bucket], search: Search, limit: int, stop: threading.Event | None = None
    ) -> UInt32s:
        """The rows of matching values, as ``Device.scan`` gives them. Blocks until every device is done.

        Raises Stopped soon after ``stop`` is set.
        """
        parts = self._run(buckets, lambda device, share: device.scan(share, search, limit), stop)
        return np.concatenate([np.zeros(0, np.uint32), *(rows for _, rows in parts)])

    def tally(
        self, buckets: Sequence[Bucket], members: Flags, limit: int, stop: threading.Event | None = None
    ) -> Int64s:
        """The counts that ``Device.tally`` gives. It blocks and stops as ``scan`` does."""
        numbers = {bucket: number for number, bucket in enumerate(buckets)}
        parts = self._run(buckets, lambda device, share: device.tally(share, members, limit), stop)
        for share, counts in parts:
            counts[:, 0] = np.take([numbers[bucket] for bucket in share], counts[:, 0])
        return np.concatenate([np.zeros((0, 3), np.int64), *(counts for _, counts in parts)])

    def on_host(self) -> "Placement":
        """For buckets that were made for one query, and are not worth a home."""
        view = copy.copy(self)
        view._is_local = True
        return view

    def _run(
        self,
        buckets: Sequence[Bucket],
        start: Callable[[Device, list[Bucket]], list[Future[_Result]]],
        stop: threading.Event | None,
    ) -> list[tuple[list[Bucket], _Result]]:
        """Each part's result, with the share of the buckets that its device was given."""
        started: list[tuple[Device, Future[_Result]]] = []
        shares, results = {self.host: list(buckets)} if self._is_local else self.shares(buckets), []
        if sum(bucket.size for bucket in buckets) < SMALL_JOB_BYTES:
            for remote in [device for device in shares if device.capacity is not None]:
                shares.setdefault(self.host, []).extend(shares.pop(remote))
        try:
            for device, share in shares.items():
                started += [(device, part) for part in start(device, share)]
            for device, part in started:
                while not (part.done() or wait([part], _STOP_CHECK_SECONDS).done):
                    if stop and stop.is_set():
                        raise Stopped
                results.append((shares[device], part.result()))
        except Stopped:
            for _, part in started:
                part.cancel()
            raise
        except Exception as error:
            self.abandon(device, error)
            raise Forward(Reason.FAULT, f"device {device.name} failed") from error
        return results
