"""A collection of edges as a DataFrame. Its ends are binary, and equal where a graph cache has one vertex."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import bson
import numpy as np
import pyarrow as pa
from bson.codec_options import CodecOptions, DatetimeConversion
from bson.raw_bson import RawBSONDocument
from pymongo import MongoClient

from ...cache.documents.paths import Path, locate_elements, projection
from ...cache.graphs.ends import Ends, pairs_of
from ...cache.keys.spelling import keys_at, value_of
from ...cache.rawbson.elements import array_of, fields
from ...kernels.jit import Bytes

_SAMPLES_PER_RANGE = 32
_BATCH_DOCUMENTS = 100_000
_RAW: CodecOptions[RawBSONDocument] = CodecOptions(RawBSONDocument)
_ANY_DATE: CodecOptions[dict[str, Any]] = CodecOptions(dict, datetime_conversion=DatetimeConversion.DATETIME_AUTO)


def edges_in(spark: Any, uri: str, namespace: str, source: str, target: str) -> Any:
    """Each task reads a range of the ``_id`` index, which unlike ``$gte`` spans types."""
    (database, _, name), ranges = namespace.partition("."), spark.sparkContext.defaultParallelism
    for field in (source, target):
        Path.parse(field)
    with MongoClient[RawBSONDocument](uri, document_class=RawBSONDocument) as client:
        if not name or not client[database].list_collection_names(filter={"name": name, "type": "collection"}):
            raise ValueError(f"There is no collection {namespace!r}. Write it as db.name")
        sampling: list[dict[str, Any]] = [
            {"$sample": {"size": _SAMPLES_PER_RANGE * ranges}},
            {"$group": {"_id": "$_id"}},
        ]
        drawn = client[database][name].aggregate([*sampling, {"$sort": {"_id": 1}}])
        cuts = [bytes(one.raw) for one in drawn][_SAMPLES_PER_RANGE::_SAMPLES_PER_RANGE]
    bounds = list(itertools.pairwise([None, *cuts, None]))
    read = functools.partial(_read, uri=uri, namespace=(database, name), ends=(source, target), bounds=bounds)
    return spark.range(len(bounds), numPartitions=len(bounds)).mapInArrow(read, "a binary, b binary")


def decoded(keys: Sequence[bytes]) -> Iterator[Any]:
    for at in range(0, len(keys), _BATCH_DOCUMENTS):
        yield from bson.decode(array_of(map(value_of, keys[at : at + _BATCH_DOCUMENTS])), _ANY_DATE).values()


def _read(
    tasks: Iterable[Any],
    uri: str,
    namespace: tuple[str, str],
    ends: tuple[str, str],
    bounds: Sequence[tuple[bytes | None, ...]],
) -> Iterator[Any]:
    with MongoClient[dict[str, Any]](uri) as client, client.start_session() as session:
        database, (_, name) = client[namespace[0]], namespace
        for index in (index for task in tasks for index in task["id"].to_pylist()):
            limits = {
                side: RawBSONDocument(cut) for side, cut in zip(("min", "max"), bounds[index], strict=True) if cut
            }
            hint = {"hint": {"_id": 1}} if limits else {}
            command: dict[str, Any] | None = {"find": name, "projection": projection(ends), **limits, **hint}
            while command:
                reply = database.command(command, codec_options=_RAW, session=session)
                cursor = fields(fields(bytes(reply.raw))[b"cursor"].value)
                yield from _edges_of((cursor.get(b"firstBatch") or cursor[b"nextBatch"]).value, ends)
                more = bson.Int64(cursor[b"id"].number() or 0)
                command = {"getMore": more, "collection": name, "batchSize": _BATCH_DOCUMENTS} if more else None


def _edges_of(batch: bytes, ends: tuple[str, str]) -> Iterator[Any]:
    data = np.frombuffer(batch, np.uint8)
    documents = locate_elements(data)
    sources, targets = (Ends.at(data, documents, Path.parse(field)) for field in ends)
    a, b = _keys_of(data, sources), _keys_of(data, targets)
    for pairs in pairs_of(sources, targets):
        yield pa.record_batch([a.take(pairs.sources), b.take(pairs.targets)], names=["a", "b"])


def _keys_of(data: Bytes, end: Ends) -> Any:
    keys = keys_at(data, end.values)
    buffers = pa.py_buffer(keys.offsets.astype(np.int32)), pa.py_buffer(keys.data)
    return pa.Array.from_buffers(pa.binary(), keys.size, [None, *buffers])
