"""The proxy's ports. The first always leads to the primary, and the next ones each to another member.

A client may be able to reach only the first, so after an election the ports trade members. No request is cut off by
that. Only the drivers' monitors on those ports are closed, upon which a driver replaces its other connections itself,
each when it is not in use. With *fixed* ports there is no trade, and drivers follow an election as they do direct.
"""

import asyncio
import errno
import logging
import socket
import ssl
import time
from dataclasses import dataclass, replace

from ..startup import StartupError
from ..upstream.deployment import Deployment
from ..upstream.topology import Address
from .advertised import Advertised
from .connection import Clients, Connection
from .link import Link
from .overflow import Overflow

_BACKLOG = 2048
_TOPOLOGY_CHECK_SECONDS = 0.05
_TLS_HANDSHAKE_SECONDS = 10
_SILENCE_SECONDS = 3
_CONNECT_SECONDS = 8  # Less than the ten that drivers give a handshake.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ListenOptions:
    advertise: Address | None = None
    tls: ssl.SSLContext | None = None
    max_connections: int = 10_000
    secondaries: bool = True
    fixed_ports: bool = False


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
    def __init__(self, listener: "Listener", bound: socket.socket, advertised_number: int) -> None:
        self.member: Address | None = None
        self.is_listed = False  # If not, it still leads to its last member, for drivers that have not heard yet.
        self.bound = bound
        self.server: asyncio.Server | None = None
        self.advertised_number = advertised_number
        self._listener = listener

    async def connect(self, link: Link) -> Address:
        """The first port waits for a primary if its member is down."""
        listener = self._listener
        async with asyncio.timeout(_CONNECT_SECONDS):
            while True:
                listener.trade_members()
                try:
                    if not (member := self.member):
                        raise ConnectionRefusedError("the port leads to no member")
                    await listener.deployment.connect(link, member)
                except OSError as error:
                    if self is not listener.ports[0] or listener.options.fixed_ports or isinstance(error, ssl.SSLError):
                        raise
                    await asyncio.sleep(_TOPOLOGY_CHECK_SECONDS)
                else:
                    return member

    def advertised(self, local_host: str) -> Advertised:
        listener = self._listener
        host = listener.options.advertise.host if listener.options.advertise else local_host
        in_use = [port for port in listener.ports if port.is_listed or port is listener.ports[0]]
        me, *members = (str(Address(host, port.advertised_number)) for port in (self, *in_use))
        if not listener.options.fixed_ports:
            return Advertised(me, members, members[0], may_be_primary=me == members[0])
        primary = listener.deployment.primary_for_clients()
        return Advertised(
            me,
            members,
            next((name for name, port in zip(members, in_use, strict=True) if port.member == primary), None),
        )


class Listener:
    def __init__(self, deployment: Deployment, clients: Clients, options: ListenOptions) -> None:
        self.deployment = deployment
        self.options = options
        self.clients = clients
        self.ports: list[_Port] = []
        self.refused = 0
        self._opening = asyncio.Lock()
        self._silent_since: dict[Address | None, float] = {}

    async def start(self, bound: socket.socket) -> None:
        self._address = Address(*bound.getsockname()[:2])
        await self._open(bound)
        await self._open_more()
        self._following = asyncio.create_task(self._follow_topology())

    async def change_tls(self, tls: ssl.SSLContext) -> None:
        """For new connections. The sockets stay open, so none is refused meanwhile."""
        async with self._opening:
            self.options = replace(self.options, tls=tls)
            for port in [] if self.clients.draining else self.ports:
                await self._listen(port)

    def trade_members(self) -> None:
        """While there is no primary, the first port keeps its member."""
        (first, *others), primary = self.ports, self.deployment.primary_for_clients()
        wanted = primary or first.member or self.deployment.any_server()
        if self.options.fixed_ports and (members := self.deployment.members()):
            taken = {port.member for port in others if port.is_listed}
            wanted = first.member if first.member in members else min(members - taken or members)
        rest = self._others(wanted)
        if first.member == wanted and rest == {port.member for port in others if port.is_listed}:
            return
        unplaced = sorted(rest - {port.member for port in others})
        first.member = wanted
        for port in others:
            if port.member not in rest and unplaced:
                port.member = unplaced.pop(0)
            port.is_listed = port.member in rest
        for connection in list(self.clients.open):
            connection.note_trade()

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
        self.clients.draining = True
        self._stop_listening()
        for connection in list(self.clients.open):
            connection.close()

    def _stop_listening(self) -> None:
        self._following.cancel()
        for port in self.ports:
            port.bound.close()
            if port.server:
                port.server.close()

    async def _open(self, bound: socket.socket) -> None:
        advertise = self.options.advertise
        port = _Port(self, bound, advertise.port + len(self.ports) if advertise else bound.getsockname()[1])
        self.ports.append(port)
        await self._listen(port)

    async def _listen(self, port: _Port) -> None:
        earlier, tls = port.server, self.options.tls
        port.server = await asyncio.get_running_loop().create_server(
            lambda: self._accept(port),
            sock=port.bound.dup(),
            backlog=_BACKLOG,
            ssl=tls,
            ssl_handshake_timeout=_TLS_HANDSHAKE_SECONDS if tls else None,
        )
        if earlier:
            earlier.close()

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
            await self._open_more()
            self._end_displaced()

    def _end_displaced(self) -> None:
        """No driver monitors a member that its port has left, so only the proxy can tell that it has gone silent."""
        now, displaced = time.monotonic(), list(self.clients.displaced)
        links = [*(connection.link for connection in displaced), *self.clients.heir.links()]
        silent = {link.address for link in links if not self.deployment.answers(link.address)}
        self._silent_since = {member: self._silent_since.get(member, now) for member in silent}
        for link in links:
            if now > self._silent_since.get(link.address, now) + _SILENCE_SECONDS and not link.lost:
                link.abandon()
        for connection in displaced:
            connection.advance()

    async def _open_more(self) -> None:
        self.trade_members()
        async with self._opening:
            while len(self.ports) <= len(self._others(self.ports[0].member)):
                await self._open(self._bind_next())
                self.trade_members()

    def _others(self, first: Address | None) -> set[Address]:
        return {member for member in self.deployment.members() if member != first and self.options.secondaries}

    def _bind_next(self) -> socket.socket:
        wanted = self._address._replace(port=self._address.port + len(self.ports))
        try:
            bound = bind(wanted, "--listen")
        except StartupError:
            bound = bind(wanted._replace(port=0), "--listen")
            log.warning("Port %d is taken. If a firewall or NAT expects it, free it and restart", wanted.port)
        log.info("Reads from secondaries are relayed on port %d", bound.getsockname()[1])
        return bound
