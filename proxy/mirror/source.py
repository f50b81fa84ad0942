"""Reading a cached collection: what kind it is, all its documents, or some by ``_id``."""

import asyncio
from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping, Sequence
from typing import Any

import bson
from bson.codec_options import CodecOptions, DatetimeConversion
from bson.raw_bson import RawBSONDocument
from pymongo.asynchronous.collection import AsyncCollection
from pymongo.errors import OperationFailure

from ...cache.documents.collection import CollectionInfo
from ...cache.documents.paths import projection
from ...cache.rawbson.elements import Element, document_of, elements, framed
from ...cache.rawbson.typed import TypedValues
from ..upstream.cursor import raw_cursor
from ..upstream.deployment import Deployment
from ..upstream.topology import Address
from ..wire.errors import Code, CommandError
from .definitions import Definition

# A batch is copied on the event loop, so it is kept to about a millisecond's worth.
_BATCH_BYTES = 2 << 20
_FIRST_BATCH_DOCUMENTS = 1000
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
        if group and (len(group) == _IDS_PER_READ or size + len(one) > _BATCH_BYTES):
            yield group
            group, size = [], 0
        group.append(one)
        size += len(one)
    if group:
        yield group


class Source:
    def __init__(self, deployment: Deployment, definition: Definition, with_record_ids: bool = False) -> None:
        """A definition with no fields stands for whole documents."""
        self.with_record_ids = with_record_ids
        self.fields = frozenset(name.encode() for name in definition.fields)
        self._deployment = deployment
        self._namespace = definition.namespace
        self._projection = projection(definition.fields) if definition.fields else {}
        # From a replica set's last reply with cached values: its time, and the elements in which it said so.
        self.operation_time = 0
        self.times = b""
        self._members: set[Address | None] = set()  # Those that it has read from since the last load began.

    @property
    def _collection(self) -> AsyncCollection[dict[str, Any]]:
        return self._deployment.client[self._namespace.database][self._namespace.collection]

    def has_records_of(self, member: Address | None) -> bool:
        """Each member of a replica set numbers its records in its own way."""
        return self.with_record_ids and self._members == {member}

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

    def everything(self, read_concern: Mapping[str, Any]) -> AsyncGenerator[bytes, None]:
        """One cursor reads it all. A load that is cut off starts again: ``_id > last`` sees only one type."""
        self._members.clear()
        return self._values({"readConcern": read_concern, "batchSize": _FIRST_BATCH_DOCUMENTS})

    def by_id(self, ids: Sequence[bytes], read_concern: Mapping[str, Any]) -> AsyncGenerator[bytes, None]:
        """Those of one of ``id_groups`` that exist."""
        filter_ = RawBSONDocument(id_filter(TypedValues.of(ids).array()))
        return self._values({"filter": filter_, "readConcern": read_concern, "batchSize": len(ids) + 1})

    async def matching(
        self, filter_: bytes, collation: bytes | None = None, among: Sequence[bytes] | None = None
    ) -> list[bytes]:
        """The ``_id``s that mongod finds by itself."""
        filter_ = filter_ if among is None else restricted(filter_, TypedValues.of(among).array())
        options = {"filter": RawBSONDocument(filter_), "projection": {"_id": 1}, "batchSize": _FIRST_BATCH_DOCUMENTS}
        options |= {"collation": RawBSONDocument(collation)} if collation else {}
        return [id_ async for batch in self._batches(options) for id_ in await asyncio.to_thread(ids_in, batch)]

    async def count_of(self, stages: Iterable[Element]) -> int:
        """The field ``n`` of a pipeline's first document, or 0."""
        pipeline = [RawBSONDocument(document_of([stage])) for stage in stages]
        documents = await (await self._collection.aggregate(pipeline, collation={"locale": "simple"})).to_list()
        return int(documents[0]["n"]) if documents else 0

    def _values(self, options: Mapping[str, Any]) -> AsyncGenerator[bytes, None]:
        return self._batches({**options, "showRecordId": True} if self.with_record_ids else options)

    async def _batches(self, options: Mapping[str, Any]) -> AsyncGenerator[bytes, None]:
        async with raw_cursor(self._deployment, self._namespace.database) as cursor:
            count = options["batchSize"]
            primary = self._deployment.primary()
            batch = await cursor.run({"find": self._namespace.collection, "projection": self._projection, **options})
            self._members |= {primary, self._deployment.primary()} - {None}
            yield batch
            while cursor.alive:
                count = max(1, min(4 * count, count * _BATCH_BYTES // len(batch)))
                batch = await cursor.more(batchSize=count)
                yield batch
            if "readConcern" in options and (time := cursor.reply.get(b"operationTime")):
                self.operation_time = time.timestamp() or 0
                self.times = cursor.reply[b"$clusterTime"].encoded() + time.encoded()
