"""The change stream's pipeline, and what its batches mean. Times are cluster times, as integers."""

import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from bson import Regex, Timestamp

from ...cache.rawbson.elements import Element, elements, fields
from ..mirror.changes import Changes
from ..mirror.definitions import Namespace

HISTORY_LOST = frozenset({136, 280, 286})  # The codes of errors.
_DOCUMENT_EVENTS = frozenset({b"insert", b"update", b"replace", b"delete"})
_ALTERING_EVENTS = frozenset({b"create", b"createIndexes", b"dropIndexes", b"modify"})
_TIMESTAMP_TAG = b"82"
_MAX_PATTERN_CHARS = 4000  # With more databases, the names of the collections alone narrow the stream.
_SAMPLE_RATE = 1 / 8  # mongod applies it twice, to the oplog and to the events, so one in 64 comes.


class Event(NamedTuple):
    time: int
    operation: bytes
    namespaces: tuple[bytes, ...]  # A rename has two.
    id: bytes | None


def timestamp(time: int) -> Timestamp:
    return Timestamp(time >> 32, time & 0xFFFFFFFF)


def opening(namespaces: Iterable[Namespace], start: int, whole_cluster: bool, sampled: bool = False) -> dict[str, Any]:
    """The command for one stream for many caches. Events are cut down to names and an ``_id``.

    mongod answers only when a batch is full or the oplog ends, however long that takes. A ``sampled`` stream has a
    few events of other collections too, so that each batch ends after a bounded stretch of the oplog.

    Atlas's shared tiers rewrite the names of databases, and allow only a string or a regex in a filter on one.
    """
    databases, collections = (sorted(set(names)) for names in zip(*namespaces, strict=True))
    # One test of a set costs mongod the same for any number of caches. A clause for each would not.
    watched: dict[str, Any] = {"$expr": {"$in": ["$ns.coll", {"$literal": collections}]}}
    if whole_cluster and len(pattern := "|".join(map(re.escape, databases))) < _MAX_PATTERN_CHARS:
        watched["ns.db"] = Regex(f"^(?:{pattern})$")
    options = {"showExpandedEvents": True, "startAtOperationTime": timestamp(start)}
    stages = [
        {"$changeStream": options | ({"allChangesForCluster": True} if whole_cluster else {})},
        {"$match": {"$or": [watched, {"operationType": "rename"}, *[{"$sampleRate": _SAMPLE_RATE}] * sampled]}},
        {"$project": {"t": "$clusterTime", "o": "$operationType", "ns": 1, "to": 1, "k": "$documentKey._id"}},
    ]
    return {"aggregate": 1, "pipeline": stages, "cursor": {"batchSize": 0}}


def parse(batch: bytes) -> list[Event]:
    events = []
    for element in elements(batch):
        event = fields(element.value)
        names = tuple(_namespace(event[name].value) for name in (b"ns", b"to") if name in event)
        key = event.get(b"k")
        events.append(
            Event(event[b"t"].timestamp() or 0, event[b"o"].string() or b"", names, key and key.typed_value())
        )
    return events


@functools.lru_cache(maxsize=1024)
def _namespace(parts: bytes) -> bytes:
    return b".".join(part.string() or b"" for name in (b"db", b"coll") if (part := fields(parts).get(name)))


def token_time(token: Element) -> int:
    """How far the server has read the oplog. A resume token starts with that time, in hexadecimal."""
    data = fields(token.value)[b"_data"].string() or b""
    if not data.startswith(_TIMESTAMP_TAG):
        raise ValueError("the change stream's resume tokens are in an unknown format")
    return int(data[2:18], 16)


def changes_by_namespace(events: Iterable[Event]) -> dict[str, Changes]:
    grouped: dict[bytes, Changes] = {}
    for event in events:
        for namespace in event.namespaces:
            changes = grouped.get(namespace) or grouped.setdefault(namespace, Changes())
            changes.time = timestamp(event.time)
            if event.operation in _DOCUMENT_EVENTS and event.id:
                changes.ids.add(event.id)
            elif event.operation in _ALTERING_EVENTS:
                changes.altered = True
            else:
                changes.replaced = True
    return {namespace.decode(errors="replace"): changes for namespace, changes in grouped.items()}
