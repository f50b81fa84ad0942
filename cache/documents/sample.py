"""A few documents' values, on which a plan can be tried in far less time than its patterns take to compile.

The result only chooses between serving and forwarding, so it may be rough: patterns go to RE2, which compiles
lazily and runs in linear time, and only the start of a long value is kept.
"""

import bisect
import contextlib
import functools
import re
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import re2

from ...kernels.jit import Flags, Int64s, UInt32s
from . import operands
from .column import Column
from .partition import Partition
from .plan import AllOf, AnyOf, Bounded, Clause, EqualsAny, Matches, Not
from .rows import Rows

_HEAD_DOCUMENTS = 4096
_SPREAD_DOCUMENTS = 512
_MOST_VALUES = 16_384  # Of one column, as are the bytes.
_MOST_BYTES = 600_000
_VALUE_BYTES = 512
_MOST_HITS = 48  # Of one pattern. Each costs some microseconds.
_LONGEST_PATTERN = 300
_MOST_OPERANDS = 64

_RE2_OPTIONS = re2.Options()
_RE2_OPTIONS.never_nl = _RE2_OPTIONS.never_capture = True
_RE2_OPTIONS.log_errors = False
_RE2_OPTIONS.max_mem = 1 << 19
_LOOKAROUND = re.compile(rb"(?<!\\)\(\?<?([=!])((?:[^()\\]|\\.|\([^()]*\))*)\)")


class Unsampled(Exception):
    """The sample cannot say, or not quickly."""


class _Values(NamedTuple):
    lines: bytes  # The text, each value between two newlines, in the order of the documents.
    starts: list[int]  # Where each document's lines start, and the end.
    keys: list[bytes]  # Sorted.
    owners: Int64s  # Of the keys.


class Sample:
    def __init__(self, columns: Mapping[bytes, Column], rows: UInt32s, used: int) -> None:
        numbers = np.full(used, -1, np.int16)
        numbers[rows] = np.arange(len(rows))
        self.size = len(rows)
        self._columns = {}
        for name, column in columns.items():
            text, keys = self._drawn(column.text, numbers), self._drawn(column.keys, numbers)
            lines = [b""] * len(rows)
            for value, owner in text:
                lines[owner] += value.replace(b"\n", b" ") + b"\n"
            keys.sort()
            self._columns[name] = _Values(
                b"\n" + b"".join(lines),
                np.cumsum([1, *map(len, lines)]).tolist(),
                [key for key, _ in keys],
                np.array([owner for _, owner in keys], np.int64),
            )

    def _drawn(self, partition: Partition, numbers: np.ndarray) -> list[tuple[bytes, int]]:
        """Values, each with its document's number. The sample shrinks to as many documents as fit."""
        found = []
        for bucket in partition.buckets:
            owners = numbers[bucket.values.rows[: bucket.count]]
            indices = np.flatnonzero((owners >= 0) & (owners < self.size))
            found.append((bucket.values, indices, owners[indices]))
        owners = np.concatenate([owners for _, _, owners in found])
        sizes = np.concatenate([values.offsets[indices + 1] - values.offsets[indices] for values, indices, _ in found])
        for weights, most in ((None, _MOST_VALUES), (np.minimum(sizes, _VALUE_BYTES), _MOST_BYTES)):
            totals = np.cumsum(np.bincount(owners, weights, minlength=self.size))
            self.size = min(self.size, int(np.searchsorted(totals, most, "right")))
        return [
            (values.value(index)[:_VALUE_BYTES], owner)
            for values, indices, owners in found
            for index, owner in zip(
                indices[owners < self.size].tolist(), owners[owners < self.size].tolist(), strict=True
            )
        ]

    def selected(self, clause: Clause, count: int, negated: bool = False) -> Flags:
        """Which of the first ``count`` documents are candidates, or at least some of those. Raises Unsampled."""
        match clause:
            case AllOf(clauses):
                return functools.reduce(np.logical_and, (self.selected(one, count, negated) for one in clauses))
            case AnyOf(clauses):
                return functools.reduce(np.logical_or, (self.selected(one, count, negated) for one in clauses))
            case Not():
                return ~self.selected(clause.clause, count, not negated)
            case Matches(field, pattern, options):
                found = (self._matching(field, one, count, negated) for one in _conditions(pattern, options))
                return functools.reduce(np.logical_and, found)
            case Bounded():
                return self._between(clause.field, [operands.key_range([clause])], count)
            case EqualsAny(field, values):
                if len(values) > _MOST_OPERANDS:
                    raise Unsampled
                text, keys = operands.encoded(values)
                flags = self._between(field, [(key, key) for key in keys], count)
                for value in text:
                    self._flag_lines(field, b"\n%b\n" % value, flags)
                return flags

    def _between(self, field: bytes, ranges: list[tuple[bytes, bytes]], count: int) -> Flags:
        _, starts, keys, owners = self._columns[field]
        flags = np.zeros(len(starts), np.bool_)
        for low, high in ranges:
            flags[owners[bisect.bisect_left(keys, low) : bisect.bisect(keys, high)]] = True
        return flags[:count]

    def _flag_lines(self, field: bytes, line: bytes, flags: Flags) -> None:
        lines, starts, _, _ = self._columns[field]
        at, end = 0, starts[len(flags)]
        while (at := lines.find(line, at, end) + 1) > 0:
            flags[bisect.bisect(starts, at) - 1] = True

    def _matching(self, field: bytes, pattern: "re2._Regexp", count: int, negated: bool) -> Flags:
        """Later matches may be left out, unless the clause is ``negated``."""
        lines, starts, _, _ = self._columns[field]
        flags, at, end = np.zeros(count, np.bool_), 1, starts[count] - 1
        for _ in range(_MOST_HITS):
            found = pattern.search(lines, at, end) if at <= end else None
            if found is None:
                return flags
            document = bisect.bisect(starts, found.start()) - 1
            flags[document], at = True, starts[document + 1]
        if negated:
            raise Unsampled
        return flags


class Samples(NamedTuple):
    head: Sample  # The documents that were loaded first, which are those that mongod's scan reads first.
    spread: Sample  # Drawn from all, in no order.

    @classmethod
    def of(cls, columns: Mapping[bytes, Column], rows: Rows) -> Self:
        living = rows.living()
        spread = np.random.default_rng(0).choice(living, min(len(living), _SPREAD_DOCUMENTS), replace=False)
        return cls(Sample(columns, living[:_HEAD_DOCUMENTS], rows.used), Sample(columns, spread, rows.used))


@functools.lru_cache(maxsize=64)
def _conditions(pattern: bytes, options: bytes) -> list["re2._Regexp"]:
    """Widened as the cache would: the pattern without its lookarounds, and each positive one by itself."""
    if len(pattern) <= _LONGEST_PATTERN and b"x" not in options:
        for anchor, of_line in ((rb"\A", b"^"), (rb"\Z", b"$"), (rb"\z", b"$")):
            pattern = pattern.replace(anchor, of_line)
        inner = [item for sign, item in _LOOKAROUND.findall(pattern) if sign == b"="]
        rest, flags = _LOOKAROUND.sub(b"", pattern), b"(?im)" if b"i" in options else b"(?m)"
        with contextlib.suppress(re2.error):
            return [re2.compile(flags + one, _RE2_OPTIONS) for one in (inner if inner and not rest else [*inner, rest])]
    raise Unsampled
