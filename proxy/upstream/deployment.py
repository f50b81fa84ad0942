"""The proxy's own client of the upstream deployment, and where in it clients' connections go."""

import asyncio
import contextlib
import logging
import re
import ssl
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from bson.codec_options import CodecOptions
from bson.raw_bson import RawBSONDocument
from pymongo import AsyncMongoClient
from pymongo.asynchronous.client_session import AsyncClientSession
from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError
from pymongo.server_type import SERVER_TYPE
from pymongo.topology_description import TOPOLOGY_TYPE, TopologyDescription

from ..startup import StartupError
from . import uris

_CONNECT_SECONDS = 5
_PRIMARY_WAIT_SECONDS = 8  # Less than the ten that drivers give a handshake.
_OLDEST_CACHED_WIRE_VERSION = 17  # MongoDB 6.0, the first whose change streams report DDL.
_RETRY_SECONDS = 0.5
_RAW = CodecOptions(document_class=RawBSONDocument)
_NOT_PRIMARY = (SERVER_TYPE.RSGhost, SERVER_TYPE.RSOther, SERVER_TYPE.RSSecondary)

Client = AsyncMongoClient[dict[str, Any]]

log = logging.getLogger(__name__)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises ValueError."""
        found = re.fullmatch(r"(?:\[([^\]]+)\]|([^:\s]+)):([0-9]{1,5})", text.strip())
        if not found or int(found[3]) > 65535:
            raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:27027")
        return cls(found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def summary(error: BaseException) -> str:
    """A driver's error without its dump of the topology, the command or the reply."""
    text = (error.details or {}).get("errmsg") if isinstance(error, OperationFailure) else None
    cut = r" \(configured timeouts|, Timeout: |, full error| to execute command"
    return re.split(cut, text or str(error))[0] or repr(error)


def _client_for(uri: str) -> Client:
    return AsyncMongoClient(
        uri,
        appname="hotfield",
        serverSelectionTimeoutMS=_CONNECT_SECONDS * 1000,
        connectTimeoutMS=_CONNECT_SECONDS * 1000,
        socketTimeoutMS=60_000,
        readPreference="primary",
    )


def _primary_in(topology: TopologyDescription) -> Address | None:
    direct = topology.topology_type == TOPOLOGY_TYPE.Single
    servers = [server.address for server in topology.known_servers if direct or server.is_writable]
    return Address(*min((host, port or 0) for host, port in servers)) if servers else None


async def _first_hello(client: Client, option: str, waits: bool) -> Mapping[str, Any]:
    """Raises PyMongoError or StartupError."""
    has_warned = False
    while True:
        try:
            return await client.admin.command("hello")
        except ConnectionFailure as error:
            servers = client.topology_description.server_descriptions().values()
            if any(server.server_type in _NOT_PRIMARY for server in servers):
                cause = "it has no primary). Run rs.initiate() if the replica set is new"
            else:
                embed = ", or omit it to embed one" * (option == "--upstream")
                cause = f"{summary(error)}). Check that mongod is running and {option} names it{embed}"
            if not waits or "[SSL" in str(error):  # No wait cures a bad certificate.
                raise StartupError(f"Cannot use {_named(option)} ({cause}.") from error
            if not has_warned:
                log.warning("Waiting for %s (%s", _named(option), cause)
            has_warned = True
            await asyncio.sleep(_RETRY_SECONDS)


def _named(option: str) -> str:
    return "the upstream" if option == "--upstream" else option


class Deployment:
    def __init__(
        self, client: Client, scout: Client, hello: Mapping[str, Any], tls_context: ssl.SSLContext | None
    ) -> None:
        """The ``scout`` has no login. It finds the primary for clients when the proxy's own login does not work."""
        self.client, self._scout = client, scout
        self._primary: tuple[object, Address | None] = None, None  # With the topology that it was found in.
        self.replica_set: str | None = hello.get("setName")
        self.uncacheable: str | None = None  # Why no cache can be kept here.
        self._tls = tls_context
        self._arbiters: set[tuple[str, int | None]] = set()
        if hello.get("msg") == "isdbgrid":
            self.uncacheable = "the upstream is a mongos, and a sharded cluster can only be relayed"
        elif hello["maxWireVersion"] < _OLDEST_CACHED_WIRE_VERSION:
            self.uncacheable = "the upstream is older than MongoDB 6.0. Upgrade it"

    @classmethod
    async def open(cls, uri: str, option: str = "--upstream", waits: bool = False) -> Self:
        """It ``waits`` for a mongod that cannot be reached yet. Raises StartupError, which never holds the URI."""
        tls_context = await asyncio.to_thread(uris.checked, uri, option)
        client, scout = _client_for(uri), _client_for(uris.without_login(uri))
        async with contextlib.AsyncExitStack() as unless_opened:
            unless_opened.push_async_callback(client.close)
            try:
                hello = await _first_hello(client, option, waits)
                deployment = cls(client, scout, hello, tls_context)
                if not deployment.uncacheable:
                    await deployment._check_sharding(hello)
                    await deployment._check_regex_dialect()
            except PyMongoError as error:
                advice = f"Check the user, password and authSource in {option}."
                raise StartupError(f"Cannot use {_named(option)} ({summary(error)}). {advice}") from error
            unless_opened.pop_all()
        return deployment

    async def _check_sharding(self, hello: Mapping[str, Any]) -> None:
        """MongoDB 6.0 gives a shard away in every reply. 8.0 tells only those who may monitor the cluster."""
        is_sharded = "lastCommittedOpTime" in hello
        with contextlib.suppress(OperationFailure):
            is_sharded = is_sharded or (await self.client.admin.command("shardingState"))["enabled"]
        if is_sharded:
            self.uncacheable = "the upstream is part of a sharded cluster, whose documents move with no change event"

    async def _check_regex_dialect(self) -> None:
        """PCRE's newline and its idea of a word are set when it is built. The compiler assumes LF and ASCII."""
        subjects = {"$documents": [{"s": "a\r"}, {"s": "a\rb"}, {"s": "\xe9"}, {"s": "a\n"}]}
        probe = {"$match": {"s": {"$regex": r"a$|^b|^\w\z", "$options": "m"}}}
        with contextlib.suppress(OperationFailure):  # A user with no rights at all is reported elsewhere.
            matched = await (await self.client.admin.aggregate([subjects, probe])).to_list()
            if matched != [{"s": "a\n"}]:
                self.uncacheable = "its regex library was built with other line endings or word characters than usual"

    async def close(self) -> None:
        await self.client.close()
        await self._scout.close()

    def primary(self) -> Address | None:
        """The server that the proxy itself reads from, if one is known just now."""
        topology = self.client.topology_description
        if topology is not self._primary[0]:
            self._primary = topology, _primary_in(topology)
        return self._primary[1]

    def primary_for_clients(self) -> Address | None:
        return self.primary() or _primary_in(self._scout.topology_description)

    def processes(self) -> dict[Address, Any]:
        """The running process behind each member that answers."""
        return {
            Address(server.address[0], server.address[1] or 0): (server.topology_version or {}).get("processId")
            for server in self.client.topology_description.known_servers
        }

    def members(self) -> set[Address]:
        """The members of the replica set that hold data and that drivers may see, whether up or not."""
        topology = (self.client if self.primary() else self._scout).topology_description
        if topology.topology_type != TOPOLOGY_TYPE.ReplicaSetWithPrimary:
            return set()
        servers = topology.server_descriptions().values()
        self._arbiters.update(server.address for server in servers if server.server_type == SERVER_TYPE.RSArbiter)
        return {Address(s.address[0], s.address[1] or 0) for s in servers if s.address not in self._arbiters}

    async def connect(self, protocol: asyncio.Protocol, member: Address | None) -> Address:
        """Open a connection to a member, or to the primary, waiting out an election. Raises OSError."""
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(_PRIMARY_WAIT_SECONDS):
            while not (address := member or self.primary_for_clients()):
                with contextlib.suppress(PyMongoError):
                    await self._scout.admin.command("ping")  # Makes the driver look again at once.
                await asyncio.sleep(0.01)
            if address.host.endswith(".sock"):
                await loop.create_unix_connection(lambda: protocol, address.host)
            else:
                await loop.create_connection(lambda: protocol, *address, ssl=self._tls)
        return address

    async def command(
        self, database: str, command: Mapping[str, Any], session: AsyncClientSession | None = None
    ) -> bytes:
        """Run a command as the proxy, and return the reply undecoded."""
        reply = await self.client[database].command(dict(command), session=session, codec_options=_RAW)
        return bytes(reply.raw)
