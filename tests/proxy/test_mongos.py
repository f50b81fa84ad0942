"""A mongos is relayed and never cached. No mongos is at hand, so a stand-in answers as one does."""

import socketserver
import struct
import threading

import bson
import pytest
from pymongo.errors import OperationFailure

from harness.proxy import ThreadedProxy

HELLO = {"ismaster": True, "isWritablePrimary": True, "msg": "isdbgrid", "maxWireVersion": 21, "minWireVersion": 0}


class Mongos(socketserver.StreamRequestHandler):
    def handle(self):
        while header := self.rfile.read(16):
            length, request_id, _, opcode = struct.unpack("<iiii", header)
            content = self.rfile.read(length - 16)
            start = 5 if opcode == 2013 else content.index(0, 4) + 9
            command = bson.decode(content[start : start + struct.unpack_from("<i", content, start)[0]])
            self.server.commands.append(command)
            reply = {**HELLO, "logicalSessionTimeoutMinutes": 30, "n": 1, "recoveryToken": {"shard": "a"}, "ok": 1}
            if "find" in command:
                reply = {"cursor": {"id": 0, "ns": "test.c", "firstBatch": [command["filter"]]}, "ok": 1}
            kind, before = (2013, bytes(5)) if opcode == 2013 else (1, struct.pack("<iqii", 0, 0, 0, 1))
            content = before + bson.encode(reply)
            self.wfile.write(struct.pack("<iiii", 16 + len(content), 1, request_id, kind) + content)


def test_a_mongos_is_relayed_untouched():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Mongos) as mongos:
        mongos.daemon_threads, mongos.commands = True, []
        threading.Thread(target=mongos.serve_forever, daemon=True).start()
        with ThreadedProxy(f"mongodb://127.0.0.1:{mongos.server_address[1]}") as proxy, proxy.client() as client:
            assert client.is_mongos
            assert client.test.c.find_one({"s": {"$regex": "a"}}) == {"s": {"$regex": "a"}}
            with client.start_session() as session, session.start_transaction():
                client.test.c.insert_one({"_id": 1}, session=session)
            (commit,) = [command for command in mongos.commands if "commitTransaction" in command]
            assert commit["recoveryToken"] == {"shard": "a"}
            assert client.nodes == {("127.0.0.1", proxy.port)}
            with pytest.raises(OperationFailure, match="the upstream is a mongos"):
                client.test.command("cacheCreate", "c", fields=["s"])
        mongos.shutdown()
