"""Which device holds each bucket, and scans that span devices."""

import logging
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, wait
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.buckets import Bucket, Lineage
from ..kernels.devices.interface import Device, Search
from ..kernels.jit import UInt32s
from .forward import Forward, Reason

_STOP_CHECK_SECONDS = 0.01

log = logging.getLogger(__name__)


class Stopped(Exception):
    """No one wants the scan's result any more."""


class Usage(NamedTuple):
    name: str
    buckets: int
    bytes: int


class Placement:
    """Shared by all caches, and safe from any thread. A bucket stays where it is first put."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices = list(devices)
        self._homes: WeakKeyDictionary[Lineage, Device] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def load(self, buckets: Iterable[Bucket]) -> None:
        for device, share in self.shares(buckets).items():
            device.load(share)

    def usage(self, buckets: Iterable[Bucket]) -> list[Usage]:
        """How many of ``buckets`` each device holds."""
        shares = {**{device: [] for device in self.devices}, **self.shares(buckets)}
        return [Usage(device.name, len(share), sum(b.nbytes for b in share)) for device, share in shares.items()]

    def shares(self, buckets: Iterable[Bucket]) -> dict[Device, list[Bucket]]:
        """Group ``buckets`` by device, first finding a home for those that have none."""
        filled = [bucket for bucket in buckets if bucket.count]
        shares: dict[Device, list[Bucket]] = {}
        with self._lock:
            if homeless := [bucket.lineage for bucket in filled if bucket.lineage not in self._homes]:
                self._place(homeless)
            for bucket in filled:
                shares.setdefault(self._homes[bucket.lineage], []).append(bucket)
        return shares

    def _place(self, lineages: list[Lineage]) -> None:
        """Largest first, each on the device that holds least."""
        held = dict.fromkeys(self.devices, 0)
        for lineage, device in self._homes.items():
            held[device] += lineage.size
        for lineage in sorted(lineages, key=lambda lineage: -lineage.size):
            device = self._homes[lineage] = min(held, key=held.__getitem__)
            held[device] += lineage.size

    def scan(
        self, buckets: Iterable[Bucket], search: Search, limit: int, stop: threading.Event | None = None
    ) -> UInt32s:
        """The rows of matching values, as ``Device.scan`` gives them. Blocks until every device is done.

        Raises Stopped soon after ``stop`` is set.
        """
        started: list[tuple[Device, Future[UInt32s]]] = []
        parts = [np.zeros(0, np.uint32)]
        shares = self.shares(buckets)
        try:
            for device, share in shares.items():
                started += [(device, part) for part in device.scan(share, search, limit)]
            for device, part in started:  # noqa: B007  The handler names the device.
                while not wait([part], _STOP_CHECK_SECONDS).done:
                    if stop and stop.is_set():
                        raise Stopped
                parts.append(part.result())
        except Stopped:
            for _, part in started:
                part.cancel()
            raise
        except Exception as error:
            log.error("Device %s failed: %r", device.name, error)
            self._retire(device)
            raise Forward(Reason.FAULT, f"device {device.name} failed") from error
        return np.concatenate(parts)

    def _retire(self, failed: Device) -> None:
        """Leave a device's buckets for the others to take from the host's copy. The last device is kept."""
        with self._lock:
            if failed in self.devices and len(self.devices) > 1:
                self.devices = [device for device in self.devices if device is not failed]
                for lineage in [lineage for lineage, home in self._homes.items() if home is failed]:
                    del self._homes[lineage]
