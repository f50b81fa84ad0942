"""Estimating what a clause selects, from a sample, in far less time than its patterns take to compile.

The result only chooses among plans, so it may be rough. Clauses are taken to be independent. A pattern that is more
than a literal goes to RE2, which builds its automaton lazily and runs in linear time.
"""

import bisect
import contextlib
import functools
import math
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import re2

from ...kernels.regex import widen
from ...kernels.regex.folding import Case
from ...kernels.regex.parse import parse
from ...kernels.regex.portable import portable
from ...kernels.regex.tree import UnsupportedPattern
from ..documents.forms import ARRAYS
from ..documents.sample import SORTED_BYTES, Sample, SampledColumn
from . import operands
from .clauses import (
    AllOf,
    AnyOf,
    Clause,
    Computed,
    Doubted,
    EqualsAny,
    HasKind,
    HasSize,
    InRange,
    Matches,
    Not,
    Unknown,
)

SAMPLING_SECONDS = 0.0006  # No further stage starts after this, since the event loop waits.
_FIRST_STAGE = 32
_ENOUGH_HITS = 8
_LONGEST_PATTERN = 200
_MOST_CONDITIONS = 4
_MOST_OPERANDS = 16  # Of a longer list, so many stand for all.
_LARGEST_PROGRAM = 300
_MOST_STEPS = 2_000_000  # RE2's program size times the text's. At worst it takes each step, for some nanoseconds.

_RE2_OPTIONS = re2.Options()
_RE2_OPTIONS.never_nl = _RE2_OPTIONS.never_capture = True
_RE2_OPTIONS.log_errors = False
_RE2_OPTIONS.max_mem = 1 << 18
_LITERAL = re.compile(rb"(?:\.\*)?((?:[^\\^$.|?*+()\[\]{}\n]|\\[^\w\n])*)(?:\.\*)?")
_ESCAPE = re.compile(rb"\\(.)")
_ONLY_IN_PCRE = re.compile(rb"\(\?[^:]|\\[^bdswxzABDSW\W]|[*+?}]\+")


class Share(NamedTuple):
    """Fractions of the collection."""

    possible: float  # The cache cannot rule them out.
    likely: float  # They match.
    sure: float  # The cache knows that they do.


_UNKNOWN = Share(1, 0.1, 0)  # A tenth is what planners usually guess.
_NONE = Share(0, 0, 0)


class _Finder(NamedTuple):
    hits: Callable[[SampledColumn, int], tuple[int, int]]  # Among so many documents. It may read fewer, and says so.
    most_bytes: int = 1 << 30


class Estimator:
    """For one read. A pattern is tried on ``pattern_documents`` at most, and else taken to be rare."""

    def __init__(self, sample: Sample, pattern_documents: int = 0) -> None:
        self._sample = sample
        self._pattern_documents = pattern_documents
        self._deadline = 0.0
        self._known: dict[int, tuple[Clause, Share]] = {}

    def share(self, clause: Clause) -> Share:
        if not (known := self._known.get(id(clause))):
            known = self._known[id(clause)] = clause, self._share(clause)
        return known[1]

    def _share(self, clause: Clause) -> Share:
        if isinstance(clause, AllOf):
            possible = likely = sure = 1.0
            for part in map(self.share, clause.clauses):
                possible, likely, sure = possible * part.possible, likely * part.likely, sure * part.sure
            return Share(possible, likely, sure)
        if isinstance(clause, AnyOf):
            parts = [_NONE, *map(self.share, clause.clauses)]
            return Share(*(1 - math.prod(1 - share for share in shares) for shares in zip(*parts, strict=True)))
        if isinstance(clause, Not):  # It matters little how rare a pattern is that must not match.
            most, self._pattern_documents = self._pattern_documents, min(self._pattern_documents, _FIRST_STAGE)
            (possible, likely, sure), self._pattern_documents = self.share(clause.clause), most
            return Share(1 - sure, 1 - likely, 1 - possible)
        if isinstance(clause, Doubted | Computed):
            possible, likely, sure = self.share(clause.clause)
            return Share(possible, likely, 0 if isinstance(clause, Doubted) else sure)
        if isinstance(clause, Unknown) or not (column := self._sample.get(clause.field)):
            return _UNKNOWN
        if not column.documents:
            return _NONE
        if isinstance(clause, HasKind | HasSize):
            return _by_kind(clause, column)
        if isinstance(clause, Matches):
            share = min(self._matching(clause, column), 1)
        else:
            share = min(_count(clause, column) / column.documents, 1) if isinstance(clause, EqualsAny | InRange) else 0
        return Share(share, share, share)

    def _matching(self, clause: Matches, column: SampledColumn) -> float:
        """It reads ever more of the sample, until it has enough hits."""
        most, share = min(self._pattern_documents, column.documents), 1.0
        self._deadline = self._deadline or time.thread_time() + SAMPLING_SECONDS
        if not most or time.thread_time() > self._deadline:
            return 0
        options = clause.options if clause.case is Case.KEPT else clause.options + b"i"
        for finder in finders(clause.pattern, options):
            count, found, read = min(_FIRST_STAGE, most), 0, 1
            while column.starts[count] <= finder.most_bytes:
                found, read = finder.hits(column, count)
                if found >= _ENOUGH_HITS or count == most or time.thread_time() > self._deadline:
                    break
                count = min(4 * count, most)
            share *= (found if found >= _ENOUGH_HITS else max(found - 1, 0)) / read  # One may well be chance.
        return share


def _by_kind(clause: HasKind | HasSize, column: SampledColumn) -> Share:
    sure, maybe = (
        sum(count for kind, count in column.kinds.items() if kind in wanted) / column.documents
        for wanted in (clause.sure if isinstance(clause, HasKind) else ARRAYS, clause.maybe)
    )
    sure *= 1 if isinstance(clause, HasKind) else 0.25 if clause.least == clause.most else 0.75
    return Share(min(sure + maybe, 1), min(sure + maybe * _UNKNOWN.likely, 1), sure)


def _count(clause: EqualsAny | InRange, column: SampledColumn) -> float:
    def between(values: list[bytes], low: bytes, high: bytes) -> int:
        return max(bisect.bisect(values, high[:SORTED_BYTES]) - bisect.bisect_left(values, low[:SORTED_BYTES]), 0)

    if isinstance(clause, InRange):
        is_text, low, high = operands.value_range(clause.bounds)
        return between(column.texts if is_text else column.keys, low, high)
    step = len(clause.values) // _MOST_OPERANDS + 1
    texts, keys = operands.encoded(clause.values[::step])
    found = sum(between(column.texts, text, text) for text in texts) + sum(between(column.keys, k, k) for k in keys)
    return found if step == 1 else max(found - 1, 0) * step  # One may well be chance.


@functools.lru_cache(maxsize=64)
def finders(pattern: bytes, options: bytes) -> list[_Finder]:
    """One for each pattern that the cache would search for."""
    if len(pattern) <= _LONGEST_PATTERN:
        literal = b"x" not in options and _LITERAL.fullmatch(pattern)
        if literal and (b"i" not in options or pattern.isascii()):
            return [
                _literal_finder(_ESCAPE.sub(rb"\1", literal[1]) if b"\\" in pattern else literal[1], b"i" in options)
            ]
        with contextlib.suppress(re2.error, UnsupportedPattern, UnicodeDecodeError):
            if b"x" not in options and not _ONLY_IN_PCRE.search(pattern):
                lined = pattern.replace(rb"\A", b"^").replace(rb"\z", b"$")
                return [_re2_finder(b"(?i)" + lined if b"i" in options else lined)]
            conditions = widen.conditions(parse(pattern.decode(), options.decode()).tree)
            return [_re2_finder(portable(condition).encode()) for condition in conditions[:_MOST_CONDITIONS]]
    return [_Finder(lambda *_: (0, 1), most_bytes=0)]


def _literal_finder(literal: bytes, ignores_case: bool) -> _Finder:
    needle = literal.lower() if ignores_case else literal

    def hits(column: SampledColumn, count: int) -> tuple[int, int]:
        lines, end = column.lowered if ignores_case else column.lines, column.starts[count]
        return lines.count(needle or b"\n", 1, end), count

    return _Finder(hits)


@functools.lru_cache(maxsize=16)
def _re2_finder(pattern: bytes) -> _Finder:
    compiled = re2.compile(b"(?m)" + pattern, _RE2_OPTIONS)

    def hits(column: SampledColumn, count: int) -> tuple[int, int]:
        found, starts, document = 0, column.starts, 0
        while found < _ENOUGH_HITS and document < count and starts[document] < starts[count]:
            if not (match := compiled.search(column.lines, starts[document], starts[count] - 1)):
                return found, count
            found, document = found + 1, bisect.bisect(starts, match.start())
        return found, document if found == _ENOUGH_HITS else count

    return _Finder(hits, _MOST_STEPS // compiled.programsize if compiled.programsize <= _LARGEST_PROGRAM else 0)
