"""What it would take to serve a slow shape, and what that would gain. ``cacheAdvise`` tells of it."""

import asyncio
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from pymongo.errors import PyMongoError

from ...cache.documents import sizing
from ...cache.queries import costs
from ..catalog.kinds import Reply
from ..commands.arguments import Arguments
from ..commands.rights import may_find
from ..mirror.definitions import Definition, Namespace
from ..mirror.source import Source
from ..reads.advice import Adviser, Shape, Spent
from ..relay.link import Link
from ..wire.errors import CommandError
from ..wire.messages import Message
from .holdings import Holdings, ends_in

_MOST_SCANS = 10  # A read that takes longer than so many scans is slow for some other reason, which no cache cures.
_WALK_GAIN = 20


class Survey(NamedTuple):
    """Of a collection, from a sample."""

    documents: int
    sizes: sizing.Sizes
    has_rows: bool  # Some cache has paid for them.

    @classmethod
    async def of(cls, holdings: Holdings, namespace: Namespace, shapes: Iterable[Shape]) -> "Survey":
        """Raises PyMongoError, or CommandError if the collection cannot be cached."""
        names = {name for shape in shapes if shape.target == namespace for name in shape.needs.fields}
        fields, caches = sorted({field for name in names for field in ends_in(name) or [name]}), holdings.documents
        source, mirror = Source(caches.deployment, Definition(namespace, ())), caches.shared.mirrors.get(namespace)
        await source.describe()
        documents, sample = await source.estimated_count() or 0, await source.sample(fields)
        ngrams = namespace not in caches.caches or caches.caches[namespace].definition.ngrams
        sizes = await asyncio.to_thread(sizing.estimate, sample, documents, fields, ngrams)
        return cls(documents, sizes, bool(mirror and mirror.store))

    def bytes_of(self, name: str) -> int:
        return self.sizes.of_graph(ends, self.documents) if (ends := ends_in(name)) else self.sizes.columns[name]

    def bytes_for(self, names: Collection[str]) -> int:
        return sum(map(self.bytes_of, names)) + self.sizes.rows * (not self.has_rows)

    def scan_cost(self, shape: Shape) -> float:
        """The most that mongod could spend on a read that a cache would help with."""
        if shape.needs.collection:
            return math.inf
        return self.documents * costs.SCAN + self._text_bytes(shape) * costs.SCANNED_BYTE

    def gain(self, shape: Shape, spent: Spent) -> float:
        """How many times faster it would be, if few documents match."""
        forwarded = min(spent.seconds / spent.count * 1e6, _MOST_SCANS * self.scan_cost(shape))
        served = costs.typical_search(self.documents, len(shape.needs.fields), self._text_bytes(shape))
        return max(forwarded / (served + forwarded / _WALK_GAIN * bool(shape.needs.collection)), 1)

    def _text_bytes(self, shape: Shape) -> int:
        return sum(self.sizes.text.get(name, 0) for name in shape.needs.searched)


async def advise(request: Message, link: Link, holdings: Holdings, adviser: Adviser) -> Reply:
    """Tells of only the collections that the client may read."""
    Arguments(request, [])
    shapes = adviser.shapes()
    allowed = {
        name
        for name in {name for shape in shapes for name in (shape.namespace, shape.target)}
        if await may_find(request, link, name)
    }
    fixes = {
        shape: holdings.fix(shape.namespace, shape.needs)
        for shape in shapes
        if {shape.namespace, shape.target} <= allowed
    }
    surveys, uncacheable = dict[Namespace, Survey](), set[Namespace]()
    for namespace in {shape.target for shape, fix in fixes.items() if fix}:
        try:
            surveys[namespace] = await Survey.of(holdings, namespace, fixes)
        except CommandError:
            uncacheable.add(namespace)
        except PyMongoError:
            continue
    described = []
    for shape, fix in fixes.items():
        spent, survey = shapes[shape], surveys.get(shape.target)
        described.append(
            {
                "ns": str(shape.namespace),
                "command": shape.command,
                "filter": shape.filter,
                "reason": shape.reason.value,
                "count": spent.count,
                "totalMillis": round(spent.seconds * 1000),
                "fix": None if shape.target in uncacheable else fix,
                "bytes": survey.bytes_for(shape.needs.fields - holdings.cached(shape.target))
                if fix and survey
                else None,
                "gain": round(survey.gain(shape, spent), 1) if fix and survey else None,
            }
        )
    return {"shapes": described}
