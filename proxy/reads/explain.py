"""``explain``: mongod's account of the command that it would really run, plus a ``hotfield`` field."""

import math
import time
from typing import Any

from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements, elements_of, fields
from ..commands.call import Call, Failed
from ..relay.link import Link
from ..wire.messages import Message
from .executor import Executor, forward_for
from .plan import Last, Plan, Read
from .request import COMMANDS, SHORT_BYTES


async def explain(request: Message, link: Link, executor: Executor) -> None:
    call = Call(request, link, time.perf_counter())
    explained, *options = elements(request.body)
    first = next(elements(explained.value), None) if explained.kind == kinds.DOCUMENT else None
    reads, why_not = list[Read](), Forward(Reason.NOT_FIND, "only find, count, distinct and aggregate are served")
    if first and first.name in COMMANDS:
        reads, why_not = executor.reads_of(call, explained.value, first.string())
    for read in reads:
        try:
            plan, last = await _prepared(read, executor)
            reply = await call.fetch(document_of([_in_place_of(explained, last.command), *options]))
        except Failed as failure:
            link.answer(failure.reply.wire)
            return
        except ConnectionError:
            raise
        except Exception as error:
            why_not = forward_for(error)
        else:
            outcome = {"served": True, "reason": "cached", "detail": plan.detail, "covered": last.is_covered}
            found = {"candidates": read.candidates, "buckets": read.buckets}
            _answer(link, reply, {**outcome, **found, "plan": plan.name}, read)
            return
    outcome = {"served": False, "reason": why_not.reason.value, "detail": why_not.detail}
    outcome |= {"candidates": 0, "buckets": 0, "plan": "forward"}
    if first and first.name in COMMANDS and len(explained.value) <= SHORT_BYTES:
        outcome["fix"] = executor.adviser.fix(request, explained.value, why_not.reason)
    _answer(link, await link.call(request), outcome, reads[-1] if reads else None)


async def _prepared(read: Read, executor: Executor) -> tuple[Plan, Last]:
    executor.screen(read)
    read.request = read.request._replace(time_limit=None)
    await executor.authorize(read)
    if (plan := executor.plan_at_once(read)) and isinstance(last := plan.steps(), Last):
        read.costs = {plan.name: plan.cost()}
        return plan, last
    await executor.begin(read)
    return await executor.prepare(read)


def _in_place_of(explained: Element, command: bytes) -> Element:
    """A command that has been run has what only the ``explain`` around it may have."""
    outer = {b"$db", b"lsid"} - fields(explained.value).keys()
    return explained._replace(value=document_of(part for part in elements(command) if part.name not in outer))


def _answer(link: Link, reply: Message, outcome: dict[str, Any], read: Read | None) -> None:
    costs = {name: round(cost) for name, cost in read.costs.items() if math.isfinite(cost)} if read else {}
    report = elements_of({"hotfield": {**outcome, "costs": costs}})
    is_ok = reply.number(b"ok") == 1
    link.answer(reply.with_body(document_of([*elements(reply.body), *report])) if is_ok else reply.wire)
