"""Documents cut down to some dotted paths, as by an inclusion in ``find``."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...kernels.buckets import Values, copy_bytes
from ...kernels.jit import Bytes, Flags, Int64s, kernel, leaf, signed
from ..documents.paths import END, START
from ..rawbson.kinds import ARRAY, DOCUMENT, MalformedBson
from ..rawbson.typed import put_index
from ..rawbson.walk import element_at, put_little_endian, same_bytes

_MAX_DEPTH = 256  # mongod stores nothing so deep.
_ROOT, _UNWANTED = -1, -2
_PART, _LIMIT, _OPENED, _ELEMENTS = range(4)  # Of a document being copied. The last is -1 unless it is an array.


class Projection(NamedTuple):
    """The paths' parts, as a tree."""

    names: Values
    parents: Int64s
    is_whole: Flags

    @classmethod
    def of(cls, fields: Sequence[str]) -> Self:
        """No field lies within another."""
        paths = [tuple(field.encode().split(b".")) for field in fields]
        parts = list(dict.fromkeys(path[:end] for path in paths for end in range(1, len(path) + 1)))
        parents = [parts.index(part[:-1]) if part[:-1] else _ROOT for part in parts]
        return cls(Values.pack(part[-1] for part in parts), np.array(parents), np.array([p in paths for p in parts]))


@kernel
def project(batch: Bytes, documents: Int64s, projection: Projection) -> tuple[Bytes, Int64s]:
    """Returns another batch, and where its documents are."""
    out, found = np.empty(3 * len(batch), np.uint8), documents.copy()  # Renumbering can lengthen a misnamed element.
    stack, end = np.empty((_MAX_DEPTH, 4), np.int64), 0
    for index in range(len(documents)):
        found[index, START] = end
        end = found[index, END] = _copy(
            batch, documents[index, START], documents[index, END], projection, stack, out, end
        )
    return out[:end], found


@leaf
def _copy(batch: Bytes, start: int, end: int, projection: Projection, stack: Int64s, out: Bytes, to: int) -> int:
    stack[0, _PART], stack[0, _LIMIT], stack[0, _OPENED], stack[0, _ELEMENTS] = _ROOT, end - 1, to, -1
    at, to, depth = start + 4, to + 4, 0
    while depth >= 0:
        if at >= stack[depth, _LIMIT]:
            out[to], at, to = 0, at + 1, to + 1
            put_little_endian(to - stack[depth, _OPENED], 4, out, stack[depth, _OPENED])
            depth -= 1
            continue
        kind, start, end = element_at(batch, at, stack[depth, _LIMIT])
        in_array = stack[depth, _ELEMENTS] >= 0
        part = (
            stack[depth, _PART] if in_array else _part_named(projection, stack[depth, _PART], batch, at + 1, start - 1)
        )
        if part != _UNWANTED and projection.is_whole[part]:
            copy_bytes(batch, at, out, to, end - at)
            at, to = end, to + end - at
        elif part != _UNWANTED and kind in (DOCUMENT, ARRAY):
            if depth + 1 == _MAX_DEPTH:
                raise MalformedBson("a document that nests too deep")
            copy_bytes(batch, at, out, to, 1 if in_array else start - at)
            to = put_index(stack[depth, _ELEMENTS], out, to + 1) if in_array else to + start - at
            stack[depth, _ELEMENTS] += in_array
            depth += 1
            stack[depth, _PART], stack[depth, _LIMIT], stack[depth, _OPENED] = part, end - 1, to
            stack[depth, _ELEMENTS], at, to = 0 if kind == ARRAY else -1, start + 4, to + 4
        else:
            at = end
    return to


@leaf
def _part_named(projection: Projection, parent: int, batch: Bytes, start: int, end: int) -> int:
    names, offsets, _ = projection.names
    for part in range(len(projection.parents)):
        if projection.parents[part] == parent and same_bytes(
            batch, start, end, names, signed(offsets[part]), signed(offsets[part + 1]) - 1
        ):
            return part
    return _UNWANTED
