"""Finding the values at a dotted path in a batch of documents.

This finds the values that mongod's matcher looks at, and in two odd cases more. A numeric part opens the array
that it lands on, so such a path is not *exact*. Of two fields with one name both are found, and a REPEATED too.
"""

import itertools
import secrets
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...kernels.buckets import Values
from ...kernels.jit import Bytes, Int64s, UInt32s, kernel, leaf, signed
from ..rawbson.kinds import ARRAY, DOCUMENT, MalformedBson
from ..rawbson.typed import typed_end
from ..rawbson.walk import element_at, little_endian, same_bytes

MAX_PARTS = 32

# The columns of a located value.
DOCUMENT_INDEX, KIND, START, END = range(4)
MISSING, REPEATED = 0, 0x7E  # Kinds that no BSON value has.

_ID = np.frombuffer(b"_id", np.uint8)
_RECORD_ID = np.frombuffer(b"\x12$recordId\0", np.uint8)
_ABSENT = secrets.token_hex(8)
_DBREF_PARTS = ("$ref", "$id", "$db")


class Path(NamedTuple):
    names: Bytes
    offsets: UInt32s
    positions: Int64s  # For each part, the array position that it spells, or -1.
    is_exact: bool

    @classmethod
    def parse(cls, field: str) -> Self:
        """Raises ValueError, with a message for the user."""
        parts = field.split(".")
        if not all(parts) or "\0" in field or field.startswith("$") or any(map(_is_operator, parts)):
            rule = "write names joined by dots. Only a DBRef's $ref, $id and $db may start with $"
            raise ValueError(f"{field!r} is not a field path: {rule}")
        if len(parts) > MAX_PARTS:
            raise ValueError(f"{field!r} has more than {MAX_PARTS} parts")
        packed = Values.pack(part.encode() for part in parts)
        positions = [int(part) if _is_position(part) and len(part) < 10 else -1 for part in parts]
        return cls(packed.data, packed.offsets, np.array(positions, np.int64), not any(map(_is_position, parts)))

    def before(self, parts: int) -> Self:
        """Its first parts."""
        return self._replace(offsets=self.offsets[: parts + 1], positions=self.positions[:parts])

    def after(self, parts: int) -> Self:
        return self._replace(offsets=self.offsets[parts:], positions=self.positions[parts:])


def _is_operator(part: str) -> bool:
    return part.startswith("$") and part not in _DBREF_PARTS


def _is_position(part: str) -> bool:
    return part.isascii() and part.isdigit()


def projects_whole_fields(fields: Sequence[str]) -> bool:
    """Whether the projection of these, or of any more, leaves each top-level field as it is."""
    return sum(field.partition(".")[0] != "_id" for field in fields) > 1


def projection(fields: Sequence[str]) -> dict[str, int]:
    """What to ask mongod for, besides the ``_id``."""
    split = [field.split(".") for field in fields if field.partition(".")[0] != "_id"]
    if projects_whole_fields(fields):
        # An inclusion stops once it has as many fields as it asks for. Asking for one more brings out any
        # repeated name, which could have taken another field's turn.
        return dict.fromkeys([_ABSENT, *(parts[0] for parts in split)], 1)
    # A path stops before a numeric part, since projecting would renumber arrays.
    paths = (
        ".".join([first, *itertools.takewhile(lambda part: not _is_position(part), rest)]) for first, *rest in split
    )
    return dict.fromkeys(["_id", *paths], 1)


@kernel
def _doubled(table: Int64s) -> Int64s:
    larger = np.empty((2 * len(table), 4), np.int64)
    for row in range(len(table)):
        for column in range(4):
            larger[row, column] = table[row, column]
    return larger


@kernel
def locate_elements(array: Bytes) -> Int64s:
    """The elements of a BSON array, each counted as a document of its own."""
    found = np.empty((64, 4), np.int64)
    count, at, limit = 0, 4, len(array) - 1
    while at < limit:
        if count == len(found):
            found = _doubled(found)
        kind, start, at = element_at(array, at, limit)
        found[count, DOCUMENT_INDEX], found[count, KIND] = count, kind
        found[count, START], found[count, END] = start, at
        count += 1
    return found[:count]


@kernel
def locate_typed(data: Bytes, starts: Int64s) -> Int64s:
    """Typed values, each counted as a document of its own."""
    found = np.empty((len(starts), 4), np.int64)
    for index in range(len(starts)):
        found[index, DOCUMENT_INDEX], found[index, KIND] = index, data[starts[index]]
        found[index, START], found[index, END] = starts[index] + 1, typed_end(data, starts[index])
    return found


@kernel
def record_ids(batch: Bytes, documents: Int64s) -> Int64s:
    """What ``showRecordId`` has put at the end of each document, or 0."""
    found = np.zeros(len(documents), np.int64)
    for index in range(len(documents)):
        value = documents[index, END] - 9
        name = value - len(_RECORD_ID)
        if name > documents[index, START] and same_bytes(batch, name, value, _RECORD_ID, 0, len(_RECORD_ID)):
            found[index] = max(little_endian(batch, value, 8), 0)
    return found


@kernel
def locate_ids(batch: Bytes, documents: Int64s) -> Int64s:
    found = np.empty((len(documents), 4), np.int64)
    for index in range(len(documents)):
        at, limit = documents[index, START] + 4, documents[index, END] - 1
        while True:
            if documents[index, KIND] != DOCUMENT or at >= limit:
                raise MalformedBson("a document with no _id")
            kind, start, end = element_at(batch, at, limit)
            if same_bytes(batch, at + 1, start - 1, _ID, 0, 3):
                break
            at = end
        found[index, DOCUMENT_INDEX], found[index, KIND] = index, kind
        found[index, START], found[index, END] = start, end
    return found


@leaf
def child(batch: Bytes, start: int, end: int, path: Path, part: int) -> tuple[int, int, int]:
    at, name, name_end = start + 4, signed(path.offsets[part]), signed(path.offsets[part + 1]) - 1
    while at < end - 1:
        kind, value, after = element_at(batch, at, end - 1)
        if same_bytes(batch, at + 1, value - 1, path.names, name, name_end):
            return kind, value, after
        at = after
    return MISSING, start, end


@kernel
def locate_one_each(batch: Bytes, documents: Int64s, path: Path) -> Int64s:
    """Each document's value at a path that passes through no array. Where it meets one, that is the value."""
    found = documents.copy()
    for index in range(len(documents)):
        kind, start, end = DOCUMENT, documents[index, START], documents[index, END]
        for part in range(len(path.positions)):
            if kind == DOCUMENT:
                kind, start, end = child(batch, start, end, path, part)
            elif kind != ARRAY:
                kind = MISSING
        found[index, KIND], found[index, START], found[index, END] = kind, start, end
    return found


@kernel
def locate_values(batch: Bytes, documents: Int64s, path: Path) -> Int64s:
    parts = len(path.positions)
    found = np.empty((len(documents) + 2, 4), np.int64)
    stack = np.empty((64, 4), np.int64)  # Documents and arrays still to read: (parts matched, kind, start, end).
    count = 0
    for index in range(len(documents)):
        stack[0, 0], stack[0, KIND] = 0, DOCUMENT
        stack[0, START], stack[0, END] = documents[index, START], documents[index, END]
        depth = 1
        while depth:
            depth -= 1
            matched, in_array = stack[depth, 0], stack[depth, KIND] == ARRAY
            at, limit, position = stack[depth, START] + 4, stack[depth, END] - 1, 0
            named = in_array and path.is_exact  # mongod pays no heed to names in an array.
            while at < limit:
                if count + 2 > len(found):
                    found = _doubled(found)
                if depth + 2 > len(stack):
                    stack = _doubled(stack)
                kind, start, end = element_at(batch, at, limit)
                reached = -1  # How many parts lead to this element.
                if matched < parts:
                    name, name_end = signed(path.offsets[matched]), signed(path.offsets[matched + 1]) - 1
                    if same_bytes(batch, at + 1, start - 1, path.names, name, name_end) or (
                        in_array and position == path.positions[matched]
                    ):
                        reached = matched + 1
                        if named:
                            found[count, DOCUMENT_INDEX], found[count, KIND] = index, REPEATED
                            found[count, START] = found[count, END] = start
                            count += 1
                        named = True
                    if in_array and kind == DOCUMENT:  # A path passes through an array to its documents.
                        stack[depth, 0], stack[depth, KIND] = matched, kind
                        stack[depth, START], stack[depth, END] = start, end
                        depth += 1
                if matched == parts or (reached == parts and kind != ARRAY):
                    found[count, DOCUMENT_INDEX], found[count, KIND] = index, kind
                    found[count, START], found[count, END] = start, end
                    count += 1
                elif reached > 0 and kind in (DOCUMENT, ARRAY):
                    stack[depth, 0], stack[depth, KIND] = reached, kind
                    stack[depth, START], stack[depth, END] = start, end
                    depth += 1
                at = end
                position += 1
    return found[:count]
