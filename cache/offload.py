"""Giving work to the devices, and taking it back when they cannot do it."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar
from weakref import WeakKeyDictionary

from ..kernels.devices.interface import Device, DeviceFailed
from ..kernels.graph import spread
from .placement import Placement

Proof = Callable[[Device], None]

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_proven: WeakKeyDictionary[Device, set[Proof]] = WeakKeyDictionary()
_proving = threading.Lock()


@contextlib.contextmanager
def falling_back(placement: Placement) -> Iterator[None]:
    """Swallows a device's failure, so that the code after it can do the work on the host."""
    try:
        yield
    except DeviceFailed as failure:
        placement.abandon(failure.device, failure.__cause__)
    except MemoryError:
        log.warning("The devices have no room for a query, so the host runs it")


def is_proven(placement: Placement, proof: Proof) -> bool:
    return all(proof in _proven.get(device, ()) for device in (placement.host, *placement.devices))


def prove(placement: Placement, proof: Proof) -> list[Device]:
    """The devices that have passed a test of some kernels. Each takes it once, and one that fails is abandoned."""
    for device in (placement.host, *placement.devices):
        if proof not in _proven.get(device, ()):
            with _proving, falling_back(placement):
                proof(device)
                _proven.setdefault(device, set()).add(proof)
    return [device for device in placement.devices if proof in _proven.get(device, ())]


def devices_for(placement: Placement, proof: Proof, edges: int) -> list[Device]:
    """For work on so many edges."""
    return (edges >= spread.LARGE_FRONTIER * placement.overhead and prove(placement, proof)) or [placement.host]


def attempt(placement: Placement, devices: list[Device], work: Callable[[list[Device]], _Result]) -> _Result:
    """If the devices fail, the host stands in for each."""
    if devices != [placement.host]:
        with falling_back(placement):
            return work(devices)
    return work([placement.host] * len(devices))
