"""Whether a replica set's history still leads from a saved place to the present, and what has changed on the way.

No change event tells of a restored backup, a rollback, another deployment at the same address, or writes to a member
that ran as a standalone. So a place has a *witness*. If the primary is the same process in the same term, none of those
can have happened. Otherwise its oplog must still have the witness's entry, and it must not have been a standalone
since. Those two need the right to read the ``local`` database.
"""

import asyncio
import contextlib
from collections.abc import Collection, Mapping
from typing import Any

from pymongo.errors import OperationFailure

from ...cache.saved import Unusable
from ..mirror.definitions import Namespace
from ..upstream.cursor import raw_cursor
from ..upstream.deployment import Deployment
from . import events
from .feed import Unfollowable
from .heartbeats import Heartbeat

Witness = Mapping[str, Any]

_BATCH_EVENTS = 5000
_WAIT_MS = 5
_SCAN_SECONDS = 30  # For one batch. mongod reads past every write to other collections too.


async def witness_of(deployment: Deployment, processes: Collection[Any]) -> Witness:
    """Of the present. ``processes`` are the members that the caches have followed. Raises PyMongoError."""
    now = await Heartbeat.of(deployment)
    entry, starts = await _oplog_entry(deployment, now.latest.time), await _starts(deployment)
    if now.process not in processes or (await Heartbeat.of(deployment)).process != now.process:
        raise Unfollowable("mongod has restarted")
    primary = {"process": now.process, "term": now.latest.term, "start": starts[-1]["_id"] if starts else None}
    return {**primary, "members": list(processes), "time": now.latest.time, "entry": entry}


async def check(deployment: Deployment, witness: Witness) -> bool:
    """Returns whether the primary is the member that it was. Raises Unusable or PyMongoError."""
    now = await Heartbeat.of(deployment)
    if (now.process, now.latest.term) == (witness["process"], witness["term"]):
        return True
    if not witness["entry"]:
        raise Unusable(
            "mongod has restarted or held an election, and the proxy may not read local to see if that matters"
        )
    if await _oplog_entry(deployment, witness["time"]) != witness["entry"]:
        causes = "It has rolled over or been rolled back, or this is a backup or another deployment"
        raise Unusable(f"the oplog does not have the entry at which it was saved. {causes}")
    if now.process in witness["members"]:
        return bool(now.process == witness["process"])
    starts = await _starts(deployment)
    if witness["start"] not in (ids := [start["_id"] for start in starts]):
        raise Unusable("the primary is another member, which has restarted since")
    for start in starts[ids.index(witness["start"]) :]:
        if not {"replSet", "replSetName"} & start.get("cmdLine", {}).get("replication", {}).keys():
            raise Unusable("mongod has run as a standalone since, when no oplog records its writes")
    return True


async def changed_ids(deployment: Deployment, namespace: Namespace, after: int, until: int, most: int) -> set[bytes]:
    """Those of a collection's documents that changed between two times, at least. Raises Unusable or PyMongoError."""
    ids, whole = set[bytes](), after
    try:
        async with raw_cursor(deployment, namespace.database) as cursor:
            await cursor.run(events.opening([namespace], after, whole_cluster=False))
            while whole < until:
                async with asyncio.timeout(_SCAN_SECONDS):
                    batch = await cursor.more(batchSize=_BATCH_EVENTS, maxTimeMS=_WAIT_MS)
                arrived = await asyncio.to_thread(events.parse, batch)
                changes = events.changes_by_namespace(one for one in arrived if one.time > after).get(str(namespace))
                if not cursor.alive or (changes and changes.replaced):
                    raise Unusable("the collection has been dropped or renamed")
                ids |= changes.ids if changes else set()
                if len(ids) > most:
                    raise Unusable("so many documents have changed that a load is faster")
                whole = events.token_time(cursor.state[b"postBatchResumeToken"]) - bool(arrived)
    except TimeoutError as error:
        raise Unusable(f"mongod takes over {_SCAN_SECONDS} s to find its changes in the oplog") from error
    except OperationFailure as error:
        if error.code in events.HISTORY_LOST:
            raise Unusable("the oplog has rolled over since it was saved") from error
        raise
    return ids


async def _oplog_entry(deployment: Deployment, time: int) -> dict[str, Any] | None:
    """What tells it from an entry of another history at the same cluster time."""
    with contextlib.suppress(OperationFailure):
        fields = {"_id": 0, "t": 1, "wall": 1, "op": 1, "ui": 1}
        return await deployment.client.local["oplog.rs"].find_one({"ts": events.timestamp(time)}, fields)
    return None


async def _starts(deployment: Deployment) -> list[dict[str, Any]]:
    """Each start of the primary, in order."""
    with contextlib.suppress(OperationFailure):
        return await deployment.client.local.startup_log.find({}, {"cmdLine.replication": 1}).to_list()
    return []
