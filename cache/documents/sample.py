"""A few documents' values, from which the planner estimates what a filter selects."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...kernels.buckets import SEPARATOR, Values
from ...kernels.jit import Bytes, Int16s, Int64s, UInt32s
from ..lazy import lazy
from .column import Column
from .forms import KIND_MASK
from .rows import ID, Rows

SORTED_BYTES = 128  # Of a value, as it is kept for equality and ranges.
_DOCUMENTS = 4096
_MOST_VALUES = 8192  # Of one column, as are the bytes.
_MOST_BYTES = 400_000
_LINE_BYTES = 512  # Of a value, as it is kept for patterns.
_AS_LINES = bytes.maketrans(bytes([SEPARATOR]) + b"\n", b"\n ")


@dataclass(frozen=True)
class SampledColumn:
    documents: int  # As many of the sample's as fit.
    lines: bytes  # The text, each value between two newlines, in the order of the documents.
    starts: list[int]  # Where each document's lines start, and the end.
    drawn_texts: list[bytes]
    drawn_keys: list[bytes]
    kinds: dict[int, int]  # How many documents have each kind of form.

    @lazy
    def lowered(self) -> bytes:
        return self.lines.lower()

    @lazy
    def texts(self) -> list[bytes]:
        """Sorted, as are the keys."""
        return sorted([text[:SORTED_BYTES] for text in self.drawn_texts])

    @lazy
    def keys(self) -> list[bytes]:
        return sorted(self.drawn_keys)


Sample = Mapping[bytes, SampledColumn]
"""By field. It has ``_id`` too."""


class Samples(NamedTuple):
    head: Sample  # The documents that were loaded first, which are those that mongod's scan reads first.
    spread: Sample  # Drawn from all, in no order.

    @classmethod
    def of(cls, columns: Mapping[bytes, Column], rows: Rows) -> Self:
        living = np.flatnonzero(rows.living()).astype(np.uint32)
        spread = np.random.default_rng(0).choice(living, min(len(living), _DOCUMENTS), replace=False)
        return cls(_sample(columns, rows, living[:_DOCUMENTS]), _sample(columns, rows, spread))

    def only(self, fields: Container[bytes]) -> Self:
        return type(self)(*({name: its[name] for name in its if name in fields or name == ID} for its in self))


def _sample(columns: Mapping[bytes, Column], table: Rows, rows: UInt32s) -> Sample:
    numbers = np.full(table.used, -1, np.int16)
    numbers[rows] = np.arange(len(rows))
    text, keys = table.id_values(rows)
    sample = {ID: _sampled([(text, len(text.rows))], [(keys, len(keys.rows))], table.id_kinds(rows), numbers)}
    for name, column in columns.items():
        parts = ([(one.values, one.count) for one in part.buckets] for part in (column.text, column.keys))
        sample[name] = _sampled(next(parts), next(parts), (column.forms[rows] & KIND_MASK).astype(np.uint8), numbers)
    return sample


def _sampled(
    text: Sequence[tuple[Values, int]], keys: Sequence[tuple[Values, int]], kinds: Bytes, numbers: Int16s
) -> SampledColumn:
    """``numbers`` gives each row's place in the sample, or -1."""
    drawn = []
    for values, count in (*text, *keys):
        owners = numbers[values.rows[:count]]
        indices = np.flatnonzero(owners >= 0)
        drawn.append((values, indices, owners[indices]))
    owners = np.concatenate([owners for _, _, owners in drawn])
    sizes = np.concatenate([values.offsets[indices + 1] - values.offsets[indices] for values, indices, _ in drawn])
    documents = len(kinds)
    for weights, most in ((None, _MOST_VALUES), (np.minimum(sizes, _LINE_BYTES), _MOST_BYTES)):
        totals = np.cumsum(np.bincount(owners, weights, minlength=len(kinds)))
        documents = min(documents, int(np.searchsorted(totals, most, "right")))
    found, key_starts, owners_of_text = list[bytes](), list[bytes](), [np.zeros(0, np.int16)]
    for values, indices, owners in drawn[: len(text)]:
        found += _starts(values, indices[owners < documents], _LINE_BYTES)
        owners_of_text.append(owners[owners < documents])
    for values, indices, owners in drawn[len(text) :]:
        key_starts += _starts(values, indices[owners < documents], SORTED_BYTES)
    owners = np.concatenate(owners_of_text)
    in_order = map(found.__getitem__, np.argsort(owners, kind="stable").tolist())
    lines = bytes([SEPARATOR]).join([b"", *in_order, b""]).translate(_AS_LINES)
    lengths = np.bincount(owners, np.fromiter(map(len, found), np.int64) + 1, documents).astype(np.int64)
    counts = {kind: count for kind, count in enumerate(np.bincount(kinds[:documents]).tolist()) if count}
    return SampledColumn(documents, lines, np.cumsum(np.append(1, lengths)).tolist(), found, key_starts, counts)


def _starts(values: Values, indices: Int64s, most: int) -> list[bytes]:
    """This holds the GIL while clients wait, so it makes no array for each value."""
    data, starts = values.data.data, values.offsets[indices].astype(np.int64)
    ends = np.minimum(values.offsets[indices + 1] - 1, starts + most)
    return [data[start:end].tobytes() for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
