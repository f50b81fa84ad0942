"""What it would take to serve a slow shape, and what that would gain. ``cacheAdvise`` tells of it."""

import asyncio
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
from .registry import DocumentCaches

_MOST_SCANS = 10  # A read that takes longer than so many scans is slow for some other reason, which no cache cures.


class Survey(NamedTuple):
    """Of a collection, from a sample."""

    documents: int
    sizes: sizing.Sizes
    has_rows: bool  # Some cache has paid for them.

    @classmethod
    async def of(cls, caches: DocumentCaches, namespace: Namespace, shapes: Iterable[Shape]) -> "Survey":
        """Raises PyMongoError, or CommandError if the collection cannot be cached."""
        fields = sorted({name for shape in shapes if shape.namespace == namespace for name in shape.needs.fields})
        source, mirror = Source(caches.deployment, Definition(namespace, ())), caches.shared.mirrors.get(namespace)
        await source.describe()
        documents, sample = await source.estimated_count() or 0, await source.sample(fields)
        declared = caches.caches.get(namespace)
        sizes = await asyncio.to_thread(
            sizing.estimate, sample, documents, fields, not declared or declared.definition.ngrams
        )
        return cls(documents, sizes, bool(mirror and mirror.store))

    def bytes_for(self, fields: Collection[str]) -> int:
        return sum(self.sizes.columns[name] for name in fields) + self.sizes.rows * (not self.has_rows)

    def scan_cost(self, shape: Shape) -> float:
        return self.documents * costs.SCAN + self._text_bytes(shape) * costs.SCANNED_BYTE

    def gain(self, shape: Shape, spent: Spent) -> float:
        """How many times faster it would be, if few documents match."""
        forwarded = min(spent.seconds / spent.count * 1e6, _MOST_SCANS * self.scan_cost(shape))
        return max(
            forwarded / costs.typical_search(self.documents, len(shape.needs.fields), self._text_bytes(shape)), 1
        )

    def _text_bytes(self, shape: Shape) -> int:
        return sum(self.sizes.text.get(name, 0) for name in shape.needs.searched)


async def advise(request: Message, link: Link, caches: DocumentCaches, adviser: Adviser) -> Reply:
    """Tells of only the collections that the client may read."""
    Arguments(request, [])
    shapes = adviser.shapes()
    allowed = {name for name in {shape.namespace for shape in shapes} if await may_find(request, link, name)}
    fixes = {shape: caches.fix_for(shape.namespace, shape.needs) for shape in shapes if shape.namespace in allowed}
    surveys, uncacheable = dict[Namespace, Survey](), set[Namespace]()
    for namespace in {shape.namespace for shape, fix in fixes.items() if fix}:
        try:
            surveys[namespace] = await Survey.of(caches, namespace, fixes)
        except CommandError:
            uncacheable.add(namespace)
        except PyMongoError:
            continue
    described = []
    for shape, fix in fixes.items():
        spent, survey = shapes[shape], surveys.get(shape.namespace)
        described.append(
            {
                "ns": str(shape.namespace),
                "command": shape.command,
                "filter": shape.filter,
                "reason": shape.reason.value,
                "count": spent.count,
                "totalMillis": round(spent.seconds * 1000),
                "fix": None if shape.namespace in uncacheable else fix,
                "bytes": survey.bytes_for(fix["fields"]) if fix and survey else None,
                "gain": round(survey.gain(shape, spent), 1) if fix and survey else None,
            }
        )
    return {"shapes": described}
