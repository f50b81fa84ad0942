"""A query's ``filter`` on vertices. The cached attributes decide what they can, and mongod the rest."""

import asyncio

import numpy as np

from ...cache.graphs.results import Result
from ...cache.graphs.view import View
from ...cache.rawbson import kinds
from ...kernels.jit import UInt32s
from . import attributes
from .query import GraphQuery


class VertexFilter:
    def __init__(self, query: GraphQuery) -> None:
        self._query, query.asks_mongod = query, True
        self._filter = query.arguments.element("filter", "a document", kinds.DOCUMENT).value
        self._home = query.vertices_home("filter")

    def judge(self, view: View, vertices: UInt32s) -> None:
        """During the query's turn, for all that its result may have."""
        assert view.attributes
        info, self._table = self._query.cache.mirrors[-1].info, view.graph.vertices
        collation = info.collation if info else None
        self._sure, self._doubtful = view.attributes.judge(vertices, self._filter, collation, view.stop)

    async def applied(self, result: Result) -> Result:
        """The documents whose ``vertex`` passes, up to the query's limit. Raises Failed."""
        confirmed = await attributes.matching(self._query.call, self._home, self._table, self._doubtful, self._filter)

        def keep() -> Result:
            passes = np.zeros(len(self._table), np.bool_)
            passes[self._sure] = passes[confirmed] = True
            return result.taken(np.flatnonzero(passes[result.column(b"vertex")])[: self._query.limit])

        return await asyncio.to_thread(keep)
