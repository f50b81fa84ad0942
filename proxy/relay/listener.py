"""The proxy's ports. The first always leads to the primary, and the next ones each to another member.

Drivers cannot dial a new primary themselves, so after an election the ports trade members, and connections
to the wrong member are closed. The drivers reconnect, as they would after a failover.
"""

import asyncio
import errno
import logging
import socket
import ssl
from dataclasses import dataclass

from ..startup import StartupError
from ..upstream.deployment import Address, Deployment
from .advertised import Advertised
from .connection import Clients, Connection, Route
from .link import Link
from .overflow import Overflow

_BACKLOG = 2048
_TOPOLOGY_CHECK_SECONDS = 0.05
_TLS_HANDSHAKE_SECONDS = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ListenOptions:
    advertise: Address | None = None
    tls: ssl.SSLContext | None = None
    max_connections: int = 10_000
    secondaries: bool = True


def bind(address: Address, option: str) -> socket.socket:
    """Claim the port at once, so that a clash is reported before any slow work."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError, OverflowError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise StartupError(
                f"Port {address.port} on {address.host} is in use. Stop what holds it, or choose another with {option}."
            ) from error
        raise StartupError(f"Cannot listen on {address} ({error}). Choose another address with {option}.") from error


class _Port:
    def __init__(self, listener: "Listener", advertised_number: int) -> None:
        self.member: Address | None = None
        self.advertised_number = advertised_number
        self._listener = listener

    async def connect(self, link: Link) -> Address:
        ports = self._listener.ports
        return await self._listener.deployment.connect(link, None if self is ports[0] else self.member)

    def advertised(self, local_host: str) -> Advertised:
        listener = self._listener
        host = listener.options.advertise.host if listener.options.advertise else local_host
        in_use = [port for port in listener.ports if port.member or port is listener.ports[0]]
        me, *members = (str(Address(host, port.advertised_number)) for port in (self, *in_use))
        return Advertised(me, members)


class Listener:
    def __init__(self, deployment: Deployment, route: Route, options: ListenOptions) -> None:
        self.deployment = deployment
        self.options = options
        self.clients = Clients(route)
        self.ports: list[_Port] = []
        self.refused = 0
        self._servers: list[asyncio.Server] = []

    async def start(self, bound: socket.socket) -> None:
        self._address = Address(*bound.getsockname()[:2])
        await self._open(bound)
        await self._assign_members()
        self._following = asyncio.create_task(self._follow_topology())

    async def drain(self, seconds: float) -> None:
        """Take no new connection, and close each of the others once it has its reply."""
        self._stop_listening()
        self.clients.draining = True
        for connection in list(self.clients.open):
            connection.advance()
        deadline = asyncio.get_running_loop().time() + seconds
        while self.clients.open and asyncio.get_running_loop().time() < deadline:
            await asyncio.sleep(0.02)
        if self.clients.open:
            log.warning("Ending %d requests that did not finish in %g s", len(self.clients.open), seconds)

    def close(self) -> None:
        self._stop_listening()
        for connection in list(self.clients.open):
            connection.close()

    def _stop_listening(self) -> None:
        self._following.cancel()
        for server in self._servers:
            server.close()

    async def _open(self, bound: socket.socket) -> None:
        advertise, tls = self.options.advertise, self.options.tls
        port = _Port(self, advertise.port + len(self.ports) if advertise else bound.getsockname()[1])
        self.ports.append(port)
        server = await asyncio.get_running_loop().create_server(
            lambda: self._accept(port),
            sock=bound,
            backlog=_BACKLOG,
            ssl=tls,
            ssl_handshake_timeout=_TLS_HANDSHAKE_SECONDS if tls else None,
        )
        self._servers.append(server)

    def _accept(self, port: _Port) -> asyncio.Protocol:
        if len(self.clients.open) < self.options.max_connections:
            return Connection(self.clients, port)
        self.refused += 1
        if self.refused & (self.refused - 1) == 0:
            log.warning("%d connections refused so far. Raise --max-connections", self.refused)
        return Overflow(self.options.max_connections)

    async def _follow_topology(self) -> None:
        while True:
            await asyncio.sleep(_TOPOLOGY_CHECK_SECONDS)
            await self._assign_members()

    async def _assign_members(self) -> None:
        primary = self.deployment.primary_for_clients()
        if primary is None:
            return
        others = self.deployment.members() - {primary} if self.options.secondaries else set()
        if self.ports[0].member == primary and others == {port.member for port in self.ports[1:] if port.member}:
            return
        while len(self.ports) <= len(others):
            await self._open(self._bind_next())
        unplaced = sorted(others - {port.member for port in self.ports[1:]})
        self.ports[0].member = primary
        for port in self.ports[1:]:
            if port.member not in others:
                port.member = unplaced.pop(0) if unplaced else None
        for connection in list(self.clients.open):
            if connection.link.address not in (None, connection.port.member):
                connection.close()

    def _bind_next(self) -> socket.socket:
        wanted = self._address._replace(port=self._address.port + len(self.ports))
        try:
            bound = bind(wanted, "--listen")
        except StartupError:
            bound = bind(wanted._replace(port=0), "--listen")
            log.warning("Port %d is taken. If a firewall or NAT expects it, free it and restart", wanted.port)
        log.info("Reads from secondaries are relayed on port %d", bound.getsockname()[1])
        return bound
