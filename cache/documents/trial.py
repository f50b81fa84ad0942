"""Trying a plan on a sample, in far less time than its patterns take to compile.

The result only chooses between serving and forwarding, so it may be rough. Patterns go to RE2, which builds its
automaton lazily and runs in linear time. A set of the sample's documents is an integer, with a bit for each.
"""

import bisect
import contextlib
import functools
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import re2

from ...kernels.regex import widen
from ...kernels.regex.parse import parse
from ...kernels.regex.portable import portable
from ...kernels.regex.tree import UnsupportedPattern
from . import operands
from .clauses import AllOf, AnyOf, Bounded, Clause, EqualsAny, Matches, Not, fields_of
from .sample import Sample, SampledColumn

MOST_HITS = 64  # Of one pattern. Each costs some microseconds.
_LONGEST_PATTERN = 200
_MOST_OPERANDS = 16
_MOST_SEARCHES = 8
_LARGEST_PROGRAM = 300
_MOST_STEPS = 2_000_000  # RE2's program size times the text's. At worst it takes each step, for some nanoseconds.

_RE2_OPTIONS = re2.Options()
_RE2_OPTIONS.never_nl = _RE2_OPTIONS.never_capture = True
_RE2_OPTIONS.log_errors = False
_RE2_OPTIONS.max_mem = 1 << 18
_LITERAL = re.compile(rb"[^\\^$.|?*+()\[\]{}\n]+")
_ONLY_IN_PCRE = re.compile(rb"\(\?[^:]|\\[^bdswBDSW\W]|[*+?}]\+")


class _Finder(NamedTuple):
    find: Callable[[bytes, int, int], int]  # Where the first match between two positions of a text starts, or -1.
    most_bytes: int = 1 << 30


class Untried(Exception):
    """The sample cannot say, or not quickly."""


def hits(sample: Sample, clause: Clause, count: int, enough: int) -> int:
    """How many of the first ``count`` documents are candidates, at the least. It may stop at ``enough``.

    Raises Untried.
    """
    if sum(1 for _ in fields_of(clause)) > _MOST_SEARCHES:
        raise Untried
    return _selected(sample, clause, count, min(enough, MOST_HITS)).bit_count()


def _selected(sample: Sample, clause: Clause, count: int, enough: int | None) -> int:
    """With no ``enough`` the set must be whole. Raises Untried."""
    if isinstance(clause, Matches):
        column, finders = sample.columns[clause.field], _finders(clause.pattern, clause.options)
        enough = enough if len(finders) == 1 else enough and MOST_HITS
        return functools.reduce(operator.and_, [_lines(column, finder, count, enough) for finder in finders])
    match clause:
        case AllOf(clauses):
            parts = (_selected(sample, one, count, enough and MOST_HITS) for one in clauses)
            return functools.reduce(operator.and_, parts)
        case AnyOf(clauses):
            return functools.reduce(operator.or_, (_selected(sample, one, count, enough) for one in clauses))
        case Not():
            return _selected(sample, clause.clause, count, None) ^ (1 << count) - 1
        case Bounded():
            return _between(sample.columns[clause.field], *operands.key_range([clause]), count)
        case EqualsAny(field, values):
            if len(values) > _MOST_OPERANDS:
                raise Untried
            column, (text, keys) = sample.columns[field], operands.encoded(values)
            found = [_between(column, key, key, count) for key in keys]
            found += [_lines(column, _whole_line(value), count, enough) for value in text]
            return functools.reduce(operator.or_, found, 0)


def _between(column: SampledColumn, low: bytes, high: bytes, count: int) -> int:
    flags = np.zeros(len(column.starts), np.bool_)
    flags[column.owners[bisect.bisect_left(column.keys, low) : bisect.bisect(column.keys, high)]] = True
    return int.from_bytes(np.packbits(flags[:count], bitorder="little").tobytes(), "little")


def _lines(column: SampledColumn, finder: _Finder, count: int, enough: int | None) -> int:
    lines, starts, _, _ = column
    found, at, end = 0, starts[0], starts[count] - 1
    if end > finder.most_bytes:
        raise Untried
    for _ in range(enough or MOST_HITS):
        if at > end or (at := finder.find(lines, at, end)) < 0:
            return found
        document = bisect.bisect(starts, at) - 1
        found, at = found | 1 << document, starts[document + 1]
    if not enough:
        raise Untried
    return found


def _whole_line(value: bytes) -> _Finder:
    return _Finder(lambda lines, at, end: lines.find(b"\n%b\n" % value, at - 1, end + 1) + 1 or -1)


@functools.lru_cache(maxsize=64)
def _finders(pattern: bytes, options: bytes) -> list[_Finder]:
    """One for each pattern that the cache would search for."""
    if not options and _LITERAL.fullmatch(pattern):
        return [_Finder(lambda lines, at, end: lines.find(pattern, at, end))]
    if len(pattern) <= _LONGEST_PATTERN:
        with contextlib.suppress(re2.error, UnsupportedPattern, UnicodeDecodeError):
            if b"x" not in options and not _ONLY_IN_PCRE.search(pattern):
                return [_re2_finder(b"(?i)" + pattern if b"i" in options else pattern)]
            tree = parse(pattern.decode(), options.decode()).tree
            return [
                _re2_finder(portable(condition).encode()) for condition in widen.conditions(tree)[: _MOST_SEARCHES // 2]
            ]
    raise Untried


@functools.lru_cache(maxsize=16)
def _re2_finder(pattern: bytes) -> _Finder:
    compiled = re2.compile(b"(?m)" + pattern, _RE2_OPTIONS)

    def find(lines: bytes, at: int, end: int) -> int:
        found = compiled.search(lines, at, end)
        return int(found.start()) if found else -1

    return _Finder(find, _MOST_STEPS // compiled.programsize if compiled.programsize <= _LARGEST_PROGRAM else 0)
