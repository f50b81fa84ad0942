"""A TCP relay on loopback that a test can cut."""

import contextlib
import socket
import threading


class Cable:
    def __init__(self, target_port):
        self._target_port = target_port
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self.uri = f"mongodb://127.0.0.1:{self.port}/?directConnection=true"
        self.lose_reply_to = None  # The next request that holds these bytes is delivered, and its link then cut.
        self.reply_bytes = 0
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                far = socket.create_connection(("127.0.0.1", self._target_port))
                self._sockets += [near, far]
                for ends in ((near, far, True), (far, near, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, is_request):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if is_request and self.lose_reply_to and self.lose_reply_to in data:
                    self.lose_reply_to = None
                    _shut(source)
                    sink.sendall(data)
                    return
                self.reply_bytes += 0 if is_request else len(data)
                sink.sendall(data)
        _shut(source, sink)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _shut(self._server, *self._sockets)
        for one in (self._server, *self._sockets):
            one.close()


def _shut(*sockets):
    for one in sockets:
        with contextlib.suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
