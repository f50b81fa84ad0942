"""One collection's copy: loading it, applying changes to it, and starting again when that fails.

A feed says only *which* documents changed. The mirror reads their values back, so changes can be
merged, repeated or applied late, and a large update costs no more than its cached fields.
"""

import asyncio
import contextlib
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Protocol, TypeVar

from bson import Timestamp
from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from ...cache.documents.collection import CollectionInfo
from ...cache.saved import Tree, Write
from ...kernels.graph.adjacency import TooManyEdges
from ...kernels.memory import Budget, NoRoomToSpill, OverBudget
from ..upstream.deployment import summary
from ..waiting import Backoff, Signal, cancel, stop_if_cancelled
from ..wire.errors import CommandError
from .changes import Changes, Place, Resumed, cluster_time
from .definitions import Definition
from .folder import StateFolder
from .room import Room
from .saving import SavedState
from .scan_cursor import LoadCursors
from .source import Source, id_groups

_MAX_BACKLOG_IDS = 2_000_000
_STEP_PAUSE_SECONDS = 0.005
_TORN_POLL_SECONDS = 0.05

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


class State(StrEnum):
    LOADING = "loading"
    READY = "ready"
    SUSPENDED = "suspended"  # It will try again.
    DROPPED = "dropped"


class Origin(Protocol):
    """What a mirror needs of its feed."""

    sees_every_write: bool
    problem: str | None  # Why mongod cannot be followed just now.

    async def follow(self, mirror: "Mirror") -> None:
        """Return once every change that a load could miss from now on will reach ``mirror.apply``."""

    def read_concern(self, mirror: "Mirror") -> Mapping[str, Any]:
        """Under which a read sees all the changes reported so far."""

    def applied(self, mirror: "Mirror") -> int:
        """The time up to which every change has reached the mirror."""

    async def place(self, mirror: "Mirror", applied: int) -> Place:
        """For what the mirror holds now. Raises PyMongoError."""

    async def resume(self, mirror: "Mirror", place: Place, most_ids: int) -> Resumed:
        """After ``follow``, what has changed since a place. Raises Unusable or PyMongoError."""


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

    def saver(self) -> Callable[[Write], None]: ...


@dataclass(frozen=True)
class Writers:
    """What all mirrors share as they fill their stores."""

    threads: Executor
    room: Room
    cursors: LoadCursors
    folder: StateFolder | None

    @property
    def budget(self) -> Budget:
        return self.room.budget


class Mirror(ABC):
    def __init__(self, definition: Definition, source: Source, origin: Origin, writers: Writers, saved_as: str) -> None:
        """``saved_as`` tells its saved state from any other."""
        self.definition = definition
        self.name = str(definition.namespace)
        self.source, self.origin = source, origin
        self.state = State.LOADING
        self.problem: str | None = None
        self.store: Store | None = None  # Set only when ready.
        self.info: CollectionInfo | None = None  # None while the collection does not exist.
        self.over_budget = False  # That is the problem.
        self.read_until = 0  # Some values were read this late. Until the feed is as far, they are of mixed times.
        self._changed_at = 0
        self.needs_every_deletion = False  # Even at the cost of holding back other writes.
        self.has_leftovers = False  # It may hold documents whose deletion no feed will report.
        self.is_restored = False  # The store came from saved state.
        self.loaded = self.expected = self.loads = self.restarts = 0
        self.changed = Signal()  # The state, or how fresh the cache is.
        self.saved = SavedState(self, writers.folder, saved_as)
        self._writers = writers
        self._backlog = Changes()
        self._writing = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()  # The last is at work, and the others are ending.
        self._begin()

    @property
    def changed_at(self) -> int:
        """On a replica set, the store holds nothing from after this cluster time."""
        return max(self._changed_at, self.read_until)

    def reload(self, why: str, may_restore: bool = False) -> None:
        """Stop serving at once, and load afresh. It ``may_restore`` if nothing casts doubt on what was saved."""
        if self.state is not State.DROPPED:
            log.info("Reloading %r: %s", self.name, why)
            if not may_restore:
                self.saved.discard()
            self.restarts += 1
            self._stop(State.LOADING)
            self._begin()

    def try_again(self) -> None:
        if self.state is State.SUSPENDED:
            self.reload("it was asked for again", may_restore=True)

    def drop(self) -> asyncio.Future[Any]:
        """Stop at once. The result says when its work has ended."""
        self._stop(State.DROPPED)
        self.saved.drop()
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

    @contextlib.asynccontextmanager
    async def between_changes(self) -> AsyncIterator[None]:
        """A turn at the store, when it holds no half of a change. Do not cancel a write that others must follow."""
        while True:
            async with self._writing:
                if not (self.store and self._backlog.ids):
                    stop_if_cancelled()
                    yield
                    return
            await asyncio.sleep(_TORN_POLL_SECONDS)

    def write(self, work: Callable[..., _Result], *arguments: Any) -> asyncio.Future[_Result]:
        return asyncio.get_running_loop().run_in_executor(self._writers.threads, work, *arguments)

    # For the kinds of mirror.

    @abstractmethod
    async def _new_store(self) -> Store: ...

    @abstractmethod
    async def _restore(self, saved: Tree, is_same_member: bool) -> Store:
        """Raises Unusable, OSError or OverBudget."""

    @abstractmethod
    async def _await_room(self) -> None:
        """After OverBudget: suspend what did not fit, and return when a load is worth another try."""

    async def _maintain(self, store: Store) -> None:
        """For as long as the store serves."""
        self.saved.note_unmapped()
        await asyncio.Event().wait()

    async def _check_room(self, store: Store) -> None:
        """Between the batches of a load."""
        if self._writers.room.free < 0:
            raise OverBudget

    def _note_published(self, store: Store) -> None:
        return

    # Loading.

    def _begin(self) -> None:
        self._task = asyncio.create_task(self._keep(set(self._tasks)))
        self._tasks.add(self._task)
        self._task.add_done_callback(self._tasks.discard)

    def _stop(self, state: State, problem: str | None = None) -> None:
        if self._task is not asyncio.current_task():
            cancel(self._task)
        self.state, self.problem, self.store, self._backlog = state, problem, None, Changes()
        self.saved.detach()
        self.changed.send()

    def _suspend(self, problem: str, over_budget: bool) -> None:
        stop_if_cancelled()
        self.over_budget = over_budget
        self._stop(State.SUSPENDED, problem)
        log.warning("Cache %r is suspended, and serves nothing: %s", self.name, problem)

    async def _keep(self, ending: set[asyncio.Task[None]]) -> None:
        backoff = Backoff(first=0.25, longest=30)
        # A task that ended by cancellation would keep its traceback, and through that the whole store.
        with contextlib.suppress(asyncio.CancelledError):
            if ending:
                await asyncio.wait(ending)
                ending.clear()
            while True:
                try:
                    await self._maintain(await self._load())
                except Exception as error:
                    stop_if_cancelled()
                    problem, over_budget = self._explain(error), isinstance(error, OverBudget)
                if over_budget:
                    self._stop(State.LOADING)
                    await self._await_room()
                else:
                    self._suspend(problem, over_budget=False)
                    await backoff.wait()
                stop_if_cancelled()
                self._stop(State.LOADING, self.problem)

    def _explain(self, error: Exception) -> str:
        if isinstance(error, OverBudget):
            error.__traceback__ = None  # It holds the abandoned store, and only a full collection would free it.
            return "it has outgrown --max-memory"
        if not isinstance(error, PyMongoError | CommandError | TimeoutError | TooManyEdges | NoRoomToSpill):
            log.error("A fault in cache %r", self.name, exc_info=error)
        return summary(error)

    async def _load(self) -> Store:
        started = time.monotonic()
        self.loaded = self._changed_at = 0
        await self.saved.opened()
        await self.origin.follow(self)
        self._backlog, self.has_leftovers = Changes(), False
        await self._describe()
        self.expected = await self.source.estimated_count() or 0
        restored = await self._from_saved_state()
        store = restored or await self._from_mongod()
        await self._apply_backlog(store)  # Most of it, and the first publication, without holding up the feed.
        await self._check_room(store)
        async with self._writing:
            await self._apply_backlog(store)
            stop_if_cancelled()
            self.state, self.problem, self.store, self.over_budget = State.READY, None, store, False
            self.is_restored, self.loads = bool(restored), self.loads + (not restored)
            self._note_published(store)
        self.changed.send()
        log.info(
            "Cache %r is ready: %s documents, %.1f MB, %s %.2f s",
            *(self.name, f"{store.documents:,}", store.nbytes / 1e6),
            *("restored in" if restored else "in", time.monotonic() - started),
        )
        return store

    async def _from_saved_state(self) -> Store | None:
        if not (found := await self.saved.restore(self._restore)):
            return None
        store, changed_ids = found
        self.source.forget_reads()
        self._backlog.ids |= changed_ids
        await self._read_back([], None)  # It tells the member, and a time that all the saved values precede.
        return store

    async def _from_mongod(self) -> Store:
        store = await self._new_store()
        self.source.forget_reads()
        await self._put_all(store, self._everything())
        self.read_until = self.source.operation_time
        await self.write(store.finish_loading)
        return store

    def _everything(self) -> AsyncGenerator[bytes, None]:
        return self.source.everything(self.origin.read_concern(self), self.expected, self._writers.cursors)

    async def _put_all(self, store: Store, batches: AsyncGenerator[bytes, None]) -> None:
        """Parse each batch while mongod prepares the next."""
        putting: asyncio.Future[int] | None = None
        async with contextlib.aclosing(batches):
            async for batch in batches:
                if putting:
                    self.loaded += await putting
                await self._check_room(store)
                putting = self.write(store.put, batch)
                putting.add_done_callback(_take_exception)
        if putting:
            self.loaded += await putting

    # Changes.

    async def _apply_backlog(self, store: Store) -> None:
        changes, self._backlog = self._backlog, Changes()
        if changes.time:
            self._changed_at = max(self._changed_at, cluster_time(changes.time))
        self.saved.note(changes.ids)
        try:
            if changes.altered:
                await self._describe()
            # A read at an old time makes mongod step over every key inserted since, and nothing so old is served.
            at = None if changes.is_late else changes.time
            for ids in id_groups(list(changes.ids)):
                await self.write(store.replace, ids, await self._read_back(ids, at))
        except ConnectionFailure:
            self._backlog.absorb(changes)  # What was applied must not be published without the rest.
            raise
        await self.write(store.publish)
        self._note_published(store)

    async def _read_back(self, ids: list[bytes], at: Timestamp | None) -> list[bytes]:
        """As they were ``at`` the changes, if mongod still knows, so that no part of a later transaction shows."""
        if at:
            with contextlib.suppress(OperationFailure):
                return [batch async for batch in self.source.by_id(ids, {"level": "snapshot", "atClusterTime": at})]
        batches = [batch async for batch in self.source.by_id(ids, self.origin.read_concern(self))]
        self.read_until = self.source.operation_time
        return batches

    async def _describe(self) -> None:
        self.info = await self.source.describe()
        self.has_leftovers |= bool(self.info and self.info.expires and not self.origin.sees_every_write)

    async def _in_steps(self, steps: Iterator[bool], goes_on: Callable[[], bool] = lambda: True) -> None:
        """Long work on a store that is serving, with changes between its steps."""
        more = True
        while more and goes_on():
            async with self.between_changes():
                more = await self.write(next, steps, False)
                if self.store:
                    self._note_published(self.store)
            await asyncio.sleep(_STEP_PAUSE_SECONDS)


def _take_exception(future: asyncio.Future[int]) -> None:
    """A load that ends early never awaits its last batch, whose failure is then of no interest."""
    if not future.cancelled() and isinstance(error := future.exception(), OverBudget):
        error.__traceback__ = None
