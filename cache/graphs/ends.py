"""The edges that documents stand for: one for each pair of a value at one end's path and a value at the other's.

A path may end at an array or pass through arrays of documents. A DBRef stands for its ``$id``.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ...kernels.jit import Bytes, Int64s
from ..documents.paths import DOCUMENT_INDEX, END, KIND, MISSING, START, Path, locate_one_each, locate_values
from ..documents.scalars import SCALAR
from ..rawbson import kinds

MAX_PAIRS = 1 << 22  # In one document. One with more is skipped.
_REFERRED = Path.parse("x.$id").after(1)
_PLAIN = SCALAR | np.isin(np.arange(256), [MISSING, kinds.NULL])


class Ends(NamedTuple):
    """The vertex ids at one path in a batch of documents."""

    values: Int64s  # Located, in order.
    counts: Int64s  # By document.
    is_plain: bool  # Each document has one, or null, or nothing.

    @classmethod
    def at(cls, data: Bytes, documents: Int64s, path: Path) -> Self:
        values = locate_one_each(data, documents, path)
        if not (is_plain := bool(_PLAIN[values[:, KIND]].all())):
            values = locate_values(data, documents, path)
            values = values[values[:, START].argsort()]
            is_document = values[:, KIND] == kinds.DOCUMENT
            values[is_document] = locate_one_each(data, values[is_document], _REFERRED)
        values = values[SCALAR[values[:, KIND]]]
        return cls(values, np.bincount(values[:, DOCUMENT_INDEX], minlength=len(documents)), is_plain)


class Pairs(NamedTuple):
    """By edge."""

    documents: Int64s
    ordinals: Int64s  # Its number within its document.
    sources: Int64s  # Its place among the values of each end.
    targets: Int64s


def edge_counts(sources: Ends, targets: Ends) -> Int64s:
    """By document."""
    counts = sources.counts * targets.counts
    return np.where(counts <= MAX_PAIRS, counts, 0)


def pairs_of(sources: Ends, targets: Ends) -> Iterator[Pairs]:
    """Not too many at a time."""
    counts = edge_counts(sources, targets)
    firsts, (first_sources, first_targets) = _firsts(counts), (_firsts(one.counts) for one in (sources, targets))
    for chosen in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(firsts // MAX_PAIRS)) + 1):
        documents = np.repeat(chosen, counts[chosen])
        ordinals = np.arange(len(documents)) - np.repeat(_firsts(counts[chosen]), counts[chosen])
        source, target = np.divmod(ordinals, targets.counts[documents])
        yield Pairs(documents, ordinals, first_sources[documents] + source, first_targets[documents] + target)


class Detail:
    """Where an edge's weight or label is. In an array of documents that holds an end, each element has its own."""

    def __init__(self, field: str, ends: tuple[str, str]) -> None:
        shared = [_shared_parts(field.split(".")[:-1], end.split(".")) for end in ends]
        self._end, self._path, self._parts = int(shared[1] >= shared[0]), Path.parse(field), max(shared)

    def located(self, data: Bytes, documents: Int64s, ends: tuple[Ends, Ends], pairs: Pairs) -> Int64s:
        """By edge."""
        end, places = ends[self._end], (pairs.sources, pairs.targets)[self._end]
        if not self._parts or end.is_plain:
            return locate_one_each(data, documents, self._path).take(pairs.documents, axis=0)
        holders = locate_values(data, documents, self._path.before(self._parts))
        holders = holders[holders[:, KIND] == kinds.DOCUMENT]
        holders = np.concatenate([documents[:1], holders[holders[:, START].argsort()]])  # The first stands for none.
        starts = end.values[places, START]
        chosen = np.searchsorted(holders[:, START], starts, "right") - 1
        located: Int64s = locate_one_each(data, holders, self._path.after(self._parts)).take(chosen, axis=0)
        located[(chosen == 0) | (starts >= holders[chosen, END]), KIND] = MISSING
        return located


def _firsts(counts: Int64s) -> Int64s:
    firsts: Int64s = np.cumsum(counts) - counts
    return firsts


def _shared_parts(one: list[str], other: list[str]) -> int:
    return next((at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other)))
