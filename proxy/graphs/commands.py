"""What the commands that query a graph share: rights, limits, errors and the reply."""

import asyncio
import functools
import time
from collections.abc import Awaitable, Callable
from typing import Any

import bson

from ...cache.graphs.results import TooLarge
from ...cache.graphs.view import UnknownVertex
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import framed
from ...kernels.graph.adjacency import TooManyEdges
from ..commands.arguments import Arguments
from ..commands.batches import FIRST_BATCH_DOCUMENTS
from ..commands.call import Call
from ..commands.cursors import Cursors
from ..commands.rights import check_find
from ..feeds.writes import Writes
from ..relay.link import Link
from ..wire.errors import Code, CommandError, out_of_time
from ..wire.messages import Message
from ..wire.shown import shown
from . import analytics, lifecycle, output, traversals
from .query import GraphQuery
from .registry import Graphs

_QUERIES = traversals.QUERIES | analytics.QUERIES
_COMMON = ("limit", "output", "batchSize", "cursor")
_RAW = ("source", "target", "sources", "ids", "filter")


class GraphCommands:
    def __init__(self, graphs: Graphs, cursors: Cursors, writes: Writes) -> None:
        self._graphs, self._cursors, self._writes = graphs, cursors, writes
        self.handlers: dict[bytes, Callable[[Message, Link], Awaitable[dict[str, Any] | bytes]]] = {
            b"graphCreate": functools.partial(lifecycle.create, graphs=graphs),
            b"graphDrop": functools.partial(lifecycle.drop, graphs=graphs),
            **dict.fromkeys(_QUERIES, self._query),
        }

    async def _query(self, request: Message, link: Link) -> dict[str, Any] | bytes:
        call, (run, options) = Call(request, link, time.perf_counter()), _QUERIES[request.command()[0]]
        arguments = Arguments(request, [*options, *_COMMON], raw=_RAW)
        cache = await self._graphs.named(arguments.namespace())
        for namespace in cache.definition.guarded():
            await check_find(request, link, namespace)
        first_batch = arguments.batch_size(FIRST_BATCH_DOCUMENTS)
        try:
            async with asyncio.timeout(arguments.time_limit()), cache.working_memory() as share:
                query = GraphQuery(call, arguments, cache, max(self._cursors.room, 1 << 20), share)
                result, size, figures = await run(query)
        except TimeoutError as error:
            raise out_of_time() from error
        except UnknownVertex as error:
            raise CommandError(Code.NoSuchKey, f"The graph {cache.name!r} has no vertex {shown(error.id)}") from None
        except MemoryError:
            raise CommandError(
                Code.ExceededMemoryLimit,
                f"{arguments.name} needs more working memory than --max-memory leaves free. Try a limit",
            ) from None
        except (TooLarge, TooManyEdges) as error:
            raise CommandError(Code.ExceededMemoryLimit, str(error)) from None
        except kinds.MalformedBson as error:
            raise CommandError(Code.BadValue, f"The command is not valid BSON: it has {error}") from None
        cache.tally.served += 1
        if result and query.into:
            await output.into_collection(call, query.into, result, self._writes, query.seconds)
        if result and not query.into and not query.is_stats:
            reply = await output.as_cursor(call, cache, result, self._cursors, first_batch)
        else:
            reply = {"count": size, "millis": round(call.seconds * 1000, 3), **figures}
        if query.asks_mongod or (times := cache.times) is None:
            return reply
        return framed(bson.encode({**reply, "ok": 1.0})[4:-1] + times)
