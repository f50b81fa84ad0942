"""Scans and counts that span devices. Each blocks until every device is done.

They raise Stopped soon after ``stop`` is set, and Forward if a device fails. If one only runs out of memory, the host
does its share.
"""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..kernels.buckets import Bucket, BucketList
from ..kernels.cpu.device import bytes_read
from ..kernels.devices.interface import Accelerator, Device, DeviceFailed, Marks, Search
from ..kernels.jit import Int64s, UInt32s
from ..kernels.rowsets import NO_ROWS, RowSet
from .forward import Forward, Reason
from .placement import Placement

SMALL_JOB_BYTES = 1 << 20  # The host reads less than this itself, times the devices' overhead.
_STOP_CHECK_SECONDS = 0.01

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


class Stopped(Exception):
    """No one wants the result any more."""


class Hits(NamedTuple):
    listed: UInt32s
    marked: Sequence[Marks] = ()  # Those that have stayed on GPUs.

    @property
    def size(self) -> int:
        return len(self.listed) + sum(marks.hits for marks in self.marked)


def scan(
    placement: Placement,
    buckets: Sequence[Bucket],
    search: Search,
    limit: int,
    stop: threading.Event | None = None,
    table_size: int = 0,
) -> Hits:
    """The rows of matching values, as ``Device.scan`` gives them. Given a ``table_size``, many may stay on GPUs."""

    def start(device: Device, share: BucketList) -> Sequence[Future[Any]]:
        if table_size and isinstance(device, Accelerator):
            return [device.select(share, search, limit, table_size)]
        return device.scan(share, search, limit)

    listed = BucketList.of(buckets)
    work = bytes_read(listed, search) if placement.brief_cpu else listed.size
    parts = [part for _, part in _run(placement, _shares(placement, listed, work), start, stop)]
    rows = np.concatenate([NO_ROWS, *(part for part in parts if isinstance(part, np.ndarray))])
    return Hits(rows, [part for part in parts if not isinstance(part, np.ndarray)])


def tally(
    placement: Placement,
    buckets: Sequence[Bucket],
    members: RowSet,
    table_size: int,
    limit: int,
    stop: threading.Event | None = None,
) -> Int64s:
    """The counts that ``Device.tally`` gives."""
    listed, numbers = BucketList.of(buckets), {bucket: number for number, bucket in enumerate(buckets)}
    shares = _shares(placement, listed, listed.size)
    parts = _run(placement, shares, lambda device, share: device.tally(share, members, table_size, limit), stop)
    for share, counts in parts:
        counts[:, 0] = np.take([numbers[bucket] for bucket in share], counts[:, 0])
    return np.concatenate([np.zeros((0, 3), np.int64), *(counts for _, counts in parts)])


def _shares(placement: Placement, buckets: BucketList, work: int) -> Mapping[Device, BucketList]:
    if placement.is_local:
        return {placement.host: buckets}
    shares = placement.lists(buckets)
    if all(device.capacity is None for device in shares) or work >= SMALL_JOB_BYTES * placement.overhead:
        return shares
    return {placement.host: buckets}


def _run(
    placement: Placement,
    shares: Mapping[Device, BucketList],
    start: Callable[[Device, BucketList], Sequence[Future[_Result]]],
    stop: threading.Event | None,
) -> list[tuple[BucketList, _Result]]:
    """Each part's result, with the share of the buckets that its device was given."""
    started: dict[Device, Sequence[Future[_Result]]] = {}
    results, starved = list[tuple[BucketList, _Result]](), list[Device]()
    try:
        for device, share in shares.items():
            started[device] = start(device, share)
        for device, parts in started.items():
            try:
                results += [(shares[device], _result_of(part, stop)) for part in parts]
            except MemoryError:
                if device.capacity is None:
                    raise
                log.warning("Device %s has no room for a query, so the host does its share", device.name)
                starved.append(device)
    except (Stopped, MemoryError):
        for part in (part for parts in started.values() for part in parts):
            part.cancel()
        raise
    except DeviceFailed as failure:  # The one that holds the members of a count.
        placement.abandon(failure.device, failure.__cause__)
        raise Forward(Reason.FAULT, f"device {failure.device.name} failed") from failure
    except Exception as error:
        placement.abandon(device, error)
        raise Forward(Reason.FAULT, f"device {device.name} failed") from error
    return results + [part for one in starved for part in _run(placement, {placement.host: shares[one]}, start, stop)]


def _result_of(part: Future[_Result], stop: threading.Event | None) -> _Result:
    while not (part.done() or wait([part], _STOP_CHECK_SECONDS).done):
        if stop and stop.is_set():
            raise Stopped
    return part.result()
