"""OP_MSG, and the OP_REPLY that ends a legacy handshake."""

import itertools
import re
import struct
from collections.abc import Iterable, Iterator
from typing import Self

import google_crc32c

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, element_within, fields, spans_within
from .frames import HEADER, INT32, MAX_FRAME_BYTES, ProtocolError

OP_REPLY = 1
OP_QUERY = 2004
OP_MSG = 2013

CHECKSUM_PRESENT = 1
MORE_TO_COME = 2
EXHAUST_ALLOWED = 1 << 16
_KNOWN_FLAGS = CHECKSUM_PRESENT | MORE_TO_COME | EXHAUST_ALLOWED
_REQUIRED_FLAGS = 0xFFFF

MAX_READ_BYTES = 2 << 20  # About 150,000 numbers. A longer read is forwarded unread.

_PLAIN_READ = re.compile(rb".{12}\xdd\x07\x00{2}\x00{5}.{4}\x02(?:find|count|distinct)\x00", re.DOTALL)
_DATABASE_TAG = b"\x02$db\0"
_SEARCHED_BYTES = 1 << 20  # In a longer body, stepping over the fields is quicker.
_MAX_SEQUENCES = 8  # mongod takes two.
_MSG_HEADER = struct.Struct("<iiiiI")
_REPLY_DOCUMENT_START = HEADER.size + 20  # After flags, cursor id, starting position and count.


class Message:
    """A view of an OP_MSG frame. Making one checks the layout of the sections and reads no BSON."""

    def __init__(self, frame: bytes, wire: bytes | None = None) -> None:
        if len(frame) < _MSG_HEADER.size:
            raise ProtocolError("a message that ends inside its header")
        self.frame = frame
        self.wire = wire or frame  # As it was sent, which may be compressed.
        self.request_id: int
        self.flags: int
        _, self.request_id, _, _, self.flags = _MSG_HEADER.unpack_from(frame)
        self.sequences: dict[bytes, tuple[int, int]] = {}
        self._fields: dict[bytes, Element] | None = None
        self._body_start = self._body_end = 0
        self._end = end = len(frame) - 4 * (self.flags & CHECKSUM_PRESENT)
        at = _MSG_HEADER.size
        while at < end:
            size = INT32.unpack_from(frame, at + 1)[0] if at + 5 <= end else 0
            kind, start, at = frame[at], at + 1, at + 1 + size
            if size < 5 or at > end:
                raise ProtocolError("a section of the wrong length")
            if kind == 0 and not self._body_end:
                self._body_start, self._body_end = start, at
            elif kind == 1:
                self._add_sequence(start + 4, at)
            else:
                raise ProtocolError("a second body, or a section of an unknown kind")
        if not self._body_end or frame[self._body_end - 1]:
            raise ProtocolError("a message with no whole body")
        if self.flags & ~_KNOWN_FLAGS:
            if self.flags & ~_KNOWN_FLAGS & _REQUIRED_FLAGS:
                raise ProtocolError("an unknown required flag")
            # Whoever forwards a message must clear the optional flags that it does not know.
            self.frame = self.wire = self.with_flags(self.flags & _KNOWN_FLAGS)
            self.flags &= _KNOWN_FLAGS & ~CHECKSUM_PRESENT
        self._command = self._first_element()

    def _add_sequence(self, start: int, end: int) -> None:
        name_end = self.frame.find(0, start, end)
        name = self.frame[start:name_end]
        if name_end < 0 or name in self.sequences or len(self.sequences) == _MAX_SEQUENCES:
            raise ProtocolError("an unnamed document sequence, or too many")
        self.sequences[name] = (name_end + 1, end)

    def command(self) -> tuple[bytes, bytes | None]:
        """The body's first name, and its value if that is a string: for most commands, the collection."""
        return self._command

    def _first_element(self) -> tuple[bytes, bytes | None]:
        frame, start = self.frame, self._body_start + 5
        end = frame.find(0, start, self._body_end - 1)
        if end < 0:
            return b"", None
        if frame[start - 1] != kinds.STRING or end + 5 > self._body_end:
            return frame[start:end], None
        return frame[start:end], frame[end + 5 : end + 4 + max(INT32.unpack_from(frame, end + 1)[0], 1)]

    def database(self) -> bytes | None:
        """``$db``. Reading the whole body for it would be a tenth of the time that a short find takes."""
        frame, end = self.frame, self._body_end
        if end - self._body_start > _SEARCHED_BYTES:
            element = element_within(frame, self._body_start, end, b"$db")
            return element.string() if element else None
        at = frame.find(_DATABASE_TAG, self._body_start, end) + len(_DATABASE_TAG)
        if at < len(_DATABASE_TAG) or at + 4 > end or frame.find(_DATABASE_TAG, at, end) >= 0:
            return self.string(b"$db")
        # A lone match inside some other value means that there is no $db, and mongod refuses the request.
        return frame[at + 4 : at + 3 + max(INT32.unpack_from(frame, at)[0], 1)]

    @property
    def body(self) -> bytes:
        return self.frame[self._body_start : self._body_end]

    def body_up_to(self, size: int) -> bytes:
        return self.frame[self._body_start : min(self._body_end, self._body_start + size)]

    @property
    def fields(self) -> dict[bytes, Element]:
        """Raises MalformedBson."""
        if self._fields is None:
            self._fields = fields(self.body)
        return self._fields

    def picked(self, names: Iterable[bytes]) -> list[Element]:
        """Those of the named fields that it has."""
        return [self.fields[name] for name in names if name in self.fields]

    def number(self, name: bytes) -> float | None:
        return element.number() if (element := self.fields.get(name)) else None

    def string(self, name: bytes) -> bytes | None:
        return element.string() if (element := self.fields.get(name)) else None

    def documents(self, name: bytes) -> Iterator[bytes]:
        """The documents of an argument, sent either as a sequence or as an array in the body."""
        return (self.frame[start:end] for start, end in self.places(name))

    def places(self, name: bytes) -> Iterator[tuple[int, int]]:
        """Where they start and end in the frame."""
        frame = self.frame
        if name not in self.sequences:  # mongod refuses both at once.
            named = (span for span in spans_within(frame, self._body_start, self._body_end) if span[0] == name)
            for _, at, *bounds in itertools.islice(named, 1):
                children = spans_within(frame, *bounds) if frame[at] in (kinds.DOCUMENT, kinds.ARRAY) else ()
                yield from ((start, end) for _, at, start, end in children if frame[at] == kinds.DOCUMENT)
        at, end = self.sequences.get(name, (0, 0))
        while at < end:
            size = INT32.unpack_from(frame, at)[0] if at + 4 <= end else 0
            if size < 5 or at + size > end or frame[at + size - 1]:
                raise kinds.MalformedBson("a document that runs past the end of its sequence")
            yield at, at + size
            at += size

    def may_hold(self, text: bytes) -> bool:
        """False only if the body surely does not. A long one is not searched."""
        start, end = self._body_start, self._body_end
        return end - start > _SEARCHED_BYTES or self.frame.find(text, start, end) >= 0

    def verified(self) -> Self:
        """The checksum matters only before acting on a message or changing it. mongod checks those that are relayed."""
        if self.flags & CHECKSUM_PRESENT:
            expected = int.from_bytes(self.frame[self._end :], "little")
            if google_crc32c.value(self.frame[: self._end]) != expected:
                raise ProtocolError("a wrong checksum")
        return self

    def with_flags(self, flags: int) -> bytes:
        """The frame with other flags and no checksum."""
        self.verified()
        header = _MSG_HEADER.pack(self._end, *HEADER.unpack_from(self.frame)[1:], flags & ~CHECKSUM_PRESENT)
        return header + self.frame[_MSG_HEADER.size : self._end]

    def with_body(self, body: bytes) -> bytes:
        """The frame with another body and no checksum."""
        frame = self.frame
        before, after = frame[_MSG_HEADER.size : self._body_start], frame[self._body_end : self._end]
        length = _MSG_HEADER.size + len(before) + len(body) + len(after)
        header = _MSG_HEADER.pack(length, *HEADER.unpack_from(frame)[1:], self.flags & ~CHECKSUM_PRESENT)
        return b"".join((header, before, body, after))


def long_read_bytes(start: bytes) -> int:
    """The length of a frame that starts so, if it is a read that is too long to serve and cannot write. Or else 0."""
    length = INT32.unpack_from(start)[0] if _PLAIN_READ.match(start) else 0
    return length if MAX_READ_BYTES < length <= MAX_FRAME_BYTES else 0


def message_frame(body: bytes, request_id: int, response_to: int = 0) -> bytes:
    return _MSG_HEADER.pack(_MSG_HEADER.size + 1 + len(body), request_id, response_to, OP_MSG, 0) + b"\0" + body


def reply_frame(body: bytes, response_to: int) -> bytes:
    return message_frame(body, 0, response_to)


def legacy_reply(document: bytes, response_to: int) -> bytes:
    return legacy_frame(HEADER.pack(0, 0, response_to, OP_REPLY) + struct.pack("<iqii", 0, 0, 0, 1), document)


def opcode_of(frame: bytes) -> int:
    opcode: int = INT32.unpack_from(frame, 12)[0]
    return opcode


def query_document(frame: bytes) -> tuple[bytes, bytes]:
    """An OP_QUERY as what comes before its document, and the document."""
    start = frame.find(0, HEADER.size + 4) + 9  # After flags, a namespace, and counts to skip and return.
    if not HEADER.size < start <= len(frame) - 5:
        raise ProtocolError("a legacy query with no document")
    return frame[:start], frame[start : start + INT32.unpack_from(frame, start)[0]]


def reply_document(frame: bytes) -> tuple[bytes, bytes]:
    """An OP_REPLY as what comes before its document, and the document."""
    return frame[:_REPLY_DOCUMENT_START], frame[_REPLY_DOCUMENT_START:]


def legacy_frame(before: bytes, document: bytes) -> bytes:
    return INT32.pack(len(before) + len(document)) + before[INT32.size :] + document
