"""Which row holds each key. A key keeps its number while documents come and go, so that changes no device."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ...kernels.jit import Int64s, UInt32s, kernel, signed
from ...kernels.keys.packed import Keys
from ...kernels.keys.table import ABSENT, Table
from ...kernels.memory import allocate, charged, reaching, resized
from ..saved import Tree

COUNT, ROWS = range(2)  # For each key: how many rows hold it, and their exclusive or, which for one is the row.
_NONE, _ONE, _SEVERAL = range(3)
_GARBAGE = 1 / 4
_LEAST_GARBAGE = 1024


class Holders:
    """For one writer. ``publish`` must not overlap a reader."""

    def __init__(self) -> None:
        self.table = self.coming = Table.empty()  # As published, and with all that has been added.
        self._numbers = allocate(0, np.uint32)  # By row.
        self._holders = allocate(2, np.uint32)
        self._added: list[UInt32s] = []
        self._tallies = np.zeros(3, np.int64)  # Keys by their holders. The first is not kept.

    @classmethod
    def restored(cls, saved: Tree) -> Self:
        holders = cls()
        keys = Keys(saved["data"].read(), saved["offsets"].read())
        holders.table = holders.coming = Table(keys, saved["slots"].read(), int(saved["used"]), int(saved["seed"]))
        holders._numbers, holders._holders = saved["numbers"].read(), saved["holders"].read()
        holders._tallies = saved["tallies"].read()
        return holders

    def saved(self) -> Tree:
        """When all has been published. It copies the arrays that later writes would spoil."""
        (data, offsets), slots, used, seed = self.table
        table = {"data": data, "offsets": offsets, "slots": slots.copy(), "used": used, "seed": seed}
        return table | {
            "numbers": self._numbers.copy(),
            "holders": self._holders.copy(),
            "tallies": self._tallies.copy(),
        }

    @property
    def nbytes(self) -> int:
        return self.coming.nbytes + self._numbers.nbytes + self._holders.nbytes

    @property
    def keys(self) -> int:
        return int(self._tallies[_ONE] + self._tallies[_SEVERAL])

    @property
    def duplicates(self) -> int:
        return int(self._tallies[_SEVERAL])

    @property
    def skipped(self) -> int:
        return int(self._holders[2 * ABSENT + COUNT])

    def of(self, numbers: UInt32s) -> UInt32s:
        """COUNT and ROWS for each."""
        found = self._holders.reshape(-1, 2).take(numbers, axis=0)
        found[numbers == ABSENT] = 0
        return found

    def a_duplicate(self) -> bytes | None:
        numbers = np.flatnonzero(self._holders[2 + COUNT :: 2] > 1) + 1
        return self.table.keys.key(int(numbers[0])) if len(numbers) else None

    def add(self, keys: Keys, rows: UInt32s, spare: float) -> None:
        self._numbers = reaching(self._numbers, rows)
        self.coming, self._numbers[rows] = self.coming.with_keys(keys, spare)
        self._added.append(rows)
        self._fit()

    def trim(self, spare: float) -> None:
        self.coming = self.coming.trimmed(spare)
        self._fit()

    def publish(self, killed: Sequence[UInt32s]) -> None:
        for change, parts in ((1, self._added), (-1, killed)):
            for rows in parts:
                _count(rows, change, self._numbers, self._holders, self._tallies)
        self.table, self._added = self.coming, []

    def renumber(self, kept: UInt32s, living: UInt32s) -> None:
        self._numbers = charged(self._numbers[kept])
        self._holders[:] = self._tallies[:] = 0
        _count(living, 1, self._numbers, self._holders, self._tallies)

    def needs_compaction(self) -> bool:
        return self.table.used - self.keys > max(_GARBAGE * self.table.used, _LEAST_GARBAGE)

    def compacted(self, spare: float) -> "Holders":
        """Without the keys that no row holds, and so with other numbers. All must have been published."""
        holders, fresh = self._holders.reshape(-1, 2), Holders()
        kept = np.union1d([ABSENT], np.flatnonzero(holders[:, COUNT])).astype(np.uint32)
        renumbered = np.zeros(self.table.used, np.uint32)
        fresh.coming, renumbered[kept] = fresh.table.with_keys(self.table.keys.taken(kept), spare)
        fresh.table, fresh._tallies = fresh.coming, self._tallies
        fresh._numbers, fresh._holders = charged(renumbered[self._numbers]), charged(holders[kept].ravel())
        return fresh

    def _fit(self) -> None:
        if (size := 2 * len(self.coming.keys.offsets)) != len(self._holders):
            self._holders = resized(self._holders, min(size, len(self._holders)), size)


@kernel
def _count(rows: UInt32s, change: int, numbers: UInt32s, holders: UInt32s, tallies: Int64s) -> None:
    for row in rows:
        at = 2 * signed(numbers[row])
        before = signed(holders[at + COUNT])
        holders[at + COUNT] = before + change
        holders[at + ROWS] ^= row
        if numbers[row] != ABSENT:
            tallies[min(before, _SEVERAL)] -= 1
            tallies[min(before + change, _SEVERAL)] += 1
