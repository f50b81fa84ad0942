"""Running a read, whatever its plan: authorize it, wait for its cache, keep its time limit, count it and verify it.

Whatever goes wrong in the proxy, the read is forwarded.
"""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from prometheus_client import Histogram

from ...cache.forward import Forward, Reason
from ...cache.rawbson.elements import document_of, elements
from ...cache.rawbson.kinds import MalformedBson
from ...kernels.devices.interface import DeviceFailed
from ..commands.batches import Batches, with_batch
from ..commands.call import Call, Failed, outcome_of
from ..commands.cursors import Cursors
from ..commands.rights import Denied, check_find
from ..commands.working_memory import WorkingMemory
from ..feeds.freshness import Freshness
from ..relay.link import Link
from ..wire.errors import CommandError, out_of_time
from ..wire.messages import EXHAUST_ALLOWED, MAX_READ_BYTES, MORE_TO_COME, Message, reply_frame
from .advice import Adviser
from .chooser import Chooser
from .plan import Asking, Finder, Last, Plan, Read, declined
from .request import SHORT_BYTES
from .trial import PASSED, is_worth_trial, trial
from .verify import Verifier

_SEARCH_THREADS = 16  # They mostly wait for devices.
_MEMORY_WAIT_SECONDS = 1
_INLINE_REPLY_BYTES = 1 << 18  # A longer reply is finished off the event loop.
_ERROR_END_BYTES = 512  # They hold its code, however long its message.
_LATENCY_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_NO_CACHE = Forward(Reason.NO_CACHE, "the collection has no cache; cacheCreate makes one")

Work = Coroutine[Any, Any, None]
_Result = TypeVar("_Result")

log = logging.getLogger(__name__)


class Executor:
    def __init__(self, freshness: Freshness, memory: WorkingMemory, chooser: Chooser, verifier: Verifier) -> None:
        self.chooser, self.cursors, self.adviser = chooser, Cursors(memory), Adviser()
        self.latency = Histogram(
            "hotfield_find_seconds",
            "From a read of a cached collection to its reply.",
            ["outcome"],
            registry=None,
            buckets=_LATENCY_BOUNDS,
        )
        self._served_seconds, self._forwarded_seconds = map(self.latency.labels, ("served", "forwarded"))
        self.is_serving = True
        self.uncached_reads = 0
        self._freshness, self._memory, self._verifier = freshness, memory, verifier
        self._finders: list[Finder] = []
        self._threads = ThreadPoolExecutor(_SEARCH_THREADS, thread_name_prefix="search")

    def register(self, finder: Finder) -> None:
        """The latest is asked first."""
        self._finders.insert(0, finder)

    def close(self) -> None:
        self._verifier.close()
        self._threads.shutdown(cancel_futures=True)

    def route(self, request: Message, link: Link, collection: bytes | None) -> Work | bool:
        """The work of serving a read. Or True if it has been answered, and False if it is to be relayed."""
        call = Call(request, link, time.perf_counter())
        command = request.body_up_to(SHORT_BYTES) if len(request.frame) > MAX_READ_BYTES else request.body
        reads, why_not = self.reads_of(call, command, collection)
        if not reads:
            self.uncached_reads += 1
            self._watch_forwarded(call, None, why_not)
        return self._start(call, reads)

    def reads_of(
        self, call: Call, command: bytes, collection: bytes | None, but: Finder | None = None
    ) -> tuple[list[Read], Forward]:
        """One for each cache that is concerned, and the reason in case there is none."""
        reads, why_not = [], _NO_CACHE
        for finder in self._finders:
            try:
                if finder is not but and (read := finder.read_of(call, command, collection)):
                    reads.append(read)
            except (Forward, MalformedBson) as error:
                why_not = forward_for(error)
        return reads, why_not

    def screen(self, read: Read) -> None:
        """Raises Forward or MalformedBson, as do the next three."""
        if not self.is_serving:
            raise Forward(Reason.PAUSED, "cacheServe has turned serving off")
        if read.call.request.sequences or read.call.request.flags & (MORE_TO_COME | EXHAUST_ALLOWED):
            raise Forward(Reason.OPTION, "the command has document sequences or unusual flags")
        if len(read.call.request.frame) > MAX_READ_BYTES:
            raise Forward(Reason.OPTION, f"the command is over {MAX_READ_BYTES:,} bytes")
        read.screen()

    async def authorize(self, read: Read) -> None:
        """Before a client's first plan or search, so that a stranger can neither use the devices nor time them."""
        request, link, _ = read.call
        self._freshness.check_server(read.mirror, link, read.needs_primary)
        try:
            await check_find(request, link, read.mirror.definition.namespace)
        except Denied as denial:
            link.readable.discard(read.mirror.name)
            raise outcome_of(denial.reply, "mongod refused this client") from denial
        link.readable.add(read.mirror.name)

    def plan_at_once(self, read: Read) -> Plan | None:
        """The plan that has the reply, or None if the read is worth a search or a trial, or is planned later."""
        if len(read.command) > SHORT_BYTES or not read.mirror.info:
            return None
        link = read.call.link
        if link.unguarded and self._freshness.is_primary(link) and (plan := read.instant_plan()):
            self._freshness.check_server(read.mirror, link, needs_primary=True)
            return plan
        read.recall()
        if not ((read.history and read.history.favours_search) or is_worth_trial(read)):
            self.chooser.ranked(read)
        return None

    async def begin(self, read: Read) -> None:
        """Have mongod authorize it again. A brief search runs while mongod does that.

        No ``_id`` may go to mongod before: the client can see its own commands there, even those that are refused.
        """
        if read.may_be_brief:
            self._freshness.check_server(read.mirror, read.call.link, read.needs_primary)
            await read.catch_up()
            await self._search_briefly(read)
        else:
            await self.authorize(read)
        if not (read.is_searched or read.costs) and read.history:
            read.history.note_long_search()
            self.chooser.ranked(read)

    async def _search_briefly(self, read: Read) -> None:
        async def search() -> None:
            read.is_searched = read.is_brief = read.search_briefly()

        if read.call.link.unguarded:
            await search()
            return
        searching = asyncio.create_task(search())
        try:
            await self.authorize(read)
        finally:
            await searching

    async def prepare(self, read: Read, tried: Sequence[str] = ()) -> tuple[Plan, Last]:
        """After ``begin``, run the best plan that has not been ``tried``, up to its last command."""
        if not (tried or read.may_be_brief):
            await read.catch_up()
        try:
            return await self._drive(read, tried)
        except Forward as forward:
            if forward.reason is not Reason.TOO_MANY_CANDIDATES or not await read.catch_up_further():
                raise
        return await self._drive(read, tried)

    async def narrowed(self, call: Call, command: bytes, collection: bytes, asker: Finder) -> bytes:
        """For a command that one kind of cache needs run: a cheaper one with the same reply, if another kind has one.

        Raises Failed or TimeoutError.
        """
        for read in self.reads_of(call, command, collection, but=asker)[0]:
            with contextlib.suppress(Forward, MemoryError):
                self.screen(read)
                if not call.link.unguarded and read.mirror.name not in call.link.readable:
                    await self.authorize(read)
                self.plan_at_once(read)
                await self.begin(read)
                async with self._memory.share(read.working_bytes(), patience=0):
                    plan, last = await self.prepare(read)
                if not last.finish:
                    self._note_use(read, plan)
                    return last.command
        return command

    def _start(self, call: Call, reads: Sequence[Read]) -> Work | bool:
        link = call.link
        for at, read in enumerate(reads):
            try:
                self.screen(read)
                if not link.unguarded and read.mirror.name not in link.readable:
                    return self._authorize_and_start(reads[at:])
                plan = self.plan_at_once(read)
            except Exception as error:
                self._watch_forwarded(call, read, forward_for(error))
                continue
            link.after_relay = None
            call.request.verified()
            if not plan or not plan.reply:
                return self._try_mongod(reads[at:]) if is_worth_trial(read) else self._serve(read)
            link.answer(reply_frame(plan.reply, call.request.request_id))
            self._note_served(read, plan)
            return True
        return False

    async def _authorize_and_start(self, reads: Sequence[Read]) -> None:
        call = reads[0].call
        try:
            await self.authorize(reads[0])
        except Forward as forward:
            self._watch_forwarded(call, reads[0], forward)
            call.link.relay(call.request)
        except Failed as failure:
            call.link.after_relay = None
            call.link.answer(failure.reply.wire)
        else:
            await self._start_again(reads)

    async def _try_mongod(self, reads: Sequence[Read]) -> None:
        call = reads[0].call
        if reply := await trial(reads[0]):
            call.link.answer(reply.wire)
            self._note_forwarded(call, reads[0], PASSED)(reply.frame)
        else:
            await self._start_again(reads)

    async def _start_again(self, reads: Sequence[Read]) -> None:
        call = reads[0].call
        if not (work := self._start(call, reads)):
            call.link.relay(call.request)
        elif work is not True:
            await work

    async def _serve(self, read: Read) -> None:
        request, link, _ = read.call
        try:
            await self.begin(read)
            async with self._memory.share(read.working_bytes(), _MEMORY_WAIT_SECONDS):
                plan = await self._answer(read)
        except (Denied, Failed, CommandError) as error:
            read.call.fail(error)
        except TimeoutError:
            read.call.fail(out_of_time())
        except ConnectionError:
            raise
        except Exception as error:
            self._watch_forwarded(read.call, read, forward_for(error))
            link.relay(request)
        else:
            self._note_served(read, plan)

    async def _answer(self, read: Read) -> Plan:
        call, tried = read.call, list[str]()
        while True:
            plan, (command, finish, _, known_reply) = await self.prepare(read, tried)
            reply = known_reply or await call.fetch(command)
            if not finish:
                call.link.answer(reply.wire)
                return plan
            try:
                is_short = len(reply.frame) <= _INLINE_REPLY_BYTES
                answer = finish(reply) if is_short else await self._on_thread(finish, reply)
            except Forward:
                tried.append(plan.name)
            else:
                body = answer if isinstance(answer, bytes) else await self._with_cursor(read, reply, answer)
                await call.link.reply(body, call.request)
                return plan

    async def _with_cursor(self, read: Read, reply: Message, batches: Batches) -> bytes:
        namespaces, request = read.namespaces, read.request
        batch = await batches.next(read.call, request.first_batch)
        cursor_id = (
            0 if request.is_single_batch else await self.cursors.open(read.call, namespaces[0], namespaces, batches)
        )
        return with_batch(reply, b"firstBatch", batch, cursor_id, str(namespaces[0]))

    async def _drive(self, read: Read, tried: Sequence[str]) -> tuple[Plan, Last]:
        stop, call, reply = None if read.is_brief else threading.Event(), read.call, None
        steps = self._steps(read, tried, stop)
        try:
            while True:
                step: bytes | tuple[Plan, Last]
                if read.has_brief_steps:
                    step = _advance(steps, reply)
                else:
                    async with read.time_limit():
                        step = await self._on_thread(_advance, steps, reply)
                if not isinstance(step, bytes):
                    return step
                reply = await call.fetch(_with_database(step, read))
        finally:
            if stop:
                stop.set()  # If the client has left or its time is up, the scan ends too.

    def _steps(self, read: Read, tried: Sequence[str], stop: threading.Event | None) -> Asking[tuple[Plan, Last]]:
        if not read.is_searched:
            if not read.costs:
                self.chooser.ranked(read)
            yield from read.search(stop)
            read.is_searched = True
        why_not = declined("the documents changed while they were read")
        for plan in self.chooser.ranked(read):
            try:
                if plan.name not in tried:
                    steps = plan.steps()
                    return plan, steps if isinstance(steps, Last) else (yield from steps)
            except Forward as forward:
                why_not = forward
        raise why_not

    async def _on_thread(self, work: Callable[..., _Result], *arguments: object) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)

    def _note_served(self, read: Read, plan: Plan) -> None:
        self._served_seconds.observe(read.call.seconds)
        self._note_use(read, plan)

    def _note_use(self, read: Read, plan: Plan) -> None:
        log.debug(
            "Served a read of %r by the plan %s, from %d candidates", read.mirror.name, plan.name, read.candidates
        )
        read.tally.served += 1
        saved = max(read.forward_cost - read.costs.get(plan.name, 0), 0)
        read.tally.saved_seconds += saved / 1e6
        read.note_saved(saved)
        read.remember()
        self._verifier.sample(read)

    def _watch_forwarded(self, call: Call, read: Read | None, forward: Forward) -> None:
        finished = self._note_forwarded(call, read, forward)
        call.link.after_relay = None if call.link.muted else finished

    def _note_forwarded(self, call: Call, read: Read | None, forward: Forward) -> Callable[[bytes], None]:
        """Returns what to call with the last bytes of mongod's reply."""
        reason = forward.reason

        def finished(reply_end: bytes) -> None:
            seconds = call.seconds
            self.adviser.note(call.request, reason, seconds, reply_end)
            if read:
                self._forwarded_seconds.observe(seconds)
                if b"Unauthorized\0" in reply_end[-_ERROR_END_BYTES:]:
                    call.link.readable.discard(read.mirror.name)
                elif read.history:
                    read.history.note_forwarded(reason, seconds)

        if read:
            read.tally.forwarded[reason] += 1
            log.debug("Forwarded a read of %r (%s): %s", read.mirror.name, reason, forward.detail)
        return finished


def forward_for(error: Exception) -> Forward:
    if isinstance(error, Forward):
        return error
    if isinstance(error, MemoryError):
        return Forward(Reason.MEMORY, "other queries hold the working memory that --max-memory leaves")
    if isinstance(error, DeviceFailed):  # The next scan gives it up.
        return Forward(Reason.FAULT, f"device {error.device.name} failed")
    if isinstance(error, MalformedBson):
        return Forward(Reason.REFUSED, "the command is not valid BSON")
    log.error("A fault in serving a read", exc_info=error)
    return Forward(Reason.FAULT, "the proxy failed to serve it; its log says why")


def _with_database(command: bytes, read: Read) -> bytes:
    """A command within an ``explain`` names none."""
    if b"$db" in read.request.options:
        return command
    return document_of([*elements(command), *read.call.request.picked((b"$db",))])


def _advance(steps: Asking[_Result], reply: Message | None) -> bytes | _Result:
    try:
        return steps.send(reply) if reply else next(steps)
    except StopIteration as end:
        result: _Result = end.value
        return result
