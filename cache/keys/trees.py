"""Keys spread by hash over the devices that have their own memory, and lookups that span them.

Each device has a tree of the keys that were known at the *cut*. The host's table answers for later ones, for small
batches, and while there is no tree. CPU devices use that table too, since it is faster there.
"""

import contextlib
import logging
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from ...kernels.devices import proofs
from ...kernels.devices.interface import Device
from ...kernels.devices.team import Team
from ...kernels.jit import UInt32s
from ...kernels.keys import tree
from ...kernels.keys.packed import Keys, homes_of
from ...kernels.keys.table import ABSENT, Table
from ...kernels.keys.tree import Tree
from ..offload import falling_back, prove
from ..placement import Placement

LARGE_BATCH = 4096  # A CPU finds this many keys in about the time that it runs a DFA over a mebibyte.
_STALE = 1 / 8  # The trees are cut again when there are so many more keys.

log = logging.getLogger(__name__)


class Part(NamedTuple):
    device: Device
    home: int
    tree: Tree


class _Cut(NamedTuple):
    seed: int = -1  # The table's. It changes when the numbers do.
    used: int = 0
    devices: tuple[Device, ...] = ()
    parts: tuple[Part, ...] = ()  # A device with no room has none.


class Trees:
    def __init__(self, placement: Placement, background: Executor) -> None:
        self.cutting: Future[None] | None = None
        self._placement, self._background = placement, background
        self._cut = _Cut()

    @property
    def parts(self) -> tuple[Part, ...]:
        return self._cut.parts

    def numbers(self, table: Table, keys: Keys) -> UInt32s:
        """One thread at a time."""
        if keys.size < LARGE_BATCH * self._placement.overhead:
            return table.numbers(keys, self._placement.host.workspace())
        cut, devices = self._cut, self._devices()
        is_valid = (cut.seed, cut.devices) == (table.seed, devices) and cut.used <= table.used
        is_idle = not self.cutting or self.cutting.done()
        if (devices or cut.parts) and is_idle and (not is_valid or table.used > cut.used * (1 + _STALE)):
            with contextlib.suppress(RuntimeError):  # The proxy is stopping.
                self.cutting = self._background.submit(self.cut, table)
        if is_valid and cut.parts:
            with falling_back(self._placement):
                return self._on_devices(cut, table, keys)
        return self._on_cpus(table, keys)

    def cut(self, table: Table) -> None:
        self._cut, parts = _Cut(), []  # The old trees give back their room first.
        proven = prove(self._placement, proofs.finding) if self._devices() else []
        devices, known = self._devices(), table.known
        try:
            homes = homes_of(known, len(devices), table.seed)[1:] if devices else np.zeros(0, np.uint32)
            for home, device in enumerate(devices):
                chosen, room = np.flatnonzero(homes == home) + 1, self._placement.room().get(device, 0)
                key_bytes = int((known.offsets[chosen + 1] - known.offsets[chosen] + tree.OFFSET_BYTES).sum())
                if device in proven and 0 < tree.BYTES_PER_KEY * len(chosen) <= room:
                    compares = key_bytes < min(room - tree.BYTES_PER_KEY * len(chosen), tree.MOST_KEY_BYTES)
                    parts.append(Part(device, home, made := Tree.of(known, chosen.astype(np.uint32), compares)))
                    self._placement.reserve(device, made.lineage, made.nbytes)
        except MemoryError:
            log.info("There is no memory to spare for the trees of a key-value cache, so the host looks up its keys")
        self._cut = _Cut(table.seed, table.used, devices, tuple(parts))

    def _devices(self) -> tuple[Device, ...]:
        return tuple(device for device in self._placement.devices if device.capacity is not None)

    def _on_devices(self, cut: _Cut, table: Table, keys: Keys) -> UInt32s:
        homes, found = homes_of(keys, len(cut.devices), table.seed), np.zeros(keys.size, np.uint32)

        def descend(part: Part) -> None:
            if len(chosen := np.flatnonzero(homes == part.home).astype(np.uint32)):
                share = keys.taken(chosen)
                guesses = part.tree.guesses(share, part.device.workspace())
                found[chosen] = guesses if part.tree.compares else table.confirmed(share, guesses)

        with Team([part.device for part in cut.parts]) as team:
            team.each(descend, cut.parts)
        if table.used > cut.used or len(cut.parts) < len(cut.devices):
            rest = np.flatnonzero(found == ABSENT).astype(np.uint32)
            found[rest] = table.numbers(keys.taken(rest), self._placement.host.workspace())
        return found

    def _on_cpus(self, table: Table, keys: Keys) -> UInt32s:
        """Each takes a stretch of the batch."""
        cpus = [device for device in self._placement.devices if device.capacity is None] or [self._placement.host]
        ends = np.linspace(0, keys.size, len(cpus) + 1, dtype=np.int64)

        def probe(device: Device, first: int, last: int) -> UInt32s:
            return table.numbers(Keys(keys.data, keys.offsets[first : last + 1]), device.workspace())

        with Team(cpus) as team:
            return np.concatenate(team.each(probe, cpus, ends, ends[1:]))
