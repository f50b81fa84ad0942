"""The listening socket, and the set of open connections."""

import asyncio
import errno
import socket

from ..startup import StartupError
from ..upstream.deployment import Address, Deployment
from .connection import Connection, Route

_BACKLOG = 2048
_PRIMARY_CHECK_SECONDS = 0.1


def bind(address: Address, option: str) -> socket.socket:
    """Claim the port at once, so that a clash is reported before any slow work."""
    try:
        family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0] if ":" in address.host else None
        return socket.create_server(address, family=family or socket.AF_INET, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise StartupError(
                f"Port {address.port} on {address.host} is in use. Stop what holds it, or choose another with {option}."
            ) from error
        raise StartupError(f"Cannot listen on {address} ({error}). Choose another address with {option}.") from error


class Listener:
    def __init__(self, deployment: Deployment, route: Route, advertised: str | None) -> None:
        self.connections: set[Connection] = set()
        self._deployment = deployment
        self._route = route
        self._advertised = advertised

    async def start(self, bound: socket.socket) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Connection(self._deployment, self._route, self._advertised, self.connections),
            sock=bound,
            backlog=_BACKLOG,
        )
        self._following = asyncio.create_task(self._follow_primary())

    def close(self) -> None:
        self._server.close()
        self._following.cancel()
        for connection in list(self.connections):
            connection.close()

    async def _follow_primary(self) -> None:
        """Drivers cannot dial a new primary themselves, so drop their links to the old one. They reconnect."""
        previous = None
        while True:
            await asyncio.sleep(_PRIMARY_CHECK_SECONDS)
            primary = self._deployment.primary()
            if primary and primary != previous:
                previous = primary
                for connection in list(self.connections):
                    if connection.link.address not in (None, primary):
                        connection.close()
