"""Reading a cached collection: what kind it is, all its documents, or some by ``_id``."""

import asyncio
import contextlib
import math
from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping, Sequence
from typing import Any

import bson
import numpy as np
from bson import Int64
from bson.codec_options import CodecOptions, DatetimeConversion
from bson.raw_bson import RawBSONDocument
from pymongo.asynchronous.collection import AsyncCollection
from pymongo.errors import OperationFailure

from ...cache.documents.collection import CollectionInfo
from ...cache.documents.paths import locate_elements, projection, record_ids
from ...cache.rawbson.elements import Element, document_of, elements, framed
from ...cache.rawbson.typed import TypedValues
from ..upstream.cursor import RawCursor, raw_cursor
from ..upstream.deployment import Deployment
from ..upstream.topology import Address
from ..wire.errors import Code, CommandError
from . import stripes
from .definitions import Definition
from .scan_cursor import BATCH_BYTES, FIRST_BATCH_DOCUMENTS, LoadCursors, ScanCursor

STRIPED_DOCUMENTS = 20_000  # A smaller collection is read through one cursor.
_SAMPLES_PER_STRIPE, _MOST_SAMPLES = 4, 100_000
_SAMPLED_ONE_IN = 40  # For a larger share, $sample scans the collection.
_SAMPLE_DOCUMENTS = 500
_IDS_PER_READ = 5000
_EMPTY = bson.encode({})
_NO_ID = bson.encode({"_id": {"$gt": 1, "$lt": 0}})  # For an empty $in with a hint, MongoDB 8.0 may scan the index.
# Validators and index filters may hold any date or bytes.
_TOLERANT: CodecOptions[dict[str, Any]] = CodecOptions(
    dict, datetime_conversion=DatetimeConversion.DATETIME_MS, unicode_decode_error_handler="replace"
)


def id_filter(ids: bytes) -> bytes:
    """``{_id: {$in: ids}}``, from a BSON array."""
    if len(ids) == len(_EMPTY):
        return _NO_ID
    return framed(b"\x03_id\0" + framed(b"\x04$in\0" + ids))


def all_of(filters: Iterable[bytes]) -> bytes:
    return framed(b"\x04$and\0" + framed(b"".join([b"\x03%d\0%b" % numbered for numbered in enumerate(filters)])))


def restricted(filter_: bytes, ids: bytes) -> bytes:
    """``{$and: [filter, {_id: {$in: ids}}]}``."""
    return all_of([filter_, id_filter(ids)])


def ids_in(batch: bytes) -> list[bytes]:
    """Of an array of documents that each hold only an ``_id``."""
    return [id_.typed_value() for document in elements(batch) for id_ in document.children()]


def id_groups(ids: Sequence[bytes]) -> Iterator[list[bytes]]:
    """``ids`` in groups that each fit in one command."""
    group: list[bytes] = []
    size = 0
    for one in ids:
        if group and (len(group) == _IDS_PER_READ or size + len(one) > BATCH_BYTES):
            yield group
            group, size = [], 0
        group.append(one)
        size += len(one)
    if group:
        yield group


class Source:
    def __init__(self, deployment: Deployment, definition: Definition) -> None:
        """A definition with no fields stands for whole documents."""
        self._deployment = deployment
        self._namespace = definition.namespace
        self.select(definition.fields, with_record_ids=False)
        # From a replica set's latest reply with cached values: its time, and the elements in which it said so.
        self.operation_time = 0
        self.times = b""
        self._members: set[Address | None] = set()  # Those that it has read from.

    def select(self, fields: Sequence[str], with_record_ids: bool = True) -> None:
        """Read these from now on. Whole documents must be kept as they are, so they come with no record id."""
        self.with_record_ids = with_record_ids and bool(fields)
        self.fields = frozenset(name.encode() for name in fields)
        self._projection = projection(fields) if fields else {}

    def forget_reads(self) -> None:
        """Before every document is read again."""
        self._members, self.operation_time = set(), 0

    @property
    def _collection(self) -> AsyncCollection[dict[str, Any]]:
        return self._deployment.client[self._namespace.database][self._namespace.collection]

    def has_records_of(self, member: Address | None) -> bool:
        """Each member of a replica set numbers its records in its own way."""
        return self._members == {member}

    def has_records_of_primary(self) -> bool:
        return self.has_records_of(self._deployment.primary())

    async def describe(self) -> CollectionInfo | None:
        """None if the collection does not exist. Raises CommandError if it cannot be cached."""
        name = repr(str(self._namespace))
        listing = {"listCollections": 1, "filter": {"name": self._namespace.collection}}
        for entry in await self._listed(listing):
            options = entry.get("options", {})
            if entry["type"] == "view":
                raise CommandError(
                    Code.CommandNotSupportedOnView,
                    f"{name} is a view. Cache and query the collection behind it, {options.get('viewOn')!r}",
                )
            if entry["type"] == "timeseries":
                raise CommandError(
                    Code.IllegalOperation,
                    f"{name} is a time series, which has no change stream. Cache an ordinary collection",
                )
            if options.get("clusteredIndex"):
                raise CommandError(
                    Code.IllegalOperation,
                    f"{name} is clustered, so mongod would scan it to fetch by _id. Cache an ordinary collection",
                )
            return CollectionInfo.of(entry, await self._listed({"listIndexes": self._namespace.collection}))
        return None

    async def _listed(self, command: Mapping[str, Any]) -> list[Mapping[str, Any]]:
        try:
            async with raw_cursor(self._deployment, self._namespace.database) as cursor:
                batches = await cursor.all(command)
        except OperationFailure as error:
            if error.code != Code.NamespaceNotFound:
                raise
            return []
        return [entry for batch in batches for entry in bson.decode(batch, _TOLERANT).values()]

    async def estimated_count(self) -> int | None:
        try:
            return await self._collection.estimated_document_count()
        except OperationFailure:  # Nothing depends on it for a right answer.
            return None

    async def sample(self, fields: Sequence[str]) -> bytes:
        """A BSON array of random documents, with at least these fields."""
        kept = [{"$project": {name.partition(".")[0]: 1 for name in fields}}] if fields else []
        async with raw_cursor(self._deployment, self._namespace.database) as cursor:
            return await cursor.run(self._sampling(_SAMPLE_DOCUMENTS, kept))

    async def everything(
        self, read_concern: Mapping[str, Any], expected: int, cursors: LoadCursors
    ) -> AsyncGenerator[bytes, None]:
        """In the order of a scan. A load that is cut off starts again: ``_id > last`` sees only one type."""
        find, members = self._find({"readConcern": read_concern}), set[Address | None]()
        in_order = {**find, "hint": {"$natural": 1}, "$_requestResumeToken": True}

        def note(cursor: RawCursor, primaries: set[Address | None]) -> None:
            self._note(cursor, primaries)
            members.update(primaries)
            if primaries and len(members) > 1 and bounds:
                raise OperationFailure("another member has other record ids")

        def reader(command: Mapping[str, Any], position: int = 0) -> ScanCursor:
            return ScanCursor(self._deployment, self._namespace, command, position, cursors, note)

        bounds: list[int] = []
        is_striped = cursors.count > 1 and expected >= STRIPED_DOCUMENTS
        first = reader(in_order if is_striped else find)
        try:
            try:
                batch = await first.next(math.inf)
            except OperationFailure:
                if not is_striped:
                    raise
                await first.aclose()  # Not every service allows the options that stripes need.
                first, is_striped = reader(find), False
                batch = await first.next(math.inf)
            yield batch
            if is_striped and first.position < math.inf:
                count = expected * len(batch) // FIRST_BATCH_DOCUMENTS // stripes.STRIPE_BYTES
                async with cursors.turn:
                    bounds = [bound for bound in await self._bounds(count, expected) if bound > first.position]
            rest = stripes.in_stripes(
                first,
                lambda at: reader({**in_order, "$_resumeAfter": {"$recordId": Int64(at)}}, at),
                bounds,
                cursors.count,
            )
            async with contextlib.aclosing(rest):
                async for batch in rest:
                    yield batch
        finally:
            await first.aclose()

    async def _bounds(self, count: int, expected: int) -> list[int]:
        """About so many record ids that divide the collection evenly."""
        size, records = min(count * _SAMPLES_PER_STRIPE, expected // _SAMPLED_ONE_IN, _MOST_SAMPLES), list[int]()
        with contextlib.suppress(OperationFailure):
            async with raw_cursor(self._deployment, self._namespace.database) as cursor:
                sampled = await cursor.run(self._sampling(size, [{"$project": {"_id": 1}}])) if size else _EMPTY
            for ids in id_groups(await asyncio.to_thread(ids_in, sampled)):
                options = {
                    "filter": _among(ids),
                    "projection": {"_id": 1},
                    "showRecordId": True,
                    "batchSize": len(ids) + 1,
                }
                async for batch in self._batches(self._find(options)):
                    data = np.frombuffer(batch, np.uint8)
                    records += record_ids(data, locate_elements(data)).tolist()
        return sorted(set(records))[_SAMPLES_PER_STRIPE - 1 :: _SAMPLES_PER_STRIPE]

    def _sampling(self, size: int, stages: list[Any]) -> dict[str, Any]:
        pipeline = [{"$sample": {"size": size}}, *stages]
        return {"aggregate": self._namespace.collection, "pipeline": pipeline, "cursor": {"batchSize": size + 1}}

    def by_id(self, ids: Sequence[bytes], read_concern: Mapping[str, Any]) -> AsyncGenerator[bytes, None]:
        """Those of one of ``id_groups`` that exist."""
        return self._batches(
            self._find({"filter": _among(ids), "readConcern": read_concern, "batchSize": len(ids) + 1})
        )

    async def matching(
        self, filter_: bytes, collation: bytes | None = None, among: Sequence[bytes] | None = None
    ) -> list[bytes]:
        """The ``_id``s that mongod finds by itself."""
        filter_ = filter_ if among is None else restricted(filter_, TypedValues.of(among).array())
        options = {"filter": RawBSONDocument(filter_), "projection": {"_id": 1}}
        options |= {"collation": RawBSONDocument(collation)} if collation else {}
        batches = self._batches(self._find(options))
        return [id_ async for batch in batches for id_ in await asyncio.to_thread(ids_in, batch)]

    async def count_of(self, stages: Iterable[Element]) -> int:
        """The field ``n`` of a pipeline's first document, or 0."""
        pipeline = [RawBSONDocument(document_of([stage])) for stage in stages]
        documents = await (await self._collection.aggregate(pipeline, collation={"locale": "simple"})).to_list()
        return int(documents[0]["n"]) if documents else 0

    def _find(self, options: Mapping[str, Any]) -> dict[str, Any]:
        shown = {"showRecordId": True} if self.with_record_ids and "projection" not in options else {}
        return {"find": self._namespace.collection, "projection": self._projection, **shown, **options}

    async def _batches(self, find: Mapping[str, Any]) -> AsyncGenerator[bytes, None]:
        note = self._note if "readConcern" in find else lambda *_: None
        cursor = ScanCursor(self._deployment, self._namespace, find, 0, None, note)
        async with contextlib.aclosing(cursor):
            while cursor.position < math.inf:
                yield await cursor.next(math.inf)

    def _note(self, cursor: RawCursor, primaries: set[Address | None]) -> None:
        """Of a reply with cached values."""
        self._members |= primaries
        if (time := cursor.reply.get(b"operationTime")) and (time.timestamp() or 0) >= self.operation_time:
            self.operation_time = time.timestamp() or 0
            self.times = cursor.reply[b"$clusterTime"].encoded() + time.encoded()


def _among(ids: Sequence[bytes]) -> RawBSONDocument:
    return RawBSONDocument(id_filter(TypedValues.of(ids).array()))
