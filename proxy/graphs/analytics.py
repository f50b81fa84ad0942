"""The commands that analyse a whole graph: from each one's options to its answer."""

import asyncio
import math
from collections.abc import Callable

from ...cache.graphs import analytics, matches
from ...cache.graphs.queries import Answer, Wanted
from ...cache.graphs.view import View
from ...cache.offload import is_proven, prove
from ...cache.rawbson.elements import document_of
from ...kernels.devices import proofs
from ...kernels.devices.interface import Device
from ...kernels.paths.syntax import BadPath, parse
from ...kernels.ranks.pagerank import Walk
from ..waiting import here_if
from ..wire.errors import Code, CommandError
from . import lifecycle
from .filters import VertexFilter
from .query import ENUMERATION_SECONDS, GraphQuery, Queries

_BRIEF_PATH = 100  # Characters.


async def _prepare(query: GraphQuery, proof: Callable[[Device], None]) -> None:
    """The first use compiles its kernels, which must not take place during a turn."""
    if not is_proven(query.cache.placement, proof):
        await asyncio.to_thread(prove, query.cache.placement, proof)


async def _page_rank(query: GraphQuery) -> Answer:
    arguments, direction, usual = query.arguments, query.direction(), Walk()
    sources = query.sources() if arguments.has("sources") else None
    if sources == document_of([]):
        raise CommandError(Code.BadValue, "sources is empty. Leave it out for the global PageRank")
    if arguments.has("iterations") and arguments.has("tolerance"):
        raise CommandError(Code.BadValue, "Give iterations or tolerance, not both")
    walk = Walk(
        arguments.real("damping", usual.damping, lambda value: 0 <= value < 1, "from 0 to less than 1"),
        arguments.whole("iterations") if arguments.has("iterations") else None,
        arguments.real("tolerance", usual.tolerance, lambda value: 0 < value < math.inf, "above 0"),
    )
    chooser = VertexFilter(query) if arguments.has("filter") else None

    def work(view: View) -> Answer:
        numbers = None if sources is None else view.numbers(sources)
        if chooser:
            chooser.judge(view, view.all_vertices())
        wanted = Wanted() if chooser else query.wanted
        return analytics.ranks(view, query.cache.rankings, numbers, direction, walk, wanted)

    await _prepare(query, proofs.ranking)
    answer = await query.read(work)
    if chooser and answer.result:
        kept = await chooser.applied(answer.result)
        return Answer(kept, kept.size, answer.figures)
    return answer


async def _components(query: GraphQuery) -> Answer:
    await _prepare(query, proofs.uniting)
    return await query.read(lambda view: analytics.weak_components(view, query.wanted))


async def _forest(query: GraphQuery) -> Answer:
    def work(view: View) -> Answer:
        lifecycle.check_weights(query.cache, list(view.edges))
        return analytics.lightest_forest(view, query.wanted)

    await _prepare(query, proofs.programs)
    return await query.read(work)


async def _match(query: GraphQuery) -> Answer:
    arguments, direction = query.arguments, query.direction()
    sources, text = query.sources() if arguments.has("sources") else None, arguments.values.get("path")
    if not isinstance(text, str):
        raise CommandError(Code.TypeMismatch, 'graphMatch needs path as a string, such as "knows/^likes"')
    if not query.cache.definition.label:
        raise CommandError(
            Code.BadValue, 'graphMatch needs a graph that was created with a label, such as label: "type"'
        )

    def work(view: View) -> Answer:
        numbers = view.all_vertices() if sources is None else view.distinct(sources)
        return matches.pairs(view, expression, numbers, direction, query.wanted)

    try:
        expression = await here_if(len(text) <= _BRIEF_PATH, parse, text)
        await _prepare(query, proofs.matching)
        async with asyncio.timeout(None if query.seconds else ENUMERATION_SECONDS):
            return await query.read(work)
    except BadPath as error:
        raise CommandError(Code.FailedToParse, str(error)) from None


QUERIES: Queries = {
    b"graphPageRank": (_page_rank, ["sources", "damping", "iterations", "tolerance", "filter", "direction"]),
    b"graphComponents": (_components, []),
    b"graphSpanningForest": (_forest, []),
    b"graphMatch": (_match, ["path", "sources", "direction"]),
}
