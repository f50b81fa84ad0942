"""Serving a pipeline whose ``$graphLookup`` runs over a cached edge collection."""

import asyncio
import time
from collections.abc import Coroutine
from typing import Any, NamedTuple

from pymongo.errors import PyMongoError

from ...cache.forward import Forward, Reason
from ...cache.graphs.reach import reaches
from ...cache.graphs.view import Direction, View
from ...cache.rawbson.elements import fields
from ...cache.rawbson.kinds import MalformedBson
from ..catalog import Catalog
from ..commands.rights import Denied, check_find
from ..feeds.feed import CATCH_UP_SECONDS
from ..mirror.definitions import Definition, Namespace
from ..mirror.mirror import Mirror, State
from ..mirror.source import Source
from ..reads.batches import Failed
from ..reads.fetch import Call, succeeded
from ..relay.link import Link
from ..wire.errors import CommandError, out_of_time
from ..wire.messages import Message
from .graph_cache import GraphCache, Restarted
from .stage import MAX_INPUTS, Stage, inputs_in

_MAX_COMMAND_BYTES = 16 * 1024
_MAX_INPUT_BYTES = 1 << 20
_FEW_EDGES = 200  # With an index, mongod follows these sooner than the proxy can ask it twice.
_USUAL_DEPTH = 20


class Lookup(NamedTuple):
    stage: Stage
    cache: GraphCache
    mirror: Mirror
    direction: Direction
    collection: Namespace  # The pipeline's own.


class GraphLookups:
    def __init__(self, catalog: Catalog, min_scan: int) -> None:
        self._catalog = catalog
        self._min_scan = min_scan

    def route(self, request: Message, link: Link) -> Coroutine[Any, Any, None] | None:
        """The work of serving an aggregate, or None if it is no concern of a graph's."""
        try:
            lookup = self.screen(request, request.body)
        except Forward:
            return None
        return self._serve(Call(request.verified(), link, time.perf_counter()), lookup) if lookup else None

    def screen(self, request: Message, command: bytes) -> Lookup | None:
        """Raises Forward, if there are graphs and a ``$graphLookup``."""
        if not self._catalog.graphs.caches or b"$graphLookup\0" not in command:
            return None
        if request.sequences or request.flags or len(command) > _MAX_COMMAND_BYTES:
            raise Forward(Reason.OPTION, "the command is long, or has document sequences or unusual flags")
        try:
            stage = Stage(command)
            database = (request.database() or b"").decode()
            collection = Namespace(database, (stage.query.options[b"aggregate"].string() or b"").decode()).checked()
        except (MalformedBson, UnicodeDecodeError, CommandError) as error:
            raise Forward(Reason.REFUSED, "the command is not valid BSON, or names no ordinary collection") from error
        directions = {
            (stage.from_field, stage.to_field): Direction.IN,
            (stage.to_field, stage.from_field): Direction.OUT,
        }
        for cache in self._catalog.graphs.caches.values():
            for edges, mirror in zip(cache.definition.edges, cache.edge_mirrors, strict=True):
                if edges == (None, (database, stage.collection)) and cache.definition.ends in directions:
                    lookup = Lookup(stage, cache, mirror, directions[cache.definition.ends], collection)
                    self._check_worth(lookup)
                    return lookup
        raise Forward(Reason.NO_CACHE, "no graph has the $graphLookup's collection and fields; graphCreate makes one")

    def _check_worth(self, lookup: Lookup) -> None:
        stage, cache, mirror, _, _ = lookup
        try:
            if cache.state is not State.READY or not mirror.store or not mirror.info:
                raise Forward(Reason.NOT_READY, f"the graph is {cache.state}, or its collection does not exist")
            degree = mirror.store.documents / len(cache.graph.vertices)
            expected = sum(degree ** (depth + 1) for depth in range(min(stage.most_depth, _USUAL_DEPTH) + 1))
            quick = self._min_scan and expected < _FEW_EDGES and mirror.info.leads_an_index(stage.to_field.encode())
            if quick or mirror.store.documents < self._min_scan:
                raise Forward(Reason.QUICK, "mongod follows so few edges sooner. --min-scan 0 would serve it")
        except Forward:
            cache.forwarded += 1
            raise

    async def rewritten(self, call: Call, lookup: Lookup) -> bytes:
        """The command that gives the same answer. Raises Forward, Failed or TimeoutError."""
        stage, cache, mirror, direction, _ = lookup
        if call.link.address != self._catalog.deployment.primary():
            raise Forward(Reason.SECONDARY, "this connection is not to the primary, which the graph follows")
        try:
            await check_find(call.request, call.link, mirror.definition.namespace)
        except Denied as denial:
            raise Forward(Reason.REFUSED, "mongod refused this client") from denial
        reply = await call.fetch(stage.first_command(call.request))
        if not succeeded(reply):
            raise Failed(reply)
        cursor = fields(reply.fields[b"cursor"].value)
        batch = cursor[b"firstBatch"]
        if len(batch.value) > _MAX_INPUT_BYTES or len(batch.children()) > MAX_INPUTS:
            raise Forward(Reason.TOO_MANY_CANDIDATES, f"the $graphLookup has over {MAX_INPUTS} inputs, or a megabyte")

        def work(view: View) -> bytes:
            inputs = inputs_in(batch)
            found, counted = reaches(
                view, [one.starts for one in inputs], direction, stage.most_depth, stage.only_counts
            )
            return stage.second_command(inputs, found, counted, call.seconds)

        try:
            async with asyncio.timeout(CATCH_UP_SECONDS):
                await self._check_collation(lookup)
                await cache.catch_up(call.link, stage.query.after_cluster_time)
        except (TimeoutError, CommandError, PyMongoError) as error:
            raise Forward(Reason.BEHIND, "the graph has not yet seen a write that this pipeline must") from error
        try:
            async with asyncio.timeout(stage.query.time_limit and stage.query.time_limit - call.seconds):
                return await cache.read(work, only=mirror)
        except Restarted as error:
            raise Forward(Reason.NOT_READY, "the graph is loading again") from error

    async def _check_collation(self, lookup: Lookup) -> None:
        """The stage compares under the default collation of the pipeline's collection."""
        try:
            info = await Source(self._catalog.deployment, Definition(lookup.collection, ("_id",))).describe()
        except CommandError as error:
            raise Forward(Reason.COLLECTION, "the pipeline is not on an ordinary collection") from error
        if info is None or info.collated:
            raise Forward(Reason.COLLECTION, "the pipeline's collection has a collation, or does not exist")

    async def _serve(self, call: Call, lookup: Lookup) -> None:
        try:
            reply = await call.fetch(await self.rewritten(call, lookup))
        except Forward:
            lookup.cache.forwarded += 1
            call.link.relay(call.request)
        except Failed as failure:
            call.link.answer(failure.reply.wire)
        except TimeoutError:
            call.link.fail(out_of_time(), call.request)
        else:
            lookup.cache.served += 1
            call.link.answer(reply.wire)
