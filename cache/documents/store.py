"""One collection's rows, and the columns and followers that are built on them."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...kernels.buckets import Bucket
from ...kernels.jit import Bytes, Int64s, UInt32s
from ...kernels.memory import OverBudget, has_plenty, is_scarce, same_budget
from ..placement import Placement
from ..rawbson.typed import TypedValues
from ..saved import Tree, Write
from .column import ColumnWriter
from .forms import UNKNOWN, outlines
from .partition import BUCKET_THREADS, BucketLimits
from .parts import Batch, Filling, Follower, Part, Parts
from .paths import (
    DOCUMENT_INDEX,
    KIND,
    REPEATED,
    Path,
    locate_elements,
    locate_ids,
    locate_values,
    projects_whole_fields,
    record_ids,
)
from .rows import RowTable
from .sample import Samples
from .snapshot import Snapshot

# Spare room, as a fraction of an array. Growing by a sixteenth copies each byte 16 times in all, which
# steady writes can afford and a load cannot.
_LOADING_SPARE = 0.5
_SPARE = 1 / 16
_ROW_BYTES = 20
_GARBAGE = 1 / 8  # Compaction starts when about this much of the store is dead.
_LEAST_GARBAGE_BYTES = 1 << 20
_RESAMPLE = 1 / 2  # New samples are drawn when this share of the documents has been written.

NewFollowers = Mapping[Part, Callable[["DocumentStore"], Follower]]


class DocumentStore:
    """For one writer at a time, on any thread. No change shows in ``snapshot`` until ``publish``.

    A part that runs out of memory is *lost*, and the others go on. Only if it was the last, or the rows themselves do
    not fit, is OverBudget raised. After that or MalformedBson, the store must be dropped.

    Long work is a generator of steps, and writes may come between them. Only one such work may be under way.
    """

    def __init__(
        self,
        fields: Sequence[str],
        placement: Placement,
        limits: BucketLimits,
        ngrams: bool = False,
        has_record_ids: bool = False,
    ) -> None:
        """If it ``has_record_ids``, each document that is put in ends with one."""
        self.held = Parts(
            {field.encode(): ColumnWriter(Path.parse(field), limits, len(fields) > 1) for field in fields}
        )
        self.coming: Filling | None = None
        self.lost: set[Part] = set()
        self.publishing = threading.Lock()  # While a reader holds it, the snapshot's columns have all their cells.
        self.may_have_missed_deletions = False  # If an _id was not given as mongod spells it.
        self.ngrams, self.has_record_ids, self.placement = ngrams, has_record_ids, placement
        self._rows = RowTable()
        self._limits = limits
        self._spare = _LOADING_SPARE
        self._unpublished = False
        self._compacted_size = 0  # Of the values, when none were dead.
        self._samples = Samples.of({}, self._rows.publish())
        self._unsampled = 0  # Documents written since.
        self.snapshot = self._snapshot()

    @property
    def followers(self) -> dict[Part, Follower]:
        """Add them before any document, or else with ``begin_filling``."""
        return self.held.followers

    @property
    def groups(self) -> list[Parts]:
        return [self.held, self.coming] if self.coming else [self.held]

    @property
    def paths(self) -> dict[bytes, Path]:
        """Of its columns, with those that are coming."""
        return {name: column.path for group in self.groups for name, column in group.columns.items()}

    @property
    def documents(self) -> int:
        return self.snapshot.documents

    @property
    def nbytes(self) -> int:
        return self.snapshot.nbytes + sum(follower.nbytes for follower in self.followers.values())

    # Documents.

    def reserve(self, documents: int) -> None:
        """Before a load of about so many, if there is plenty of room. It spares the rows' hash table from growing."""
        if has_plenty(documents * _ROW_BYTES):
            self._rows.reserve(int(documents * (1 + _SPARE)))

    def put(self, batch: bytes) -> int:
        """Add or replace the documents in a BSON array, and return their number."""
        self._unpublished = True
        if is_scarce():
            self._spare = _SPARE
        data = np.frombuffer(batch, np.uint8)
        documents = locate_elements(data)
        ids = locate_ids(data, documents)
        rows = self._rows.add(data, ids, record_ids(data, documents), self._spare)
        self._hand_out(self.groups, data, documents, ids, rows, self._spare)
        self._unsampled += len(documents)
        return len(documents)

    def replace(self, ids: Sequence[bytes], batches: Iterable[bytes]) -> None:
        """Put in what was read back for ``ids``. Those that the batches lack are deleted."""
        self._unpublished = True
        live = self._rows.live
        self.may_have_missed_deletions |= self._rows.remove(ids)
        self._unsampled += live - self._rows.live
        for group in self.groups:
            for follower in group.followers.values():
                follower.remove(ids)
        for batch in batches:
            self.put(batch)

    def finish_loading(self) -> None:
        """Give back the room that made loading fast, a bucket at a time."""
        self._spare = _SPARE
        self._rows.trim(_SPARE)
        for _ in self._finishing(self.held, BUCKET_THREADS):
            pass
        self._compacted_size = self._size()

    def publish(self, is_recycled: bool = False, kept: UInt32s | None = None) -> None:
        """The arguments are for compaction."""
        for name, column in self.held.columns.items() if self.ngrams else ():
            with self._or_lose(self.held, name):
                column.parts[0] = column.parts[0].with_signatures()
        before, killed = set(self.snapshot.buckets()), self._rows.killed
        self.placement.load(bucket for bucket in self.held.buckets() if bucket not in before)
        with self.publishing:
            self.snapshot = self._snapshot()
            for follower in self.followers.values():
                if is_recycled:
                    follower.recycle(self.snapshot, kept)
                follower.publish(self.snapshot, killed)
            if coming := self.coming:
                for follower in coming.followers.values():
                    follower.publish(self.snapshot, [rows[~coming.waits_for(rows)] for rows in killed])
        self._unpublished = False

    def _hand_out(
        self, groups: Sequence[Parts], data: Bytes, documents: Int64s, ids: Int64s, rows: UInt32s, spare: float
    ) -> dict[bytes, Int64s]:
        """Give documents to the parts in these groups. Returns their forms in every column."""
        paths = self.paths
        located = {name: locate_values(data, documents, path) for name, path in paths.items()}
        # One repeated name casts doubt on all of a document's columns, since it may have hidden another field.
        repeated = np.concatenate([ids[:0], *(values[values[:, KIND] == REPEATED] for values in located.values())])
        has_whole_fields = projects_whole_fields([name.decode() for name in paths])
        outlined = dict(zip(paths, outlines(data, documents, list(paths.values()), has_whole_fields), strict=True))
        for outline in outlined.values():
            outline.forms[repeated[:, DOCUMENT_INDEX]] = UNKNOWN
        forms = {name: outline.forms for name, outline in outlined.items()}
        for name, column in self.held.columns.items() if groups[0] is not self.held else ():
            forms[name] = np.where(
                column.is_unknown(rows), forms[name] | UNKNOWN, forms[name]
            )  # It has no value there.
        for group in groups:
            for name, column in group.columns.items():
                with self._or_lose(group, name):
                    column.fit(self._rows.capacity)
                    marked = np.concatenate([located[name], repeated]) if len(repeated) else located[name]
                    column.put(data, marked, rows, outlined[name], self._rows.alive, spare)
        for group in groups:
            for key, follower in group.followers.items():
                with self._or_lose(group, key):
                    follower.add(Batch(data, documents, ids, rows, forms, spare))
        return forms

    def _finishing(self, group: Parts, threads: int) -> Iterator[bool]:
        """Signatures come only now, so that a load signs no bucket that it will split."""

        def finished(bucket: Bucket, is_text: bool) -> Bucket:
            return bucket.trimmed(_SPARE).with_signatures() if self.ngrams and is_text else bucket.trimmed(_SPARE)

        places = group.each_bucket()
        with ThreadPoolExecutor(threads, "signer", same_budget()) as pool:
            while some := list(itertools.islice(places, threads)):
                jobs = [pool.submit(finished, parts[index].buckets[at], index == 0) for _, parts, index, at in some]
                for (name, parts, index, at), job in zip(some, jobs, strict=True):
                    with self._or_lose(group, name):
                        parts[index] = parts[index].with_bucket(at, job.result())
                yield True
        for name, column in group.columns.items():
            with self._or_lose(group, name):
                column.fit(self._rows.capacity)
        for key, follower in group.followers.items():
            with self._or_lose(group, key):
                follower.finish_loading(_SPARE)

    def _snapshot(self) -> Snapshot:
        rows, columns = self._rows.publish(), {name: column.publish() for name, column in self.held.columns.items()}
        if self._unsampled > self._rows.live * _RESAMPLE or not self._samples.head.keys() >= columns.keys():
            self._samples, self._unsampled = Samples.of(columns, rows), 0
        nbytes = self._rows.nbytes + sum(column.nbytes for column in columns.values())
        rows_named = functools.partial(self._rows.rows_named, changes=self._rows.changes)
        return Snapshot(columns, rows, self._rows.live, nbytes, self.has_record_ids, self._samples, rows_named)

    # Parts.

    def keep_only(self, wanted: Collection[Part]) -> None:
        """A column stays too while a follower reads it."""
        followers = [one for group in self.groups for key, one in group.followers.items() if key in wanted]
        kept = {*wanted, *(name for follower in followers for name in follower.reads)}
        for group in self.groups:
            self._drop(group, group.names() - kept)
        self._samples = self._samples.only(self.held.columns)

    def lose(self, group: Parts, part: Part) -> None:
        """With the followers that read it. Raises OverBudget if that leaves the store with nothing."""
        readers = [(one, key) for one in self.groups for key, its in one.followers.items() if part in its.reads]
        for holder, name in [(group, part), *readers]:
            self._drop(holder, {name})
            self.lost |= {name} - self.held.names()
        if not any(one.names() for one in self.groups):
            raise OverBudget

    @contextlib.contextmanager
    def _or_lose(self, group: Parts, part: Part) -> Iterator[None]:
        try:
            yield
        except OverBudget as error:
            error.__traceback__ = None  # It holds the part's arrays.
            self.lose(group, part)

    @contextlib.contextmanager
    def _or_lose_all_coming(self) -> Iterator[None]:
        try:
            yield
        except OverBudget as error:
            error.__traceback__, coming = None, self._filling()
            coming.has_record_ids = False
            for part in coming.names():
                self.lose(coming, part)

    def _drop(self, group: Parts, parts: Collection[Part]) -> None:
        with self.publishing:
            for follower in group.drop(parts):
                follower.retire()

    def begin_filling(self, fields: Sequence[str], followers: NewFollowers) -> None:
        """Begin to add the parts that it lacks. Every document must then go to ``fill``, with all the fields.

        A follower that could share one of the new columns is built again too, if there is room.
        """
        names = [name for name in fields if name.encode() not in self.held.columns]
        is_ranked = len(names) + len(self.held.columns) > 1
        columns = {name.encode(): ColumnWriter(Path.parse(name), self._limits, is_ranked) for name in names}
        self.coming = Filling(columns, self.snapshot.rows.living(), not self.has_record_ids)
        for key, new_follower in followers.items():
            follower = new_follower(self)
            if key not in self.followers or not columns.keys().isdisjoint(follower.reads):
                self.coming.followers[key] = follower
        with self._or_lose_all_coming():
            for column in self.held.columns.values() if columns else ():
                column.make_room_for_ranks()

    def fill(self, batch: bytes) -> int:
        """Returns the number of documents. One that has been written meanwhile has a new row, which needs nothing.

        One that differs from its row is left unfilled, since no row may mix two versions.
        """
        data, coming = np.frombuffer(batch, np.uint8), self._filling()
        found = locate_elements(data)
        ids = locate_ids(data, found)
        rows = self._rows.rows_of(data, ids)
        is_waiting = coming.waits_for(rows)
        for column in self.snapshot.columns.values():
            is_waiting[is_waiting] = ~column.differs(rows[is_waiting].astype(np.uint32), data, found[is_waiting])
        coming.strays += TypedValues.located(data, ids[rows < 0]).listed()
        documents, ids, filled = found[is_waiting], ids[is_waiting], rows[is_waiting].astype(np.uint32)
        documents[:, DOCUMENT_INDEX] = ids[:, DOCUMENT_INDEX] = np.arange(len(filled))
        with self._or_lose_all_coming():
            if coming.has_record_ids:
                self._rows.set_records(filled, record_ids(data, documents))
            spare = _SPARE if is_scarce() else _LOADING_SPARE
            coming.note_filled(filled, self._hand_out([coming], data, documents, ids, filled, spare))
        return len(found)

    def unfilled(self) -> list[bytes]:
        """The ``_id``s on which the scan and the rows still disagree. They must go to ``replace``."""
        rows, strays, table = self._filling().waiting(), self._filling().strays, self.snapshot.rows
        data = np.frombuffer(TypedValues.of(strays).array(), np.uint8)
        has_no_row = self._rows.rows_of(data, locate_elements(data)) < 0
        return [*table.ids_of(rows[table.alive(rows)]).listed(), *itertools.compress(strays, has_no_row)]

    def finishing(self) -> Iterator[bool]:
        yield from self._finishing(coming := self._filling(), threads=1)
        for column in coming.columns.values():
            column.publish()  # So that the last step finds most places recorded.
            yield True

    def end_filling(self) -> None:
        """After ``finishing``. The new parts show with the next ``publish``."""
        coming = self._filling()
        with self._or_lose_all_coming():
            coming.rerank(self.held.columns)
        self._drop(self.held, coming.followers)
        self.held = Parts(self.held.columns | coming.columns, self.held.followers | coming.followers)
        self.has_record_ids |= coming.has_record_ids
        self.coming, self._compacted_size = None, self._size()

    def _filling(self) -> Filling:
        assert self.coming
        return self.coming

    def moving(self, ngrams: bool, placement: Placement) -> Iterator[bool]:
        """Make or drop the n-gram filter, and give the buckets to other devices."""
        moves, self.placement = placement.pins != self.placement.pins, placement
        self.ngrams &= ngrams
        for name, parts, index, position in self.held.each_bucket():
            bucket = parts[index].buckets[position]
            if moves or (bucket.signatures.tiles and not ngrams):
                bucket = bucket.reborn(is_signed=ngrams)
            with self._or_lose(self.held, name):
                bucket = bucket.with_signatures() if ngrams and index == 0 else bucket
                parts[index] = parts[index].with_bucket(position, bucket)
            self.publish()
            yield True
        self.ngrams = ngrams

    # Compaction.

    def needs_compaction(self) -> bool:
        """Dead rows are counted. Dead bytes are not, so growth while there are dead rows stands in for them."""
        rows, size = self._rows, self._size()
        many = rows.dead > max(rows.live * _GARBAGE, self._least_garbage_rows)
        grown = size - self._compacted_size > max(2 * _GARBAGE * size, _LEAST_GARBAGE_BYTES)
        return many or (grown and rows.dead > 0) or any(one.needs_compaction() for one in self.followers.values())

    def compaction(self) -> Iterator[bool]:
        """Drop dead values a bucket at each step, then free their rows."""
        yield from self._until_published()
        version = self.snapshot.rows.version
        # A bucket made after this point comes from a split or a purge, so it has no row that is dead now.
        for name, parts, index, position in self.held.each_bucket():
            with self._or_lose(self.held, name):
                parts[index] = parts[index].purged(position, self._rows.alive, self._spare)
            self.publish()
            yield True
            yield from self._until_published()
        kept = self._rows.recycle(version, self._spare, self._least_garbage_rows)
        for column in self.held.columns.values():
            if kept is None:
                column.detach()
            else:
                column.renumber(kept, self._rows.capacity)
        self._compacted_size = self._size()
        self.publish(True, kept)
        while self._unpublished or any(follower.compact(self._spare) for follower in self.followers.values()):
            yield True

    def _until_published(self) -> Iterator[bool]:
        while self._unpublished:
            yield True

    @property
    def _least_garbage_rows(self) -> int:
        return self._limits.values // 128

    def _size(self) -> int:
        return sum(bucket.size for bucket in self.held.buckets())

    # Saved state.

    def saver(self) -> Callable[[Write], None]:
        """When all has been published. What it returns may run beside later writes."""
        tree = {
            "rows": self._rows.saved(),
            "columns": [{"field": name, **column.saved()} for name, column in self.held.columns.items()],
            "followers": [follower.saved() for follower in self.followers.values() if follower.saves_state],
            "ngrams": self.ngrams,
            "hasRecordIds": self.has_record_ids,
        }
        return lambda write: write(tree, True)

    def restore(self, saved: Tree, fields: Collection[str], followers: NewFollowers) -> bool:
        """In place of a load, for a store that has no parts. It takes those of these that were saved.

        Returns whether that was all that was saved. Raises Unusable, OSError or OverBudget.
        """
        self._rows, self._spare = RowTable.restored(saved["rows"]), _SPARE
        self.ngrams, self.has_record_ids = saved["ngrams"], self.has_record_ids and saved["hasRecordIds"]
        wanted = {*(name.encode() for name in fields), *(name for one in saved["followers"] for name in one["reads"])}
        for one in saved["columns"]:
            if one["field"] in wanted:
                path, capacity = Path.parse(one["field"].decode()), self._rows.capacity
                self.held.columns[one["field"]] = ColumnWriter.restored(one, path, self._limits, capacity)
        self._compacted_size, self._unsampled = self._size(), self._rows.live
        self.publish()
        for key, new_follower in followers.items():
            if (follower := new_follower(self)).restore(saved["followers"], self.snapshot):
                self.followers[key] = follower
        self.keep_only({*(name.encode() for name in fields), *followers})
        self.publish()
        saving = sum(follower.saves_state for follower in self.followers.values())
        return (len(self.held.columns), saving) == (len(saved["columns"]), len(saved["followers"]))

    def unmapping(self) -> Iterator[bool]:
        """After ``restore``: copy each bucket out of the file, and give it room to grow."""
        for name, parts, index, position in self.held.each_bucket():
            with self._or_lose(self.held, name):
                parts[index] = parts[index].with_bucket(position, parts[index].buckets[position].copied(_SPARE))
            self.publish()
            yield True
