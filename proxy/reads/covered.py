"""The reads that a cache can answer with no fetch: counts, and finds of only ``_id`` and cached fields."""

import functools
import itertools
from collections.abc import Set
from typing import NamedTuple

from ...cache.documents.listing import Listing
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements, elements_of, fields
from ..wire.messages import Message
from .query import MAX_SPECIFICATION_BYTES, Query

FIRST_BATCH_DOCUMENTS = 101
PAGING = (b"skip", b"limit", b"batchSize", b"singleBatch")
_MOST_SORT_KEYS = 31
_ONLY_IN_MONGOD = (b"showRecordId", b"noCursorTimeout", b"allowDiskUse")
(_SUM_OF_ONES,) = elements_of({"n": {"$sum": 1}})


class Count(NamedTuple):
    """``count``, or a pipeline that only counts what it matches."""

    skip: int
    limit: int  # 0 for none.
    result: tuple[Element, ...]  # A pipeline's document, with the count last.

    def found_in(self, reply: Message) -> int:
        """What mongod counted."""
        if not self.result:
            return int(reply.number(b"n") or 0)
        batch = fields(reply.fields[b"cursor"].value)[b"firstBatch"].children()
        return int(batch[0].children()[-1].number() or 0) if batch else 0

    def stated_in(self, reply: Message, matches: int) -> bytes:
        """mongod's reply with another count."""
        count = max(matches - self.skip, 0)
        (number,) = elements_of({"n": min(count, self.limit or count)})
        if not self.result:
            return document_of({**reply.fields, b"n": number}.values())
        *constant, counter = self.result
        document = Element(kinds.DOCUMENT, b"", document_of([*constant, number._replace(name=counter.name)]))
        return with_batch(reply, b"firstBatch", array_of([document] if count else []), 0)


class Page(NamedTuple):
    """A find."""

    listing: Listing
    skip: int
    limit: int  # 0 for none.
    first_batch: int
    single_batch: bool


def with_batch(reply: Message, name: bytes, batch: bytes, cursor_id: int, namespace: str | None = None) -> bytes:
    """A reply of mongod's that has a cursor, with another batch and id, and perhaps another namespace."""
    cursor = reply.fields[b"cursor"]
    own = [Element(kinds.ARRAY, name, batch), Element(kinds.INT64, b"id", cursor_id.to_bytes(8, "little"))]
    rest = elements_of({"ns": namespace}) if namespace else cursor.children()[2:]
    return document_of({**reply.fields, b"cursor": cursor._replace(value=document_of([*own, *rest]))}.values())


def whole_number(option: Element | None, default: int = 0) -> int:
    """Negative unless it is one that mongod surely takes as it stands."""
    number = option.number() if option else default
    return int(number) if number is not None and 0 <= number < 2**31 and number == int(number) else -1


def covered(query: Query, cached: Set[bytes]) -> Count | Page | None:
    if query.name == b"aggregate":
        return _counting_pipeline(query)
    options = query.options
    skip, limit = whole_number(options.get(b"skip")), whole_number(options.get(b"limit"))
    if min(skip, limit) < 0 or query.name == b"distinct":
        return None
    if query.name == b"count":
        return Count(skip, limit, ())
    first_batch = whole_number(options.get(b"batchSize"), FIRST_BATCH_DOCUMENTS)
    projection, sort, single = options.get(b"projection"), options.get(b"sort"), options.get(b"singleBatch")
    if (
        not projection
        or projection.kind != kinds.DOCUMENT
        or first_batch < 0
        or (single and single.kind != kinds.BOOLEAN)
    ):
        return None
    if any(name in options for name in _ONLY_IN_MONGOD) or len(projection.value) > MAX_SPECIFICATION_BYTES:
        return None
    listing = _listing(projection.value, sort.value if sort else document_of([]), cached)
    return Page(listing, skip, limit, first_batch, bool(single and any(single.value))) if listing else None


@functools.lru_cache(maxsize=256)
def _listing(projection: bytes, sort: bytes, cached: frozenset[bytes]) -> Listing | None:
    keys, included = list(elements(sort)), list(elements(projection))
    flags = {part.name: any(part.value) if part.kind == kinds.BOOLEAN else part.number() for part in included}
    if len(keys) > _MOST_SORT_KEYS or len(flags) < len(included) or len({key.name for key in keys}) < len(keys):
        return None
    if not all(key.number() in (1, -1) and (key.name in cached or key.name == b"_id") for key in keys):
        return None
    with_id = flags.pop(b"_id", True) if flags else None
    if with_id not in (0, 1) or not (flags or with_id):
        return None
    if not all(flag == 1 and name in cached and not name.startswith(b"_id.") for name, flag in flags.items()):
        return None
    if any(inner.startswith(outer + b".") for outer, inner in itertools.permutations(flags, 2)):
        return None
    return Listing(list(flags), bool(with_id), [(key.name, int(key.number() or 0)) for key in keys])


def _counting_pipeline(query: Query) -> Count | None:
    """``$skip``, ``$limit``, and ``$count`` or the ``$group`` that drivers send for ``countDocuments``."""
    cursor, stages = query.options.get(b"cursor"), list(query.later_stages)
    if not cursor or any(whole_number(option) < 2 for option in cursor.children()) or not stages:
        return None
    last = stages.pop()
    limit = whole_number(stages.pop()) or -1 if stages and stages[-1].name == b"$limit" else 0
    skip = whole_number(stages.pop()) if stages and stages[-1].name == b"$skip" else 0
    if stages or min(skip, limit) < 0:
        return None
    if last.name == b"$count" and (name := last.string()) and name != b"_id":
        return Count(skip, limit, (_SUM_OF_ONES._replace(name=name),))
    group = last.children() if last.name == b"$group" else []
    if len(group) == 2 and group[0].name == b"_id" and group[0].kind in (kinds.INT32, kinds.NULL):
        return Count(skip, limit, tuple(group)) if group[1]._replace(name=b"n") == _SUM_OF_ONES else None
    return None
