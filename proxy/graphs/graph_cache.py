"""One graph: a mirror for each of its collections, and the wait until a query may read them."""

import asyncio
import contextlib
import functools
import json
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, TypeVar, cast

from pymongo.errors import PyMongoError

from ...cache.forward import Forward, Reason
from ...cache.graphs.attributes import Attributes
from ...cache.graphs.edges import EdgeStore
from ...cache.graphs.graph import Graph
from ...cache.graphs.links import Linked, Links
from ...cache.graphs.rankings import Rankings
from ...cache.graphs.splits import Splits
from ...cache.graphs.view import View
from ...kernels.overtime import Overtime
from ..catalog.registry import Resources
from ..catalog.sharing import NO_USAGE
from ..commands.working_memory import Share
from ..mirror.edges import EdgeMirror
from ..mirror.mirror import Mirror, State
from ..mirror.source import Source
from ..mirror.subscription import Subscription
from ..mirror.tally import Tally
from ..relay.link import Link
from ..waiting import cancel
from ..wire.errors import Code, CommandError
from .definition import GraphDefinition

_WORKING_BYTES_PER_VERTEX = 30
_POLL_SECONDS = 0.02
_TURN_POLL_SECONDS = 0.002
_SURVEY_SECONDS = 10
_LEAST_DEAD_VERTICES = 100_000

_Result = TypeVar("_Result")


class Restarted(Exception):
    """The graph lost a store while a query was on its way."""


class GraphCache:
    def __init__(
        self, definition: GraphDefinition, resources: Resources, compiled: Future[None], is_auto: bool = False
    ) -> None:
        """It counts as loading until the kernels are ``compiled``."""
        self.definition = definition
        self.name = str(definition.namespace)
        self.tally = Tally()
        self.placement = resources.placement.pinned(definition.devices)
        self.graph, self._splits = Graph(resources.writers.threads), Splits(self.placement)
        self.rankings = Rankings(resources.background)
        self.edge_mirrors: list[EdgeMirror] = []
        self.subscription: Subscription | None = None  # On the vertex collection.
        self.links: dict[int, Subscription] = {}  # On the edge collections whose $graphLookup needs them, by index.
        self.is_auto = is_auto
        self.saved_cost: float | None = None  # The microseconds that it has saved since --auto-cache last asked.
        self._resources = resources
        self._compiled = compiled
        self._origins = [resources.sources[source] for source, _ in definition.mirrored()]
        for index, (_, mirrored) in enumerate(definition.mirrored()[: len(definition.edges)]):
            origin, new_store = self._origins[index], functools.partial(self._new_store, index)
            held = (str(definition.edges[index]), *definition.ends, definition.weight, definition.label)
            source, saved_as = Source(origin.deployment, mirrored), f"edges:{json.dumps([self.name, *held])}"
            mirror = EdgeMirror(
                mirrored,
                source,
                origin.feed,
                resources.writers,
                saved_as,
                new_store,
                functools.partial(self._link, index),
            )
            mirror.is_auto = is_auto
            origin.registry.add(mirror)
            self.edge_mirrors.append(mirror)
            if "_id" in definition.ends or mirror.saved.earlier_notes().get("links"):
                self._link(index)
        self._subscribe_to_vertices()
        self._survey = asyncio.create_task(self._survey_forever())

    async def drop(self) -> None:
        cancel(self._survey)
        self.rankings.close()
        for mirror, origin in zip(self.edge_mirrors, self._origins, strict=False):
            origin.registry.remove(mirror)
        if subscription := self.subscription:
            self.subscription = None
            self._resources.shared.remove(subscription)
        while self.links:
            self._resources.shared.remove(self.links.popitem()[1])
        await asyncio.wait([self._survey, *(mirror.drop() for mirror in self.edge_mirrors)])
        await self._resources.shared.ended(self.definition.vertices)

    def try_again(self) -> None:
        for mirror in self.edge_mirrors:
            mirror.try_again()
        for subscription in filter(None, [self.subscription, *self.links.values()]):
            subscription.mirror.retry(subscription)

    @property
    def mirrors(self) -> list[Mirror]:
        return [*self.edge_mirrors, *([self.subscription.mirror] if self.subscription else [])]

    @property
    def parts(self) -> list[EdgeMirror | Subscription]:
        """Each loads by itself."""
        return [*self.edge_mirrors, *([self.subscription] if self.subscription else [])]

    @property
    def state(self) -> State:
        states = {State.READY if self._compiled.done() else State.LOADING, *(part.state for part in self.parts)}
        return next(state for state in (State.DROPPED, State.SUSPENDED, State.LOADING, State.READY) if state in states)

    @property
    def problem(self) -> str | None:
        return next((f"{str(one.definition.namespace)!r}: {one.problem}" for one in self.parts if one.problem), None)

    @property
    def over_budget(self) -> bool:
        return any(part.over_budget for part in self.parts)

    def usage(self) -> dict[str, Any]:
        usage = self._resources.shared.usage(self.subscription) if self.subscription else NO_USAGE
        tables = self.graph.vertices.nbytes + self.graph.labels.nbytes + self.rankings.nbytes
        links = sum(self._resources.shared.usage(one)["bytes"] for one in self.links.values())
        edges = sum(store.nbytes for store in self.edge_stores)
        return {**usage, "bytes": usage["bytes"] + tables + edges + links, "linkBytes": links}

    @property
    def edge_stores(self) -> list[EdgeStore]:
        return [mirror.store for mirror in self.edge_mirrors if mirror.store]

    @property
    def _attributes(self) -> Attributes | None:
        return cast(Attributes | None, self.subscription.follower) if self.subscription else None

    @property
    def times(self) -> bytes | None:
        """For a causal session, the upstream's words for a time that covers all that the graph holds of it."""
        upstream = self._resources.sources[None].feed
        sources = [mirror.source for mirror in self.mirrors if mirror.origin is upstream]
        return max(sources, key=lambda source: source.operation_time).times if sources else None

    def lag(self) -> float:
        return max(origin.feed.lag() for origin in self._origins)

    async def settled(self) -> None:
        """Until it is no longer loading."""
        while self.state is State.LOADING:
            await asyncio.sleep(_POLL_SECONDS)

    def has_links(self, index: int) -> bool:
        return index in self.links and self.links[index].state is State.READY

    async def linked(self, index: int, link: Link, after: int) -> Linked:
        """An upstream collection's links, with all that a query must see. The caller limits the time.

        Raises Forward.
        """
        self._link(index)
        while (subscription := self.links.get(index)) and subscription.state in (State.LOADING, State.READY):
            mirror, freshness = subscription.mirror, self._origins[index].freshness
            with contextlib.suppress(Forward, PyMongoError):
                await freshness.await_current(mirror, self.definition.consistency, after, link.process)
                if freshness.is_whole(mirror) and isinstance(links := subscription.follower, Links):
                    return links.linked
            await asyncio.sleep(_POLL_SECONDS)
        raise Forward(Reason.NOT_READY, f"the graph's links are not there: {subscription and subscription.problem}")

    async def links_settled(self) -> None:
        while any(one.state is State.LOADING for one in self.links.values()):
            await asyncio.sleep(_POLL_SECONDS)

    def _link(self, index: int) -> None:
        mirror, (source, _) = self.edge_mirrors[index], self.definition.edges[index]
        if index not in self.links and not source and mirror.state is not State.DROPPED:
            fields, follower = self.definition.ends, functools.partial(Links, self.definition.ends)
            self.links[index] = Subscription(
                replace(mirror.definition, fields=fields), (), follower, is_auto=self.is_auto
            )
            self._resources.shared.add(self.links[index])
            mirror.saved.notes["links"] = True

    async def catch_up(self, link: Link, after: int) -> None:
        """Until the graph has every write that a query must see. The caller limits the time. Raises CommandError."""
        while True:
            await self.settled()
            if self.state is not State.READY:
                raise CommandError(Code.OperationFailed, f"The graph is {self.state}. {self.problem or ''}".strip())
            with contextlib.suppress(Forward, PyMongoError):
                mirrors, consistency = self.mirrors, self.definition.consistency
                for mirror, origin in zip(mirrors, self._origins, strict=True):
                    if origin is self._resources.sources[None]:
                        await origin.freshness.await_current(mirror, consistency, after, link.process)
                    else:
                        await origin.freshness.await_current(mirror, consistency, 0, None)
                graph, version = self.graph, self.graph.coming_version
                while graph.version < min(version, graph.coming_version):  # Here, and not on a thread that others need.
                    await asyncio.sleep(_TURN_POLL_SECONDS)
                if graph is self.graph and self._is_whole():
                    return
            await asyncio.sleep(_POLL_SECONDS)

    def _is_whole(self) -> bool:
        if self.graph.failure:
            self._restart(f"a change could not be made ({self.graph.failure!r})")
        whole = [origin.freshness.is_whole(mirror) for mirror, origin in zip(self.mirrors, self._origins, strict=True)]
        return all(whole) and self.state is State.READY

    async def read(
        self, work: Callable[[View], _Result], only: EdgeMirror | None = None, may_be_brief: bool = False
    ) -> _Result:
        """Straight after ``catch_up``, do work on a thread, over all edge collections or ``only`` one.

        Work that ``may_be_brief`` is first tried on the event loop. It must spend the view's allowance before any step
        that could be long. Raises Restarted.
        """
        graph, splits, attributes, stop = self.graph, self._splits, self._attributes, None
        edges = [mirror.store for mirror in ([only] if only else self.edge_mirrors) if mirror.store]
        if len(edges) < (1 if only else len(self.edge_mirrors)):
            raise Restarted

        def run() -> _Result:
            with View(edges, attributes, splits, stop) as view:
                return work(view)

        try:
            if may_be_brief:
                with contextlib.suppress(Overtime):
                    return run()
            stop = threading.Event()
            return await self.on_thread(run)
        except Exception as error:
            if error is graph.failure:
                raise Restarted from None
            raise
        finally:
            if stop:
                stop.set()  # If the client has left or its time is up, the work ends too.

    def on_thread(self, work: Callable[[], _Result]) -> asyncio.Future[_Result]:
        return asyncio.get_running_loop().run_in_executor(self._resources.threads, work)

    def working_memory(self) -> contextlib.AbstractAsyncContextManager[Share]:
        """For one query."""
        return self._resources.memory.share(self.working_bytes)

    @property
    def working_bytes(self) -> int:
        return _WORKING_BYTES_PER_VERTEX * len(self.graph.vertices)

    async def count_vertices(self) -> int:
        """It takes no turn, so under writes it is only close."""
        if self.state is not State.READY:
            return 0
        view = View(self.edge_stores, self._attributes, self._splits, threading.Event())
        return len(await asyncio.to_thread(view.all_vertices))

    def _new_store(self, index: int) -> EdgeStore:
        if self.graph.failure:
            self._restart("a change could not be made", but=self.edge_mirrors[index])
        return EdgeStore(self.graph, *self.definition.ends, self.definition.weight, self.definition.label)

    def _subscribe_to_vertices(self) -> None:
        if self.definition.vertices:
            attributes, earlier = self.definition.attributes, self.subscription
            follower = functools.partial(Attributes, self.graph, attributes, self.placement)
            self.subscription = Subscription(
                self.definition.mirrored()[-1][1], attributes, follower, is_auto=self.is_auto
            )
            self._resources.shared.add(self.subscription, instead_of=earlier)

    def _restart(self, why: str, but: Mirror | None = None) -> None:
        self.graph, self._splits = Graph(self._resources.writers.threads), Splits(self.placement)
        self.rankings.forget()
        self._subscribe_to_vertices()
        for mirror in self.edge_mirrors:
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
