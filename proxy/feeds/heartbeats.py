"""Asking a member of a replica set how far it is. Times are cluster times, as integers."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from ..mirror.changes import cluster_time
from ..upstream.deployment import Deployment
from .feed import Unfollowable


class Position(NamedTuple):
    """In the oplog. Two members that have reached a time in the same term have the same history up to it."""

    time: int
    term: int

    @classmethod
    def of(cls, hello: Mapping[str, Any], majority: bool = False) -> Self:
        """The member's latest write, or the latest that it knows a majority to have."""
        last = hello.get("lastWrite", {}).get("majorityOpTime" if majority else "opTime")
        return cls(cluster_time(last["ts"]), last["t"]) if last else cls(0, -1)


class Heartbeat(NamedTuple):
    sent: float  # By time.monotonic.
    latest: Position
    committed: Position
    process: Any

    @classmethod
    async def of(cls, deployment: Deployment) -> Self:
        """Raises PyMongoError."""
        sent = time.monotonic()
        hello = await deployment.client.admin.command("hello")
        if "setName" not in hello or "operationTime" not in hello:
            raise Unfollowable("the upstream is not a working member of a replica set")
        if not (hello["isWritablePrimary"] or deployment.is_direct):
            raise Unfollowable("the primary has stepped down")
        latest = Position.of(hello)
        latest = latest._replace(time=max(latest.time, cluster_time(hello["operationTime"])))
        return cls(sent, latest, Position.of(hello, majority=True), hello["topologyVersion"]["processId"])
