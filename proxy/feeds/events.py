"""The change stream's pipeline, and what its batches mean. Times are cluster times, as integers."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from bson import Timestamp

from ...cache.rawbson.elements import Element, elements, fields
from ..mirror.mirror import Changes

_DOCUMENT_EVENTS = frozenset({b"insert", b"update", b"replace", b"delete"})
_ALTERING_EVENTS = frozenset({b"create", b"createIndexes", b"dropIndexes", b"modify"})
_TIMESTAMP_TAG = b"82"


class Event(NamedTuple):
    time: int
    operation: bytes
    namespaces: tuple[bytes, ...]  # A rename has two.
    id: bytes | None


def timestamp(time: int) -> Timestamp:
    return Timestamp(time >> 32, time & 0xFFFFFFFF)


def pipeline(namespaces: Iterable[str], start: int) -> list[dict[str, Any]]:
    """One stream for all caches. Events are cut down to names and an ``_id``."""
    name = {"$concat": ["$ns.db", ".", "$ns.coll"]}
    # One test of a set costs mongod the same for any number of caches. A clause for each would not.
    watched = [{"$expr": {"$in": [name, {"$literal": list(namespaces)}]}}, {"operationType": "rename"}]
    options = {
        "allChangesForCluster": True,
        "showExpandedEvents": True,
        "startAtOperationTime": timestamp(start),
    }
    kept = {
        "t": "$clusterTime",
        "o": "$operationType",
        "n": name,
        "r": {"$concat": ["$to.db", ".", "$to.coll"]},
        "k": "$documentKey._id",
    }
    return [{"$changeStream": options}, {"$match": {"$or": watched}}, {"$project": kept}]


def parse(batch: bytes) -> list[Event]:
    events = []
    for element in elements(batch):
        event = fields(element.value)
        names = tuple(filter(None, (event[b"n"].string(), event[b"r"].string())))
        key = event.get(b"k")
        events.append(
            Event(event[b"t"].timestamp() or 0, event[b"o"].string() or b"", names, key and key.typed_value())
        )
    return events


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
