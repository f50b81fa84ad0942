"""One command on a graph: the options that all share, and the wait for the graph."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ...cache.graphs.queries import Answer, Wanted
from ...cache.graphs.view import Direction, View
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import array_of
from ...kernels.graph.rounds import NEVER
from ..commands.arguments import Arguments
from ..commands.call import Call
from ..commands.working_memory import Share
from ..feeds.freshness import WAIT_SECONDS
from ..mirror.definitions import Namespace
from ..wire.errors import Code, CommandError
from .graph_cache import GraphCache, Restarted

ENUMERATION_SECONDS = 60  # The default maxTimeMS of a list of paths or matches, during which the graph cannot change.

_Result = TypeVar("_Result")


class GraphQuery:
    """Every method raises CommandError."""

    def __init__(self, call: Call, arguments: Arguments, cache: GraphCache, room: int, share: Share) -> None:
        self.call, self.arguments, self.cache = call, arguments, cache
        self.seconds = arguments.time_limit()
        self.is_stats, self.into = self._output()
        self.limit = arguments.whole("limit") or NEVER
        self.room = room
        self.asks_mongod = self.into is not None  # Then only mongod knows a time that covers the command.
        self.wanted = Wanted(self.limit, None if self.is_stats else room, share.grow_to)
        self._after = arguments.after_cluster_time()

    def _output(self) -> tuple[bool, Namespace | None]:
        given = self.arguments.values.get("output", "cursor")
        if given in ("cursor", "stats"):
            return given == "stats", None
        if not isinstance(given, dict) or list(given) != ["into"] or not isinstance(given["into"], str):
            raise CommandError(Code.BadValue, 'output must be "cursor", "stats" or {into: "collection"}')
        target = Namespace(self.cache.definition.namespace.database, given["into"]).checked()
        if target in self.cache.definition.guarded():
            raise CommandError(Code.IllegalOperation, f"into would replace {str(target)!r}, which the graph is made of")
        return False, target

    def direction(self) -> Direction:
        direction = self.arguments.choice("direction", Direction) or Direction.OUT
        return direction if self.cache.definition.directed else Direction.BOTH

    def vertex_ids(self, *options: str) -> bytes:
        """A BSON array of the options' values."""
        return array_of(self.arguments.element(option, "a vertex id") for option in options)

    def sources(self) -> bytes:
        return self.arguments.element("sources", "an array of vertex ids", kinds.ARRAY).value

    def vertices_home(self, need: str) -> Namespace:
        if self.cache.definition.vertices is None:
            raise CommandError(Code.BadValue, f"{need} needs a graph that was created with vertices and attributes")
        return self.cache.definition.vertices

    async def read(self, work: Callable[[View], _Result], may_be_brief: bool = False) -> _Result:
        """See ``GraphCache.read``."""
        while True:
            try:
                async with asyncio.timeout(None if self.seconds else WAIT_SECONDS):
                    await self.cache.catch_up(self.call.link, self._after)
            except TimeoutError as error:
                raise CommandError(
                    Code.ExceededTimeLimit,
                    f"The graph is still loading, behind or busy after {WAIT_SECONDS} s. Try again, or give maxTimeMS",
                ) from error
            with contextlib.suppress(Restarted):
                return await self.cache.read(work, may_be_brief=may_be_brief)


Queries = dict[bytes, tuple[Callable[[GraphQuery], Awaitable[Answer]], list[str]]]
"""By a command's name: what answers it, and its own options."""
