"""``/metrics``, ``/healthz`` and ``/readyz``. The answers come from the event loop, so a stuck loop fails them."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import AsyncIterator, Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

_TIMEOUT_SECONDS = 5
_TEXT = "text/plain; charset=utf-8"


@contextlib.asynccontextmanager
async def serving_http(
    bound: socket.socket, registry: CollectorRegistry, readiness: Callable[[], tuple[bool, str]]
) -> AsyncIterator[None]:
    """``readiness`` says whether clients should be sent here, and why."""
    loop = asyncio.get_running_loop()

    async def page(path: str) -> tuple[HTTPStatus, str, bytes]:
        if path == "/metrics":
            return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(registry)
        if path not in ("/healthz", "/readyz"):
            return HTTPStatus.NOT_FOUND, _TEXT, b"Try /metrics, /healthz or /readyz\n"
        is_ready, text = readiness() if path == "/readyz" else (True, "ok")
        return HTTPStatus.OK if is_ready else HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, f"{text}\n".encode()

    class Pages(BaseHTTPRequestHandler):
        timeout = _TIMEOUT_SECONDS

        def do_GET(self) -> None:
            answer = asyncio.run_coroutine_threadsafe(page(self.path.partition("?")[0]), loop)
            try:
                status, content_type, content = answer.result(_TIMEOUT_SECONDS)
            except TimeoutError:
                status, content_type, content = HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"the event loop is stuck\n"
            with contextlib.suppress(ConnectionError):
                self.send_response(status)
                self.send_header("Content-Type", content_type)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                self.wfile.write(content)

        def log_message(self, *_: Any) -> None:
            pass

    server = ThreadingHTTPServer(bound.getsockname()[:2], Pages, bind_and_activate=False)
    server.socket.close()
    server.socket = bound
    threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
    try:
        yield
    finally:
        await asyncio.to_thread(server.shutdown)
