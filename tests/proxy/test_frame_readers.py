"""Frames are read the same however they arrive, and bad ones raise only the errors that close a connection."""

import contextlib
import itertools

import bson
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.wire import CHECKSUM, EXHAUST, MORE_TO_COME, body, op_msg, sequence
from hotfield.cache.forward import Forward
from hotfield.cache.queries.filters import parse_filter
from hotfield.cache.rawbson.kinds import MalformedBson
from hotfield.proxy.feeds import effects
from hotfield.proxy.reads.request import COMMANDS as READS
from hotfield.proxy.reads.request import parse
from hotfield.proxy.wire import compression
from hotfield.proxy.wire.frames import Framer, ProtocolError
from hotfield.proxy.wire.messages import Message

COMMANDS = [
    {"find": "c", "filter": {"$or": [{"s": bson.Regex("a")}, {"s": {"$in": [1], "$regex": "b"}}]}, "limit": 1},
    {"find": "c", "filter": {"$db": "decoy"}, "readConcern": {"level": "local"}, "sort": {"s": 1}},
    {"update": "c", "updates": [{"q": {"_id": 1}, "u": {"$rename": {"a": "s"}}, "upsert": False}]},
    {"aggregate": "c", "pipeline": [{"$merge": {"into": {"db": "d", "coll": "e"}}}]},
    {"insert": "c", "writeConcern": {"w": 0}},
]
DOCUMENTS = [{"_id": 1, "s": "a"}, {}]


@st.composite
def frames(draw):
    sections = [body({**draw(st.sampled_from(COMMANDS)), "$db": "test"}), sequence("documents", DOCUMENTS)]
    flags = draw(st.sampled_from([0, CHECKSUM, MORE_TO_COME, EXHAUST | CHECKSUM, 1 << 25]))
    return op_msg(*draw(st.permutations(sections)), flags=flags)


def test_a_long_frame_is_given_in_parts():
    long, short = (op_msg(body({"ping": "x" * size})) for size in (2 << 20, 1))
    stream, framer, received = short + long + long + short, Framer(), []
    for at in range(0, len(stream), 100_000):
        parts, rest = framer.take_long(stream[at : at + 100_000])
        received += [parts] * bool(parts) + framer.feed(rest)
    assert [type(one) for one in received] == [bytes, list, list, bytes]
    assert [b"".join(one) for one in received[1:3]] == [long, long]
    assert (received[0], received[3], framer.held) == (short, short, 0)


@given(st.lists(frames(), max_size=4), st.lists(st.integers(1, 300), min_size=1))
def test_frames_survive_any_division(sent, sizes):
    stream, framer, received = b"".join(sent), Framer(), []
    for size in itertools.cycle(sizes):
        if not stream:
            break
        received += framer.feed(stream[:size])
        stream = stream[size:]
    assert (received, framer.held) == (sent, 0)


@given(frames(), st.integers(0, 3))
def test_a_message_reads_back_through_any_compressor_and_a_new_body(frame, compressor):
    assert compression.inflated(compression.deflated(frame, compressor)) == frame
    original = Message(frame).verified()
    for message in (original, Message(original.with_body(original.body))):
        assert (message.command()[1], message.database()) == (b"c", b"test")
        assert list(map(bson.decode, message.documents(b"documents"))) == DOCUMENTS


def damage(frame, edits):
    data = bytearray(frame)
    for at, byte in edits:
        data[4 + at % (len(data) - 4)] = byte
    return bytes(data)


edits = st.lists(
    st.tuples(st.integers(0, 999), st.sampled_from([0, 1, 2, 3, 4, 0x0B, 0x24, 0xFF])), min_size=1, max_size=3
)


@settings(max_examples=1500)
@given(frames(), edits)
def test_damaged_messages_raise_only_expected_errors(frame, edits):
    with contextlib.suppress(ProtocolError):
        message = Message(damage(frame, edits))
        assert message.body in message.frame
        for read in (
            lambda: effects.may_write(message, message.command()[0]),
            lambda: effects.targets(message),
            lambda: list(effects.statements(effects.with_results(message), {b"s"})),
            lambda: parse_filter(parse(message.body).filter if message.command()[0] in READS else message.body),
        ):
            with contextlib.suppress(MalformedBson, Forward):
                read()


@settings(max_examples=500)
@given(frames(), st.integers(0, 3), edits)
def test_damaged_envelopes_inflate_to_their_declared_size_or_not_at_all(frame, compressor, edits):
    with contextlib.suppress(ProtocolError):
        envelope = damage(compression.deflated(frame, compressor), edits)
        assert len(compression.inflated(envelope)) == 16 + int.from_bytes(envelope[20:24], "little")
