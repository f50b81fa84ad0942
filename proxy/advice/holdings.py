"""The document caches and the graphs as one thing: for each collection, a set of *names* that are cached.

A name is a field, or it stands for a graph over two of the collection's fields.
"""

import json
import zlib
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

from ...cache.forward import Forward, Reason
from ...cache.rawbson.kinds import MalformedBson
from ..documents.registry import DocumentCaches
from ..graphs.definition import GraphDefinition
from ..graphs.graph_cache import GraphCache
from ..graphs.registry import Graphs
from ..graphs.stage import Stage, lookups_in
from ..mirror.definitions import MAX_FIELDS, Namespace
from ..mirror.mirror import State
from ..reads.needs import Needs, cacheable, needs_of
from ..reads.request import Request
from ..wire.errors import CommandError

_NAME_CHARS = 40  # Of the words in a graph's name, which a checksum then tells from any other.
_GRAPH = "$graphLookup "  # No field starts so.


def graph_name(ends: Collection[str]) -> str:
    return _GRAPH + json.dumps(sorted(ends, key=lambda end: (end != "_id", end)), ensure_ascii=False)


def ends_in(name: str) -> list[str] | None:
    """None for a field."""
    ends: list[str] | None = json.loads(name.removeprefix(_GRAPH)) if name.startswith(_GRAPH) else None
    return ends


class Use(NamedTuple):
    """Of a name that was cached automatically."""

    nbytes: int  # 0 until it has loaded.
    saved: float | None  # mongod's microseconds since it was last asked. None if it has served no read.
    is_declared: bool
    is_too_large: bool


class Holdings:
    def __init__(self, documents: DocumentCaches, graphs: Graphs) -> None:
        self.documents, self._graphs = documents, graphs

    def needs_of(self, request: Request, namespace: Namespace, reason: Reason) -> Needs:
        if not (places := lookups_in(request.stages)):
            return needs_of(request)
        try:
            lookup = Stage(request, request.stages, places[0]).lookup
            ends = lookup.to_field, lookup.from_field
            _definition(Namespace(namespace.database, lookup.collection).checked(), ends)
        except (Forward, MalformedBson, CommandError):
            return needs_of(request)
        least = frozenset([graph_name(ends)] if reason in (Reason.NO_CACHE, Reason.NOT_READY) else [])
        return Needs(least, least and least | cacheable(lookup.fields_read()), collection=lookup.collection)

    def cached(self, namespace: Namespace) -> frozenset[str]:
        return self.documents.fields_of(namespace) | self._graphs_of(namespace).keys()

    def served(self, namespace: Namespace) -> frozenset[str]:
        ready = (name for name, graph in self._graphs_of(namespace).items() if graph.state is State.READY)
        return self.documents.served_fields(namespace).union(ready)

    def fix(self, namespace: Namespace, needs: Needs) -> dict[str, Any] | None:
        """The command that adds what a read of this collection lacks."""
        target = needs.target(namespace)
        lacking = needs.fields - self.cached(target)
        fields = sorted(name for name in lacking if not ends_in(name))
        if not needs.collection:
            return {"cacheCreate": target.collection, "fields": fields} if fields else None
        if not (ends := next(filter(None, map(ends_in, lacking)), None)):
            return None
        outermost = [name for name in fields if not any(name.startswith(f"{other}.") for other in fields)]
        attributes = [name for name in outermost if name.partition(".")[0] not in ("_id", "vertex")][:MAX_FIELDS]
        vertices = {"vertices": target.collection, "attributes": attributes} if attributes and "_id" in ends else {}
        name = _definition(target, ends).namespace.collection
        return {"graphCreate": name, "edges": target.collection, "from": ends[0], "to": ends[1], **vertices}

    def set_auto(self, namespace: Namespace, names: Collection[str]) -> None:
        """Raises CommandError."""
        wanted = [_definition(namespace, ends, "auto.") for name in names if (ends := ends_in(name))]
        self.documents.set_auto(namespace, [name for name in names if not ends_in(name)])
        self._graphs.set_auto(namespace, wanted)

    def auto(self, namespace: Namespace) -> list[str]:
        own = self.documents.auto.get(namespace)
        return [*(own.columns if own else ()), *self._graphs_of(namespace, self._graphs.auto.values())]

    def take_uses(self, namespace: Namespace) -> dict[str, Use]:
        uses, declared = {}, self._graphs_of(namespace, self._graphs.caches.values())
        for name, graph in self._graphs_of(namespace, self._graphs.auto.values()).items():
            is_too_large = graph.over_budget or any(one.over_budget for one in graph.links.values())
            nbytes = graph.usage()["bytes"] * (graph.state is State.READY)
            uses[name], graph.saved_cost = Use(nbytes, graph.saved_cost, name in declared, is_too_large), None
        if own := self.documents.auto.get(namespace):
            mirror, fields = own.mirror, self.documents.caches.get(namespace)
            saved, mirror.uses = mirror.uses or {}, defaultdict(float)
            columns = mirror.store.snapshot.columns if mirror.store else {}
            for name in own.columns:
                column, refusal = columns.get(name.encode()), mirror.refusals.get(name.encode())
                is_declared, is_too_large = (
                    bool(fields and name in fields.columns),
                    bool(refusal and not refusal.problem),
                )
                uses[name] = Use(column.nbytes if column else 0, saved.get(name.encode()), is_declared, is_too_large)
        return uses

    def _graphs_of(self, namespace: Namespace, among: Collection[GraphCache] | None = None) -> dict[str, GraphCache]:
        graphs = self._graphs.all() if among is None else among
        return {graph_name(one.definition.ends): one for one in graphs if (None, namespace) in one.definition.edges}


def _definition(edges: Namespace, ends: Collection[str], prefix: str = "") -> GraphDefinition:
    """Raises CommandError."""
    source, target = ends
    words = f"{edges.collection}_{'_'.join(end for end in ends if end != '_id')}".replace("$", "")[:_NAME_CHARS]
    name = f"{prefix}{words}_{zlib.crc32(json.dumps([edges.collection, *sorted(ends)]).encode()) & 0xFFFF:04x}"
    return GraphDefinition.of(
        Namespace(edges.database, name), {"edges": edges.collection, "from": source, "to": target}
    )
