"""One graph: a mirror for each of its collections, and the wait until a query may read them."""

import asyncio
import contextlib
import functools
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from typing import NamedTuple, TypeVar

from pymongo.errors import PyMongoError

from ...cache.documents.partition import BucketLimits
from ...cache.forward import Forward
from ...cache.graphs.attributes import AttributeStore
from ...cache.graphs.edges import EdgeStore
from ...cache.graphs.graph import Graph
from ...cache.graphs.rankings import Rankings
from ...cache.graphs.splits import Splits
from ...cache.graphs.view import View
from ...cache.placement import Placement
from ..feeds.feed import Feed
from ..feeds.writes import Writes
from ..mirror.definitions import Definition
from ..mirror.mirror import Mirror, State, Store, Workshop
from ..mirror.source import Source
from ..relay.link import Link
from ..upstream.deployment import Deployment
from ..waiting import cancel
from ..wire.errors import Code, CommandError
from .definition import GraphDefinition

_POLL_SECONDS = 0.02
_TURN_POLL_SECONDS = 0.002
_SURVEY_SECONDS = 10
_LEAST_DEAD_VERTICES = 100_000

_Result = TypeVar("_Result")


class Followed(NamedTuple):
    """A deployment, and how its caches are kept fresh."""

    deployment: Deployment
    feed: Feed
    registry: Feed | Writes  # Where a mirror is added.


class Tools(NamedTuple):
    """What the graphs of one proxy share."""

    sources: Mapping[str | None, Followed]  # None names the upstream.
    workshop: Workshop
    placement: Placement
    limits: BucketLimits
    threads: Executor
    reordering: Executor


class Restarted(Exception):
    """The graph lost a store while a query was on its way."""


class GraphCache:
    def __init__(self, definition: GraphDefinition, tools: Tools, compiled: Future[None]) -> None:
        """It counts as loading until the kernels are ``compiled``."""
        self.definition = definition
        self.name = str(definition.namespace)
        self.served = self.forwarded = 0
        self.graph, self._splits = Graph(tools.workshop.writers), Splits(tools.placement)
        self.placement = tools.placement
        self.rankings = Rankings(tools.reordering)
        self.mirrors: list[Mirror] = []  # Of the edge collections, and then of the vertices.
        self._tools = tools
        self._compiled = compiled
        self._origins: list[Followed] = []
        for index, (source, mirrored) in enumerate(definition.mirrored()):
            origin, new_store = tools.sources[source], functools.partial(self._new_store, index, mirrored)
            mirror = Mirror(mirrored, Source(origin.deployment, mirrored), origin.feed, tools.workshop, new_store)
            mirror.needs_every_deletion = True
            origin.registry.add(mirror)
            self.mirrors.append(mirror)
            self._origins.append(origin)
        self._survey = asyncio.create_task(self._survey_forever())

    async def drop(self) -> None:
        cancel(self._survey)
        self.rankings.close()
        for mirror, origin in zip(self.mirrors, self._origins, strict=True):
            origin.registry.remove(mirror)
        await asyncio.wait([self._survey, *(mirror.drop() for mirror in self.mirrors)])

    @property
    def state(self) -> State:
        states = {State.READY if self._compiled.done() else State.LOADING, *(mirror.state for mirror in self.mirrors)}
        return next(state for state in (State.DROPPED, State.SUSPENDED, State.LOADING, State.READY) if state in states)

    @property
    def problem(self) -> str | None:
        return next((f"{mirror.name!r}: {mirror.problem}" for mirror in self.mirrors if mirror.problem), None)

    @property
    def nbytes(self) -> int:
        tables = self.graph.vertices.nbytes + self.graph.labels.nbytes + self.rankings.nbytes
        return tables + sum(mirror.store.nbytes for mirror in self.mirrors if mirror.store)

    @property
    def edge_stores(self) -> list[EdgeStore]:
        return [mirror.store for mirror in self.mirrors if isinstance(mirror.store, EdgeStore)]

    @property
    def _attribute_store(self) -> AttributeStore | None:
        last = self.mirrors[-1].store
        return last if isinstance(last, AttributeStore) else None

    def lag(self) -> float:
        return max(origin.feed.lag() for origin in self._origins)

    async def settled(self) -> None:
        """Until it is no longer loading."""
        while self.state is State.LOADING:
            await asyncio.sleep(_POLL_SECONDS)

    async def catch_up(self, link: Link, after: int) -> None:
        """Until the graph has every write that a query must see. The caller limits the time. Raises CommandError."""
        while True:
            await self.settled()
            if self.state is not State.READY:
                raise CommandError(Code.OperationFailed, f"The graph is {self.state}. {self.problem or ''}".strip())
            with contextlib.suppress(Forward, PyMongoError):
                for mirror, origin in zip(self.mirrors, self._origins, strict=True):
                    if origin is self._tools.sources[None]:
                        await origin.feed.await_current(mirror, after, link.process)
                    else:
                        await origin.feed.await_current(mirror, 0, None)
                graph, version = self.graph, self.graph.coming_version
                while graph.version < min(version, graph.coming_version):  # Here, and not on a thread that others need.
                    await asyncio.sleep(_TURN_POLL_SECONDS)
                if self._is_whole():
                    return
            await asyncio.sleep(_POLL_SECONDS)

    def _is_whole(self) -> bool:
        if self.graph.failure:
            self._restart(f"a change could not be made ({self.graph.failure!r})")
        for mirror, origin in zip(self.mirrors, self._origins, strict=True):
            if mirror.traits and (problem := origin.feed.blind_spot(mirror.traits)):
                raise CommandError(Code.IllegalOperation, f"{mirror.name!r} {problem}")
            if mirror.has_leftovers and mirror.state is State.READY:
                mirror.reload("the documents that a delete removed could not be told")
        return self.state is State.READY

    async def read(self, work: Callable[[View], _Result], only: Mirror | None = None) -> _Result:
        """Straight after ``catch_up``, do work on a thread, over all edge collections or ``only`` one.

        Raises Restarted.
        """
        stop, graph, splits, attributes = threading.Event(), self.graph, self._splits, self._attribute_store
        edges = [only.store] if only and isinstance(only.store, EdgeStore) else self.edge_stores

        def run() -> _Result:
            with View(edges, attributes, splits, stop) as view:
                return work(view)

        try:
            return await asyncio.get_running_loop().run_in_executor(self._tools.threads, run)
        except Exception as error:
            if error is graph.failure:
                raise Restarted from None
            raise
        finally:
            stop.set()  # If the client has left or its time is up, the work ends too.

    async def count_vertices(self) -> int:
        """It takes no turn, so under writes it is only close."""
        if self.state is not State.READY:
            return 0
        view = View(self.edge_stores, self._attribute_store, self._splits, threading.Event())
        return len(await asyncio.to_thread(view.all_vertices))

    def _new_store(self, index: int, mirrored: Definition) -> Store:
        if self.graph.failure:
            self._restart("a change could not be made", but=self.mirrors[index])
        if index < len(self.definition.edges):
            return EdgeStore(self.graph, *self.definition.ends, self.definition.weight, self.definition.label)
        return AttributeStore(self.graph, mirrored.fields, self.placement, self._tools.limits)

    def _restart(self, why: str, but: Mirror | None = None) -> None:
        self.graph, self._splits = Graph(self._tools.workshop.writers), Splits(self.placement)
        self.rankings.forget()
        for mirror in self.mirrors:
            if mirror is not but:
                mirror.reload(why)

    async def _survey_forever(self) -> None:
        """The table of vertices only grows, so it is begun again when most of them have gone."""
        surveyed = 0
        while True:
            await asyncio.sleep(_SURVEY_SECONDS)
            known = len(self.graph.vertices)
            if self.state is State.READY and known > surveyed * 1.1:
                surveyed, living = known, await self.count_vertices()
                if known - living > max(living, _LEAST_DEAD_VERTICES):
                    surveyed = 0
                    self._restart("most of the vertices that it has known are gone")
