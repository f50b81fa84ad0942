"""Asking mongod what a client may do, by sending it harmless commands on the client's own connection.

The proxy keeps no table of users or roles, so a right ends here when it ends in mongod.
"""

from collections.abc import Container, Mapping
from typing import Any

import bson

from ...cache.rawbson.elements import document_of, elements_of, fields
from ..mirror.definitions import Namespace
from ..relay.link import Link
from ..upstream.deployment import NEEDS_ONLY_A_LOGIN
from ..wire.errors import Code
from ..wire.messages import Message

UNAUTHORIZED = 13
# What mongod says to each probe once the client has passed its check.
_CANNOT_CREATE_INDEX = (67, Code.CommandNotSupportedOnView)  # 8.3 first says if it is a view.
_NO_PARAMETER = (None, 72)  # 6.0 gives no code.


class Denied(Exception):
    """mongod refused a probe."""

    def __init__(self, reply: Message, need: str) -> None:
        super().__init__(need)
        self.reply = reply

    def reply_to(self, request: Message) -> bytes:
        """mongod's error. Where it quotes the probe, the client is told instead what its command needs."""
        parts = dict(self.reply.fields)
        if self.reply.number(b"code") == UNAUTHORIZED:
            (parts[b"errmsg"],) = elements_of({"errmsg": f"{request.command()[0].decode()} needs {self}"})
        return self.reply.with_body(document_of(parts.values()))


async def require_login(request: Message, link: Link) -> Message:
    """Each of these raises Denied, or returns mongod's reply."""
    return await _probe(request, link, {**NEEDS_ONLY_A_LOGIN, "$db": "admin"}, "authentication. Log in first")


async def require_find(request: Message, link: Link, namespace: Namespace) -> Message:
    probe = {"find": namespace.collection, "filter": {"_id": {"$in": []}}, "limit": 1, "singleBatch": True}
    if request.command()[0] == b"getMore":  # It names no preference, and any member runs it.
        probe["$readPreference"] = {"mode": "primaryPreferred"}
    return await _probe(request, link, {**probe, "$db": namespace.database}, _right("find", namespace))


async def may_find(request: Message, link: Link, *namespaces: Namespace) -> bool:
    try:
        for namespace in namespaces:
            await require_find(request, link, namespace)
    except Denied:
        return False
    return True


async def check_find(request: Message, link: Link, namespace: Namespace) -> None:
    """Like ``require_find``, but mongod is asked only once if it lets this client read with no login."""
    if not link.unguarded:
        await require_find(request, link, namespace)
        link.unguarded = not link.logged_in and not await users_of(request, link)


async def require_create_index(request: Message, link: Link, namespace: Namespace) -> Message:
    """An index with no fields is never made, and mongod says so only to those who may make indexes."""
    probe = {"createIndexes": namespace.collection, "indexes": [{"key": {}, "name": "hotfield"}]}
    options = {"writeConcern": {"w": 1}, "$db": namespace.database}  # 8.3 would wait for a majority, even to refuse.
    return await _probe(request, link, probe | options, _right("createIndex", namespace), _CANNOT_CREATE_INDEX)


async def require_set_parameter(request: Message, link: Link) -> Message:
    """The right to tune the server. The probe names no parameter."""
    need = "the right to setParameter on the cluster, and this user is not authorized"
    return await _probe(request, link, {"setParameter": 1, "$db": "admin"}, need, _NO_PARAMETER)


async def users_of(request: Message, link: Link) -> bytes:
    """Who is logged in, in a form that can be compared. Empty for no one."""
    if link.unguarded:
        return b""
    reply = await link.ask(bson.encode({"connectionStatus": 1, "$db": "admin", "apiVersion": "1"}), request)
    if b"authInfo" not in reply.fields:
        raise Denied(reply, "the right to run connectionStatus")
    users = fields(reply.fields[b"authInfo"].value)[b"authenticatedUsers"]
    return b"".join(sorted(user.value for user in users.children()))


def _right(action: str, namespace: Namespace) -> str:
    return f"the right to {action} on {str(namespace)!r}, and this user is not authorized"


async def _probe(
    request: Message, link: Link, command: Mapping[str, Any], need: str, expected: Container[int | None] = ()
) -> Message:
    reply = await link.probe(elements_of(command), request)
    if reply.number(b"ok") != 1 and reply.number(b"code") not in expected:
        raise Denied(reply, need)
    return reply
