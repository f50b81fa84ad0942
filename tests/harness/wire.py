"""A client that writes frames by hand, independently of the proxy's own framing code."""

import base64
import hashlib
import hmac
import operator
import socket
import struct

import bson
import google_crc32c

CHECKSUM, MORE_TO_COME, EXHAUST = 1, 2, 1 << 16


def body(document):
    return b"\0" + bson.encode(document)


def sequence(name, documents):
    content = name.encode() + b"\0" + b"".join(map(bson.encode, documents))
    return b"\1" + struct.pack("<i", len(content) + 4) + content


def frame(opcode, content, request_id=7):
    return struct.pack("<iiii", 16 + len(content), request_id, 0, opcode) + content


def op_msg(*sections, flags=0, request_id=7):
    content = struct.pack("<I", flags) + b"".join(sections)
    if not flags & CHECKSUM:
        return frame(2013, content, request_id)
    unsigned = frame(2013, content + bytes(4), request_id)[:-4]
    return unsigned + struct.pack("<I", google_crc32c.value(unsigned))


def op_query(document):
    return frame(2004, bytes(4) + b"admin.$cmd\0" + struct.pack("<ii", 0, -1) + bson.encode(document))


class Reply:
    def __init__(self, data):
        self.data = data
        _, self.request_id, self.response_to, self.opcode, self.flags = struct.unpack_from("<iiiiI", data)

    @property
    def document(self):
        start = 21 if self.opcode == 2013 else 36
        return bson.decode(self.data[start : start + struct.unpack_from("<i", self.data, start)[0]])


class WireClient:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=20)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._reader = self.socket.makefile("rb")

    def send(self, data):
        self.socket.sendall(data)

    def receive(self):
        start = self._reader.read(4)
        assert start, "the connection was closed"
        return Reply(start + self._reader.read(struct.unpack("<i", start)[0] - 4))

    def command(self, document, database="test", **options):
        self.send(op_msg(body({**document, "$db": database}), **options))
        return self.receive().document

    def log_in_by_legacy_queries(self, user, password):
        """SCRAM-SHA-256."""
        first = f"n={user},r=abcdefghijkl".encode()
        start = {"saslStart": 1, "mechanism": "SCRAM-SHA-256", "payload": b"n,," + first}
        self.send(op_query({**start, "options": {"skipEmptyExchange": True}}))
        challenge = self.receive().document
        given = dict(part.split(b"=", 1) for part in challenge["payload"].split(b","))
        salted = hashlib.pbkdf2_hmac("sha256", password.encode(), base64.b64decode(given[b"s"]), int(given[b"i"]))
        key, final = hmac.digest(salted, b"Client Key", "sha256"), b"c=biws,r=" + given[b"r"]
        signature = hmac.digest(hashlib.sha256(key).digest(), b",".join([first, challenge["payload"], final]), "sha256")
        proof = base64.b64encode(bytes(map(operator.xor, key, signature)))
        self.send(
            op_query(
                {"saslContinue": 1, "conversationId": challenge["conversationId"], "payload": final + b",p=" + proof}
            )
        )
        assert self.receive().document["done"]

    def is_closed(self):
        try:
            return self._reader.read(1) == b""
        except ConnectionResetError:
            return True

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self.socket.close()
