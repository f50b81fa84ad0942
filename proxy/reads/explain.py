"""``explain``: mongod's account of the command that it would really run, plus a ``hotfield`` field."""

import time
from typing import Any

from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import document_of, elements, elements_of
from ..catalog import Catalog
from ..graphs.lookups import GraphLookups
from ..relay.link import Link
from ..wire.messages import Message
from .batches import Failed
from .fetch import Call, command_for
from .query import COMMANDS
from .serving import Reads


async def explain(request: Message, link: Link, catalog: Catalog, reads: Reads, lookups: GraphLookups) -> None:
    try:
        reply, outcome = await _explain_served(request, link, catalog, reads, lookups)
    except Failed as failure:
        reply, outcome = failure.reply, {}
    except Forward as forward:
        reply = await link.call(request)
        outcome = {"served": False, "reason": forward.reason.value, "detail": forward.detail}
    if reply.number(b"ok") != 1:
        link.answer(reply.wire)
        return
    report = {"hotfield": {**outcome, **{name: outcome.get(name, 0) for name in ("candidates", "buckets")}}}
    link.answer(reply.with_body(document_of([*elements(reply.body), *elements_of(report)])))


async def _explain_served(
    request: Message, link: Link, catalog: Catalog, reads: Reads, lookups: GraphLookups
) -> tuple[Message, dict[str, Any]]:
    explained, *options = elements(request.body)
    first = next(elements(explained.value), None) if explained.kind == kinds.DOCUMENT else None
    if first is None or first.name not in COMMANDS:
        raise Forward(Reason.NOT_FIND, "only find, count, distinct and aggregate are served")
    call, mirror = Call(request, link, time.perf_counter()), catalog.documents.mirror_for(request, first.string())
    try:
        if first.name == b"aggregate" and (lookup := lookups.screen(request, explained.value)):
            lookup.stage.query.time_limit = None
            command = explained._replace(value=await lookups.rewritten(call, lookup))
            detail = f"the graph {lookup.cache.name!r} runs the $graphLookup"
            return await call.fetch(document_of([command, *options])), {
                "served": True,
                "reason": "cached",
                "detail": detail,
            }
    except Forward:
        if mirror is None:
            raise
    if mirror is None:
        raise Forward(Reason.NO_CACHE, "the collection has no cache; cacheCreate makes one")
    read = await reads.screen(call, explained.value, mirror)
    read.query.time_limit = None
    found = await reads.search(call, read)
    command = explained._replace(value=command_for(read.query, found, found.ids, seconds_spent=0))
    reply = await call.fetch(document_of([command, *options]))
    is_covered = bool(found.documents or found.counted or (found.counted == 0 and not found.candidates))
    return reply, {
        "served": True,
        "reason": "cached",
        "detail": "mongod fetches only the candidates" + (" that the cache is not sure of" if is_covered else ""),
        "covered": is_covered,
        "candidates": found.candidates,
        "buckets": found.buckets,
    }
