"""A collection's keys and values, built on a document store's rows and sharing its columns."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from ...kernels.jit import UInt32s
from ...kernels.keys.packed import Keys
from ..documents.forms import IS_KEPT, KIND_MASK
from ..documents.parts import Batch
from ..documents.paths import END, KIND, START, Path, locate_elements, locate_one_each
from ..documents.scalars import SCALAR
from ..documents.snapshot import Snapshot
from ..documents.store import DocumentStore
from ..placement import Placement
from ..rawbson.elements import Element
from ..rawbson.kinds import MalformedBson
from ..saved import Tree
from .holders import COUNT, ROWS, Holders
from .projection import Projection, project
from .records import HOLE_BYTES, Records
from .spelling import keys_at, value_of
from .trees import Trees

MAX_KEYS = 250_000  # In one request.
MAX_REPLY_BYTES = (16 << 20) - 1024
_QUICK_REPLY_BYTES = 128 * 1024
_ELEMENT_BYTES = 8  # A type, and a name of up to six digits.


class Refused(Exception):
    """What is wrong with one request."""


class TooManyKeys(Refused):
    pass


class NotAKey(Refused):
    def __init__(self, position: int, value: Element) -> None:
        self.position, self.value = position, value


class Duplicate(Refused):
    def __init__(self, key: Element) -> None:
        self.key = key


class ReplyTooLarge(Refused):
    def __init__(self, size: int, fitting: int) -> None:
        self.size, self.fitting = size, fitting


class Retired(Refused):
    """The cache has been dropped or built again."""


Answer = bytes | Refused | MalformedBson


class KeyValues:
    """A follower of a document store. Look up keys from any thread."""

    saves_state = True

    def __init__(
        self, key: str, values: Sequence[str], store: DocumentStore, placement: Placement, background: Executor
    ) -> None:
        """With no ``values``, it keeps whole documents."""
        self.holders, self.trees = Holders(), Trees(placement, background)
        within = tuple(f"{field}.".encode() for field in values) or b""
        self._paths = {name: path for name, path in store.paths.items() if (name + b".").startswith(within)}
        self.reads, self._definition = list(self._paths), {"key": key, "values": list(values)}
        self._key, self._projection = Path.parse(key), Projection.of(values) if values else None
        self.records = Records()
        self._snapshot, self._lock = store.snapshot, store.publishing
        self._is_retired = False

    @property
    def nbytes(self) -> int:
        return self.holders.nbytes + self.records.nbytes + sum(part.tree.nbytes for part in self.trees.parts)

    def look_up(self, requests: Sequence[bytes], quickly: bool = False) -> list[Answer] | None:
        """For each BSON array of keys, one of values. All are found in one batch, and as of one moment.

        To do so ``quickly`` it gives up, with None, rather than wait for the writer or copy much.
        """
        asked = [_keys_in(request) for request in requests]
        batch = Keys.joined([keys for keys in asked if isinstance(keys, Keys)] or [Keys.of([])])
        if not self._lock.acquire(blocking=not quickly):
            return None
        try:
            if self._is_retired:
                return [Retired() for _ in requests]
            holders = self.holders.of(self.trees.numbers(self.holders.table, batch))
            answers: list[Answer] = []
            for keys in asked:
                if isinstance(keys, Keys):
                    most_bytes = _QUICK_REPLY_BYTES // len(requests) if quickly else MAX_REPLY_BYTES
                    answers.append(self._values(keys, holders[: keys.size], most_bytes))
                    holders = holders[keys.size :]
                else:
                    answers.append(keys)
        finally:
            self._lock.release()
        return None if quickly and any(isinstance(answer, ReplyTooLarge) for answer in answers) else answers

    def a_duplicate(self) -> Element | None:
        with self._lock:
            key = self.holders.a_duplicate()
        return value_of(key) if key else None

    def _values(self, keys: Keys, holders: UInt32s, most_bytes: int) -> Answer:
        if self.holders.duplicates and (holders[:, COUNT] > 1).any():
            return Duplicate(value_of(keys.key(int(holders[:, COUNT].argmax()))))
        is_found = holders[:, COUNT] > 0
        rows = holders[:, ROWS][is_found]
        sizes = self.records.sizes(rows)
        size = int(sizes.sum()) + _ELEMENT_BYTES * keys.size + 5
        if size > most_bytes:
            lengths = np.full(keys.size, _ELEMENT_BYTES)
            lengths[is_found] += sizes
            return ReplyTooLarge(size, int(np.searchsorted(lengths.cumsum(), most_bytes - 5, "right")))
        cells = np.empty((len(self.reads), len(rows), 3), np.int64)
        for index, name in enumerate(self.reads):
            self._snapshot.columns[name].cells(rows, cells[index])
        return self.records.array(is_found, rows, cells, size)

    # For the store's writer.

    def add(self, batch: Batch) -> None:
        data, documents = batch.data, batch.documents
        self.holders.add(keys_at(data, locate_one_each(data, documents, self._key)), batch.rows, batch.spare)
        if self._projection:
            data, documents = project(data, documents, self._projection)
            data.flags.writeable = False  # As a batch is, so that no kernel is compiled twice.
        holes = np.empty((len(self.reads), *documents.shape), np.int64)
        for index, name in enumerate(self.reads):
            holes[index] = located = locate_one_each(data, documents, self._paths[name])
            is_kept = (batch.forms[name] & KIND_MASK == located[:, KIND]) & IS_KEPT[located[:, KIND]]
            holes[index, ~is_kept | (located[:, END] - located[:, START] <= HOLE_BYTES)] = 0
        self.records.add(data, documents, batch.rows, holes)

    def remove(self, ids: Sequence[bytes]) -> None:
        """It learns of the rows that were killed."""

    def finish_loading(self, spare: float) -> None:
        self.holders.trim(spare)
        self.trees.cut(self.holders.coming)

    def publish(self, snapshot: Snapshot, killed: Sequence[UInt32s]) -> None:
        self._snapshot = snapshot
        self.holders.publish(killed)
        for rows in killed:
            self.records.drop(rows)

    def recycle(self, snapshot: Snapshot, kept: UInt32s | None) -> None:
        if kept is not None:
            self.holders.renumber(kept, snapshot.living.rows)
            self.records.renumber(kept)

    def retire(self) -> None:
        self._is_retired = True

    def saved(self) -> Tree:
        arrays = {"holders": self.holders.saved(), "records": self.records.saved()}
        return {"definition": self._definition, "reads": self.reads, **arrays}

    def restore(self, saved: Sequence[Tree], snapshot: Snapshot) -> bool:
        if own := next((one for one in saved if one["definition"] == self._definition), None):
            self.holders, self.records = Holders.restored(own["holders"]), Records.restored(own["records"])
            self.reads = own["reads"]
            self.trees.cut(self.holders.table)
        return own is not None

    def needs_compaction(self) -> bool:
        return self.records.needs_compaction() or self.holders.needs_compaction()

    def compact(self, spare: float) -> bool:
        if self.records.needs_compaction():
            with self._lock:
                self.records.compact()
        elif self.holders.needs_compaction():
            compacted = self.holders.compacted(spare)
            with self._lock:
                self.holders = compacted
        else:
            return False
        return True


def _keys_in(request: bytes) -> Keys | Refused | MalformedBson:
    data = np.frombuffer(request, np.uint8)
    try:
        located = locate_elements(data)
    except MalformedBson as error:
        return error
    if len(located) > MAX_KEYS:
        return TooManyKeys()
    is_key = SCALAR[located[:, KIND]]
    if not is_key.all():
        position, kind, start, end = located[is_key.argmin()].tolist()
        return NotAKey(position, Element(kind, b"", request[start:end]))
    return keys_at(data, located)
