"""Whether mongod contradicts a document cache about which documents match a filter.

A write between the two runs also makes a difference, so a document counts only if mongod contradicts the cache
both before and after each of several fresh searches.
"""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Iterable

from ...cache.rawbson.elements import elements
from ..feeds.feed import MAX_LAG_SECONDS
from ..mirror.source import Source
from ..plans.query import Query

_CONFIRMATIONS = 2
_MAX_SUSPECTS = 100


async def is_contradicted(source: Source, search: Callable[[], Awaitable[Query]]) -> bool:
    """Raises Forward or PyMongoError if that cannot be told."""
    query = await search()
    filter_, option = query.request.filter, query.request.options.get(b"collation")
    collation = option.value if option else None
    await asyncio.to_thread(query.id_array, query.found.possible)  # More than a command holds would cost too much.
    wrong = await asyncio.to_thread(_wrong_about, query, await source.matching(filter_, collation))
    for _ in range(_CONFIRMATIONS):
        if suspects := list(itertools.islice(wrong, _MAX_SUSPECTS)):
            await asyncio.sleep(MAX_LAG_SECONDS)
            before = await source.matching(filter_, collation, suspects)
            query, after = await search(), await source.matching(filter_, collation, suspects)
            wrong = set(suspects)
            for matching in (before, after):
                wrong &= await asyncio.to_thread(_wrong_about, query, matching)
    return bool(wrong)


def _wrong_about(query: Query, matching: Iterable[bytes]) -> set[bytes]:
    lists = query.ids_of(query.found.possible), query.snapshot.rows.ids_of(query.found.sure.rows)
    possible, sure = ({id_.typed_value() for id_ in elements(ids.array())} for ids in lists)
    found = set(matching)
    return (found - possible) | (sure - found)
