"""One cache: loading it, applying changes to it, and starting again when that fails.

A feed says only *which* documents changed. The mirror reads their values back, so changes can be
merged, repeated or applied late, and a large update costs no more than its cached fields.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Protocol, TypeVar

from bson import Timestamp
from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from ...cache.documents.collection import CollectionInfo
from ...kernels.graph.adjacency import TooManyEdges
from ...kernels.memory import Budget, NoRoomToSpill, OverBudget
from ..upstream.deployment import summary
from ..waiting import Backoff, Signal, cancel, stop_if_cancelled
from ..wire.errors import CommandError
from .definitions import Definition
from .source import Source, id_groups

_MAX_BACKLOG_IDS = 2_000_000
_LOAD_SHARE = 0.9
_MEMORY_POLL_SECONDS = 1
_MEMORY_RETRY_SECONDS = 600

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


def cluster_time(stamp: Timestamp) -> int:
    return stamp.time << 32 | stamp.inc


class State(StrEnum):
    LOADING = "loading"
    READY = "ready"
    SUSPENDED = "suspended"  # It will try again.
    DROPPED = "dropped"


@dataclass
class Changes:
    ids: set[bytes] = field(default_factory=set)
    altered: bool = False  # The collection's options or indexes.
    replaced: bool = False  # The whole collection.
    time: Timestamp | None = None  # On a replica set, that of the last one.

    def absorb(self, other: "Changes") -> None:
        self.ids |= other.ids
        self.altered |= other.altered
        self.time = other.time or self.time


class Origin(Protocol):
    """What a mirror needs of its feed."""

    sees_every_write: bool

    async def follow(self, mirror: "Mirror") -> None:
        """Return once every change that a load could miss from now on will reach ``mirror.apply``."""

    def read_concern(self, mirror: "Mirror") -> Mapping[str, Any]:
        """Under which a read sees all the changes reported so far."""


class Store(Protocol):
    """What a mirror fills. It has one writer at a time, and no change shows until ``publish``."""

    @property
    def documents(self) -> int: ...

    @property
    def nbytes(self) -> int: ...

    def put(self, batch: bytes) -> int: ...

    def replace(self, ids: Sequence[bytes], batches: Iterable[bytes]) -> None: ...

    def finish_loading(self) -> None: ...

    def publish(self) -> None: ...

    def needs_compaction(self) -> bool: ...

    def compaction(self) -> Iterator[bool]: ...


class Writers(NamedTuple):
    """The threads on which all mirrors fill their stores, and the memory that those may take."""

    threads: Executor
    budget: Budget


class Mirror:
    def __init__(
        self, definition: Definition, source: Source, origin: Origin, writers: Writers, new_store: Callable[[], Store]
    ) -> None:
        self.definition = definition
        self.name = str(definition.namespace)
        self.source = source
        self.state = State.LOADING
        self.problem: str | None = None
        self.store: Store | None = None  # Set only when ready.
        self.info: CollectionInfo | None = None  # None while the collection does not exist.
        self.over_budget = False  # That is the problem.
        self.read_until = 0  # Some values were read this late. Until the feed is as far, they are of mixed times.
        self._changed_at = 0
        self.is_shared = False  # By several caches.
        self.make_room: Callable[[Any], bool] = lambda _: False  # Given this mirror. True if memory was freed.
        self.needs_every_deletion = False  # Even at the cost of holding back other writes.
        self.has_leftovers = False  # It may hold documents whose deletion no feed will report.
        self.loaded = self.expected = self.loads = self.restarts = 0
        self.changed = Signal()  # The state, or how fresh the cache is.
        self._origin = origin
        self._writers = writers
        self._new_store = new_store
        self._backlog = Changes()
        self._writing = asyncio.Lock()
        self._garbage = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()  # The last is at work, and the others are ending.
        self._begin()

    @property
    def changed_at(self) -> int:
        """On a replica set, the store holds nothing from after this cluster time."""
        return max(self._changed_at, self.read_until)

    def reload(self, why: str) -> None:
        """Stop serving at once, and load afresh."""
        if self.state is not State.DROPPED:
            log.info("Reloading %r: %s", self.name, why)
            self.restarts += 1
            self._stop(State.LOADING)
            self._begin()

    def try_again(self) -> None:
        if self.state is State.SUSPENDED:
            self.reload("it was asked for again")

    def drop(self) -> asyncio.Future[Any]:
        """Stop at once. The result says when its work has ended."""
        self._stop(State.DROPPED)
        return asyncio.ensure_future(asyncio.wait(self._tasks))

    async def apply(self, changes: Changes) -> None:
        """Make ``changes`` visible, all at once. On ConnectionFailure none are, and the caller must repeat them."""
        if changes.replaced:
            self.reload("the collection was dropped or replaced")
            return
        async with self._writing:
            if self.state in (State.LOADING, State.READY):
                self._backlog.absorb(changes)
            if store := self.store:
                try:
                    await self._apply_backlog(store)
                except ConnectionFailure:
                    raise
                except Exception as error:
                    self.reload(self._explain(error))
            elif len(self._backlog.ids) > _MAX_BACKLOG_IDS:
                self.reload("too many documents changed while it loaded")

    def _begin(self) -> None:
        self._task = asyncio.create_task(self._keep(set(self._tasks)))
        self._tasks.add(self._task)
        self._task.add_done_callback(self._tasks.discard)

    def _stop(self, state: State, problem: str | None = None) -> None:
        if self._task is not asyncio.current_task():
            cancel(self._task)
        self.state, self.problem, self.store, self._backlog = state, problem, None, Changes()
        self.changed.send()

    async def _keep(self, ending: set[asyncio.Task[None]]) -> None:
        backoff = Backoff(first=0.25, longest=30)
        # A task that ended by cancellation would keep its traceback, and through that the whole store.
        with contextlib.suppress(asyncio.CancelledError):
            if ending:
                await asyncio.wait(ending)
                ending.clear()
            while True:
                try:
                    await self._compact_forever(await self._load())
                except Exception as error:
                    stop_if_cancelled()
                    problem = self._explain(error)
                    if self.over_budget and self.make_room(self):
                        self._stop(State.LOADING)
                        continue
                    self._stop(State.SUSPENDED, problem)
                    log.warning("Cache %r is suspended, and serves nothing: %s", self.name, self.problem)
                await (self._wait_for_memory() if self.over_budget else backoff.wait())
                self._stop(State.LOADING, self.problem)

    async def _wait_for_memory(self) -> None:
        """Until others have freed some, or long enough that the collection may have shrunk."""
        budget = self._writers.budget
        await asyncio.sleep(_MEMORY_POLL_SECONDS)  # For the abandoned store to go.
        used, deadline = budget.used, time.monotonic() + _MEMORY_RETRY_SECONDS
        while used - budget.used < budget.limit / 20 and time.monotonic() < deadline:
            await asyncio.sleep(_MEMORY_POLL_SECONDS)

    def _explain(self, error: Exception) -> str:
        self.over_budget = isinstance(error, OverBudget)
        if self.over_budget:
            error.__traceback__ = None  # It holds the abandoned store, and only a full collection would free it.
            less = "drop one of the collection's caches, which load as one" if self.is_shared else "cache fewer fields"
            limit = f"{self._writers.budget.limit:,} bytes for all caches"
            return f"it does not fit in --max-memory ({limit}). Raise that, or {less}"
        if not isinstance(error, PyMongoError | CommandError | TimeoutError | TooManyEdges | NoRoomToSpill):
            log.error("A fault in cache %r", self.name, exc_info=error)
        return summary(error)

    async def _load(self) -> Store:
        started = time.monotonic()
        self.loaded = self._changed_at = 0
        await self._origin.follow(self)
        self._backlog, self.has_leftovers = Changes(), False
        await self._describe()
        self.expected = await self.source.estimated_count() or 0
        store = self._new_store()
        await self._put_all(store, self.source.everything(self._origin.read_concern(self)))
        self.read_until = self.source.operation_time
        await self._write(store.finish_loading)
        await self._apply_backlog(store)  # Most of it, and the first publication, without holding up the feed.
        self._check_headroom()
        async with self._writing:
            await self._apply_backlog(store)
            stop_if_cancelled()
            self.state, self.problem, self.store = State.READY, None, store
        self.loads += 1
        self.changed.send()
        log.info(
            "Cache %r is ready: %s documents, %.1f MB, in %.1f s",
            *(
                self.name,
                f"{store.documents:,}",
                store.nbytes / 1e6,
                time.monotonic() - started,
            ),
        )
        return store

    async def _put_all(self, store: Store, batches: AsyncGenerator[bytes, None]) -> None:
        """Parse each batch while mongod prepares the next."""
        putting: asyncio.Future[int] | None = None
        async with contextlib.aclosing(batches):
            async for batch in batches:
                if putting:
                    self.loaded += await putting
                putting = self._write(store.put, batch)
                putting.add_done_callback(_take_exception)
                self._check_headroom()
        if putting:
            self.loaded += await putting

    def _check_headroom(self) -> None:
        """A load must leave room for the caches that are already serving to grow."""
        if self._writers.budget.used > _LOAD_SHARE * self._writers.budget.limit:
            raise OverBudget

    async def _apply_backlog(self, store: Store) -> None:
        changes, self._backlog = self._backlog, Changes()
        if changes.time:
            self._changed_at = max(self._changed_at, cluster_time(changes.time))
        try:
            if changes.altered:
                await self._describe()
            for ids in id_groups(list(changes.ids)):
                await self._write(store.replace, ids, await self._read_back(ids, changes.time))
        except ConnectionFailure:
            self._backlog.absorb(changes)  # What was applied must not be published without the rest.
            raise
        await self._write(store.publish)
        if store.needs_compaction():
            self._garbage.set()

    async def _read_back(self, ids: list[bytes], at: Timestamp | None) -> list[bytes]:
        """As they were ``at`` the changes, if mongod still knows, so that no part of a later transaction shows."""
        if at:
            with contextlib.suppress(OperationFailure):
                return [batch async for batch in self.source.by_id(ids, {"level": "snapshot", "atClusterTime": at})]
        batches = [batch async for batch in self.source.by_id(ids, self._origin.read_concern(self))]
        self.read_until = self.source.operation_time
        return batches

    async def _describe(self) -> None:
        self.info = await self.source.describe()
        self.has_leftovers |= bool(self.info and self.info.expires and not self._origin.sees_every_write)

    async def _compact_forever(self, store: Store) -> None:
        while True:
            await self._garbage.wait()
            self._garbage.clear()
            steps, more = store.compaction(), store.needs_compaction()
            while more:
                async with self._writing:
                    more = await self._write(next, steps, False)
                await asyncio.sleep(0.005)

    def _write(self, work: Callable[..., _Result], *arguments: Any) -> asyncio.Future[_Result]:
        return asyncio.get_running_loop().run_in_executor(self._writers.threads, work, *arguments)


def _take_exception(future: asyncio.Future[int]) -> None:
    """A load that ends early never awaits its last batch, whose failure is then of no interest."""
    if not future.cancelled() and isinstance(error := future.exception(), OverBudget):
        error.__traceback__ = None
