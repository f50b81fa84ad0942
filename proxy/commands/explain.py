"""``explain``: mongod's account of the command that it would really run, plus a ``hotfield`` field."""

from typing import Any

from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import document_of, elements, elements_of
from ..catalog import Catalog
from ..relay.link import Link
from ..wire.messages import Message
from .query import COMMANDS
from .reads import Reads, fetch


async def explain(request: Message, link: Link, catalog: Catalog, reads: Reads) -> None:
    try:
        reply, outcome = await _explain_served(request, link, catalog, reads)
    except Forward as forward:
        reply = await link.call(request)
        outcome = {"served": False, "reason": forward.reason.value, "detail": forward.detail}
    if reply.number(b"ok") != 1:
        link.answer(reply.wire)
        return
    report = {
        "hotfield": {
            **outcome,
            "candidates": outcome.get("candidates", 0),
            "buckets": outcome.get("buckets", 0),
        }
    }
    link.answer(reply.with_body(document_of([*elements(reply.body), *elements_of(report)])))


async def _explain_served(
    request: Message, link: Link, catalog: Catalog, reads: Reads
) -> tuple[Message, dict[str, Any]]:
    explained, *options = elements(request.body)
    first = next(elements(explained.value), None) if explained.kind == kinds.DOCUMENT else None
    if first is None or first.name not in COMMANDS:
        raise Forward(Reason.NOT_FIND, "only find, count, distinct and aggregate are served")
    mirror = catalog.mirror_for(request, first.string())
    if mirror is None:
        raise Forward(Reason.NO_CACHE, "the collection has no cache; cacheCreate makes one")
    query = reads.screen(request, explained.value, mirror)
    found = await reads.search(request, link, mirror, query)
    command = explained._replace(value=query.restricted_to(found.ids, seconds_spent=0))
    reply = await fetch(document_of([command, *options]), request, link)
    detail = "mongod fetches only the candidates"
    return reply, {
        "served": True,
        "reason": "cached",
        "detail": detail,
        "candidates": found.candidates,
        "buckets": found.buckets,
    }
