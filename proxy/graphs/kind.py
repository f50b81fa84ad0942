"""Graphs as a kind of cache."""

from collections.abc import Iterator

from ..catalog.catalog import Catalog
from ..catalog.kinds import Figure, Kind, Reply, read_figures, usual_figures
from ..commands.rights import may_find
from ..reads.executor import Executor
from ..relay.link import Link
from ..wire.messages import Message
from . import lifecycle
from .commands import GraphCommands
from .planner import WalkFinder
from .registry import Graphs


def register(catalog: Catalog, executor: Executor) -> Graphs:
    graphs = Graphs(catalog.resources)

    async def described(request: Message, link: Link) -> list[Reply]:
        return [
            await lifecycle.described(graph)
            for graph in sorted(graphs.all(), key=lambda one: one.definition.namespace)
            if await may_find(request, link, *graph.definition.guarded())
        ]

    def figures() -> Iterator[Figure]:
        yield from usual_figures("graph", graphs.all())
        yield from read_figures("graph_", {graph.name: graph.tally for graph in graphs.all()})

    commands = GraphCommands(graphs, executor.cursors, catalog.writes).handlers
    catalog.register(Kind("graphs", graphs, commands, described, figures))
    executor.register(WalkFinder(graphs, catalog.deployment, executor))
    return graphs
