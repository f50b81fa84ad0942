"""Compile, or load from disk, all that a graph runs, so that no query waits for it."""

import threading
from concurrent.futures import Executor

from ...kernels.cpu.crew import Crew
from ...kernels.graph.adjacency import degrees_of
from ...kernels.graph.bfs import Search
from ...kernels.graph.leaps import Leaps
from ...kernels.graph.piles import Piles
from ...kernels.graph.route import Metric
from ...kernels.graph.sssp import distances_from, extent_of
from ..documents.partition import BucketLimits
from ..documents.store import DocumentStore
from ..placement import Placement
from ..rawbson.elements import elements_of
from ..rawbson.typed import TypedValues
from . import analytics, queries
from .attributes import Attributes
from .edges import EdgeStore
from .found import Starts, outputs
from .graph import Graph
from .link_search import LinkSearch
from .links import Links
from .splits import Splits
from .view import Direction, View


class _EagerCrew(Crew):
    large_round = 0


def warm_up(placement: Placement, background: Executor) -> None:
    documents: list[dict[str, object]] = [{"_id": n, "a": n, "b": n + 1} for n in (0, 1, 2, 9)]  # Two components.
    documents[2]["b"] = [1, 2]
    batch, ends, last, inputs = elements_of({"batch": documents, "ends": [0, 1], "last": 2, "in": [{"d": {}, "s": 0}]})
    graph = Graph(background)
    edges, people = EdgeStore(graph, "a", "b", "a"), DocumentStore(["a", "b"], placement, BucketLimits())
    people.followers[graph] = attributes = Attributes(graph, ["a", "b"], placement, people)
    people.followers[None] = links = Links(("a", "b"), people)
    for store in (edges, people):
        store.put(batch.value)
        store.finish_loading()
        store.replace([last.typed_value()], [])
        store.publish()
    edges.map.rebuilt()
    view, out, wanted = View([edges], attributes, Splits(placement), threading.Event()), Direction.OUT, queries.Wanted()
    source, goal = view.numbers(ends.value).tolist()
    queries.neighbors(view, view.distinct(ends.value), out, 1, wanted)
    queries.sssp(view, source, out, wanted)
    analytics.weak_components(view, wanted)
    crew, layers = _EagerCrew(placement.crew.pool, 1), (view.layers(out), view.layers(out.reversed()))
    extent_of(distances_from(source, layers[0], view.vertices, view.check, crew=crew))
    Leaps(layers[0], Piles.empty(view.vertices, 1), crew).take_one()
    for vertices in (view.vertices - 1, 63):  # With no vertex unseen it pulls, and with many it pushes.
        Search(*layers, vertices, view.check, crew=crew).run(view.all_vertices(), 1)
    for heuristic in (None, queries.Heuristic((b"a", b"b"), Metric.EUCLIDEAN, None)):
        queries.cheapest(view, source, goal, out, heuristic)
    starts = Starts.of(inputs.value)
    degrees_of(view.layers(out), view.all_vertices())
    found, rows = LinkSearch(links.linked, 0, starts, 1, None, 10).finish(view.check), people.snapshot.living.rows
    listed = TypedValues.located(starts.data, starts.documents)
    outputs(starts, found.as_documents(rows[:1]), "a", listed, "b", 1000)
    if result := queries.paths(view, source, goal, out, queries.Mode.ALL, 1, wanted).result:
        result.encoded(0, 1, 1000)
