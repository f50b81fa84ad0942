"""Compression, stated limits and slow readers."""

import contextlib
import struct
import sys
import time
import zlib

import cramjam
import pytest
from bson import Int64, Regex
from pymongo import MongoClient
from pymongo.errors import PyMongoError

from harness.cable import Cable
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.wire import EXHAUST, WireClient, body, frame, op_msg
from hotfield.proxy.relay import connection
from hotfield.proxy.relay.listener import ListenOptions

PING = op_msg(body({"ping": 1, "$db": "admin"}))[16:]


@pytest.mark.parametrize("compressor", ["snappy", "zlib", "zstd"])
def test_compressed_writes_are_seen_and_replies_stay_compressed(proxy, direct, compressor):
    with Cable(proxy.port) as cable, MongoClient(cable.uri, compressors=compressor) as client:
        pair = Pair(direct, client).load([{"s": "old"}], "s")
        pair.proxied.insert_many({"s": f"new {n}", "load": "x" * 500_000} for n in range(8))
        pair.proxied.update_one({"s": "old"}, {"$set": {"s": "new"}})
        assert len(pair.same({"s": Regex("new")}, served=True)) == 9
        assert len(pair.same({}, served=False)) == 9
        assert pair.report({"s": "new"})["served"]
        assert cable.reply_bytes < 1_000_000
        pair.discard()


def test_only_compressors_that_the_proxy_can_read_are_agreed(proxy):
    with WireClient(proxy.port) as client:
        assert client.command({"hello": 1, "compression": ["lz5", "zstd"]})["compression"] == ["zstd"]


def compressed(compressor, packed, size=None, opcode=2013):
    return frame(2012, struct.pack("<iiB", opcode, len(PING) if size is None else size, compressor) + bytes(packed))


ZEROS = bytes(60_000_000)
BAD_ENVELOPES = {
    "declares too much": lambda: compressed(2, zlib.compress(PING), size=48_000_000),
    "declares a negative size": lambda: compressed(2, zlib.compress(PING), size=-1),
    "shorter than declared": lambda: compressed(2, zlib.compress(PING), size=1_000_000),
    "zlib, longer than declared": lambda: compressed(2, zlib.compress(ZEROS)),
    "snappy, longer than declared": lambda: compressed(1, cramjam.snappy.compress_raw(ZEROS)),
    "zstd, longer than declared": lambda: compressed(3, cramjam.zstd.compress(ZEROS)),
    "corrupt": lambda: compressed(3, b"not zstd"),
    "unknown compressor": lambda: compressed(9, PING),
    "nested": lambda: compressed(0, inner := compressed(0, PING)[16:], size=len(inner), opcode=2012),
    "cut short": lambda: frame(2012, b"\0\0"),
}


@pytest.mark.parametrize("name", BAD_ENVELOPES)
def test_a_bad_envelope_closes_its_connection(proxy, name, caplog):
    with WireClient(proxy.port) as client:
        client.send(BAD_ENVELOPES[name]())
        assert client.is_closed()
    assert "which sent" in caplog.text


def test_an_oversized_message_is_refused_from_its_header_and_logged(proxy, caplog):
    with WireClient(proxy.port) as client:
        client.send(struct.pack("<i", 48_000_001))
        assert client.is_closed()
    assert "48,000,001 bytes; the limit is 48,000,000" in caplog.text


def test_unfinished_requests_share_one_allowance(proxy, monkeypatch):
    monkeypatch.setattr(connection, "MAX_ARRIVING_BYTES", 3_000_000)
    clients = proxy.parts.listener.clients
    with WireClient(proxy.port) as first, WireClient(proxy.port) as second, WireClient(proxy.port) as third:
        first.send(struct.pack("<i", 9_000_000) + bytes(2_000_000))
        eventually(lambda: clients.arriving_bytes > 2_000_000)
        with contextlib.suppress(OSError):
            second.send(struct.pack("<i", 9_000_000) + bytes(2_000_000))
        assert second.is_closed()
        assert third.command({"ping": 1})["ok"] == 1
    eventually(lambda: clients.arriving_bytes == 0)


def test_connections_past_the_limit_are_told_why(mongod):
    with ThreadedProxy(mongod.uri, listening=ListenOptions(max_connections=3)) as proxy:
        with contextlib.ExitStack() as stack:
            for _ in range(3):
                assert stack.enter_context(WireClient(proxy.port)).command({"ping": 1})["ok"] == 1
            with (
                proxy.client(serverSelectionTimeoutMS=700) as late,
                pytest.raises(PyMongoError, match="--max-connections"),
            ):
                late.admin.command("ping")
        eventually(lambda: not proxy.parts.listener.clients.open)
        with proxy.client() as client:
            assert client.admin.command("ping")["ok"] == 1


@pytest.mark.parametrize(("depth", "is_error"), [(25, False), (150, True)])
def test_deep_filters_are_left_to_mongod(pair, depth, is_error):
    pair.load([{"s": "x"}], "s")
    filter_ = {"s": "x"}
    for _ in range(depth):
        filter_ = {"$and": [filter_]}
    assert isinstance(pair.same(filter_, served=False), tuple) == is_error


def test_a_deeply_nested_command_of_ours_gets_an_error(proxy):
    nested = bytes([5, 0, 0, 0, 0])
    for _ in range(5000):
        nested = struct.pack("<i", len(nested) + 8) + b"\x03a\0" + nested + b"\0"
    content = body({"cacheStatus": 1, "$db": "admin"})[5:-1] + b"\x03comment\0" + nested + b"\0"
    with WireClient(proxy.port) as client:
        client.send(op_msg(b"\0" + struct.pack("<i", len(content) + 4) + content))
        reply = client.receive().document
        assert reply.get("codeName") == "BadValue" or (sys.version_info >= (3, 12) and "caches" in reply)  # No limit.


def test_the_proxy_holds_no_cursors_of_its_own(pair, direct):
    """A served find's cursor is mongod's, under mongod's limits and timeout."""
    pair.load(({"s": "x"} for _ in range(10)), "s")
    with pair.proxied.find({"s": "x"}, batch_size=2) as cursor:
        next(cursor)
        assert direct.test.command("killCursors", pair.name, cursors=[cursor.cursor_id])["cursorsKilled"]
    assert pair.status()["served"] == 1


@pytest.mark.parametrize("how", ["pipelined", "exhaust"])
def test_a_slow_reader_holds_up_mongod_and_not_the_proxys_memory(pair, proxy, direct, how):
    def sent_by_mongod():
        return direct.admin.command("serverStatus")["network"]["bytesOut"]

    pair.direct.insert_many({"load": "x" * 1_000_000} for _ in range(150))
    with WireClient(proxy.port) as client:
        find = {"find": pair.name, "batchSize": 1, "$db": "test"}
        cursor = client.command(find)["cursor"]["id"]
        more = body({"getMore": Int64(cursor), "collection": pair.name, "batchSize": 1, "$db": "test"})
        before = sent_by_mongod()
        client.send(op_msg(more, flags=EXHAUST) if how == "exhaust" else op_msg(more) * 149)
        time.sleep(1)
        assert sent_by_mongod() - before < 80_000_000  # Linux may buffer 36 MiB for each of the two connections.
        assert sum(len(client.receive().document["cursor"]["nextBatch"]) for _ in range(149)) == 149
