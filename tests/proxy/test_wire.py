"""The protocol, spoken by hand to a real proxy and mongod."""

import struct
import time

import bson
import pytest
from bson import Int64, Regex

from harness.waiting import eventually
from harness.wire import CHECKSUM, EXHAUST, MORE_TO_COME, WireClient, body, frame, op_msg, op_query, sequence

PING = op_msg(body({"ping": 1, "$db": "admin"}))


@pytest.fixture
def wire(proxy):
    with WireClient(proxy.port) as client:
        yield client


@pytest.fixture
def pair(pair):
    return pair.load(({"s": f"line {n}"} for n in range(50)), "s")


def find(pair, pattern):
    return {"find": pair.name, "filter": {"s": Regex(pattern)}, "$db": "test"}


def found(reply):
    return [document["_id"] for document in reply.document["cursor"]["firstBatch"]]


@pytest.mark.parametrize("name", ["hello", "isMaster", "ismaster"])
@pytest.mark.parametrize("legacy", [True, False])
def test_every_hello_lists_only_the_proxy(wire, proxy, mongod, name, legacy):
    wire.send(op_query({name: 1}) if legacy else op_msg(body({name: 1, "$db": "admin"})))
    reply = wire.receive()
    address = f"127.0.0.1:{proxy.port}"
    assert (reply.opcode, reply.response_to) == (1 if legacy else 2013, 7)
    assert [reply.document[key] for key in ("hosts", "me", "primary", "setName")] == [[address], address, address, "rs"]
    assert mongod.address.encode() not in reply.data


def test_streamed_hellos_are_each_rewritten(wire, proxy):
    version = wire.command({"hello": 1})["topologyVersion"]
    wire.send(
        op_msg(body({"hello": 1, "topologyVersion": version, "maxAwaitTimeMS": 20, "$db": "admin"}), flags=EXHAUST)
    )
    previous = 7
    for _ in range(3):
        reply = wire.receive()
        assert (reply.flags, reply.response_to) == (MORE_TO_COME, previous)
        assert reply.document["hosts"] == [f"127.0.0.1:{proxy.port}"]
        previous = reply.request_id


def test_an_exhaust_cursor_follows_a_served_find(wire, pair):
    cursor = wire.command({**find(pair, "line"), "batchSize": 5})["cursor"]["id"]
    more = {"getMore": Int64(cursor), "collection": pair.name, "batchSize": 20, "$db": "test"}
    wire.send(op_msg(body(more), flags=EXHAUST) + PING)
    replies = [wire.receive() for _ in range(3)]
    assert [(r.flags, len(r.document["cursor"]["nextBatch"])) for r in replies] == [(2, 20), (2, 20), (0, 5)]
    assert wire.receive().document["ok"] == 1
    assert pair.status()["served"] == 1


@pytest.mark.parametrize("flags", [0, CHECKSUM, MORE_TO_COME, MORE_TO_COME | CHECKSUM, 1 << 20, 1 << 20 | CHECKSUM])
def test_a_write_whose_sequence_comes_before_its_body(wire, pair, flags):
    insert = body({"insert": pair.name, "writeConcern": {"w": 0 if flags & MORE_TO_COME else 1}, "$db": "test"})
    wire.send(op_msg(sequence("documents", [{"_id": 100, "s": "new"}, {"_id": 101, "s": "new"}]), insert, flags=flags))
    if not flags & MORE_TO_COME:
        assert wire.receive().document["n"] == 2
    wire.send(op_msg(body(find(pair, "new")), flags=flags & ~MORE_TO_COME, request_id=8))
    reply = wire.receive()
    assert (reply.response_to, found(reply), pair.status()["served"]) == (8, [100, 101], 1)


def test_commands_that_want_no_reply_get_none(wire, pair):
    for command in ({"ping": 1}, {"hello": 1}, {"cacheStatus": 1}, find(pair, "line")):
        wire.send(op_msg(body({**command, "$db": "test"}), flags=MORE_TO_COME, request_id=1))
    wire.send(PING)
    assert wire.receive().response_to == 7


def test_pipelined_requests_are_answered_in_order(wire, pair):
    commands = [find(pair, f"e {n}$") if n % 2 else {"ping": 1, "$db": "test"} for n in range(40)]
    wire.send(b"".join(op_msg(body(command), request_id=n) for n, command in enumerate(commands)))
    replies = [wire.receive() for _ in commands]
    assert [reply.response_to for reply in replies] == list(range(40))
    assert [found(reply) for reply in replies[1::2]] == [[n] for n in range(1, 40, 2)]


def test_a_request_may_arrive_byte_by_byte(wire, pair):
    for byte in op_msg(body(find(pair, "e 7"))):
        wire.send(bytes([byte]))
        time.sleep(0.0005)
    assert found(wire.receive()) == [7]


def test_writes_sent_before_hanging_up_still_run(proxy, pair):
    with WireClient(proxy.port) as client:
        insert = {"insert": pair.name, "documents": [{"s": "late"}], "writeConcern": {"w": 0}, "$db": "test"}
        client.send(op_msg(body(insert), flags=MORE_TO_COME) * 200)
    eventually(lambda: len(list(pair.proxied.find({"s": "late"}))) == 200)


def test_a_relayed_reply_is_mongods_own_bytes(wire, mongod):
    request = op_msg(body({"buildInfo": 1, "$db": "admin"}), flags=CHECKSUM)
    with WireClient(mongod.port) as direct_wire:
        direct_wire.send(request)
        wire.send(request)
        expected, reply = direct_wire.receive(), wire.receive()
    assert reply.flags == CHECKSUM
    assert reply.data[8 : reply.data.index(b"$clusterTime")] == expected.data[8 : expected.data.index(b"$clusterTime")]


def corrupted(message):
    return message[:-1] + bytes([message[-1] ^ 1])


BAD_FRAMES = {
    "oversized": struct.pack("<iiii", 48_000_001, 1, 0, 2013),
    "negative length": struct.pack("<iiii", -1, 1, 0, 2013),
    "shorter than a header": struct.pack("<iiii", 8, 1, 0, 2013),
    "HTTP": b"GET / HTTP/1.1\r\n\r\n",
    "unknown opcode": frame(4242, bytes(20)),
    "no flags": frame(2013, b"\0"),
    "no body": op_msg(sequence("documents", [{}])),
    "two bodies": op_msg(body({"ping": 1}), body({"ping": 1})),
    "unknown section": op_msg(body({"ping": 1, "$db": "a"}), b"\x07" + bson.encode({})),
    "body past the end": op_msg(body({"ping": 1, "$db": "a"})[:-3]),
    "unknown required flag": op_msg(body({"ping": 1, "$db": "a"}), flags=1 << 5),
    "wrong checksum, relayed": corrupted(op_msg(body({"ping": 1, "$db": "a"}), flags=CHECKSUM)),
    "wrong checksum, answered": corrupted(op_msg(body({"cacheStatus": 1, "$db": "a"}), flags=CHECKSUM)),
    "hello that is not BSON": op_msg(body({"hello": 1, "$db": "a"}).replace(b"\x02$db", b"\x66$db")),
    "empty legacy query": frame(2004, bytes(6)),
}


@pytest.mark.parametrize("name", BAD_FRAMES)
def test_a_bad_frame_closes_only_its_own_connection(proxy, wire, name):
    with WireClient(proxy.port) as offender:
        offender.send(BAD_FRAMES[name])
        assert offender.is_closed()
    assert wire.command({"ping": 1})["ok"] == 1


def test_closed_connections_are_forgotten(proxy, direct):
    def upstream_connections():
        return direct.admin.command("serverStatus")["connections"]["current"]

    before = upstream_connections(), len(proxy.parts.listener.clients.open)
    for data in (b"", PING[:9], PING, op_msg(body({"sleep": 1, "millis": 50, "lock": "none", "$db": "admin"}))) * 10:
        with WireClient(proxy.port) as client:
            client.send(data)
    eventually(lambda: upstream_connections() <= before[0] + 2 and len(proxy.parts.listener.clients.open) <= before[1])
