"""The proxy's own client of the upstream deployment, and where in it clients' connections go."""

import asyncio
import contextlib
import re
import ssl
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from bson.codec_options import CodecOptions
from bson.raw_bson import RawBSONDocument
from pymongo import AsyncMongoClient
from pymongo.asynchronous.client_session import AsyncClientSession
from pymongo.errors import ConfigurationError, OperationFailure, PyMongoError
from pymongo.server_type import SERVER_TYPE
from pymongo.topology_description import TOPOLOGY_TYPE
from pymongo.uri_parser import parse_uri

from .. import tls
from ..startup import StartupError

_CONNECT_SECONDS = 5
_PRIMARY_WAIT_SECONDS = 8  # Less than the ten that drivers give a handshake.
_OLDEST_CACHED_WIRE_VERSION = 17  # MongoDB 6.0, the first whose change streams report DDL.
_RAW = CodecOptions(document_class=RawBSONDocument)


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


class Deployment:
    def __init__(
        self, client: AsyncMongoClient[dict[str, Any]], hello: Mapping[str, Any], tls_context: ssl.SSLContext | None
    ) -> None:
        self.client = client
        self._primary: tuple[object, Address | None] = None, None  # With the topology that it was found in.
        self.replica_set: str | None = hello.get("setName")
        self.uncacheable: str | None = None  # Why no cache can be kept here.
        self._tls = tls_context
        self._arbiters: set[tuple[str, int | None]] = set()
        if hello.get("msg") == "isdbgrid":
            self.uncacheable = "the upstream is a mongos. Point --upstream at a replica set or a standalone mongod"
        elif hello["maxWireVersion"] < _OLDEST_CACHED_WIRE_VERSION:
            self.uncacheable = "the upstream is older than MongoDB 6.0. Upgrade it"

    @classmethod
    async def open(cls, uri: str, option: str = "--upstream") -> Self:
        """Raises StartupError. Its message never holds the URI, which may hold a password."""
        try:
            client = AsyncMongoClient[dict[str, Any]](
                uri,
                appname="hotfield",
                serverSelectionTimeoutMS=_CONNECT_SECONDS * 1000,
                connectTimeoutMS=_CONNECT_SECONDS * 1000,
                socketTimeoutMS=60_000,
                readPreference="primary",
            )
            options = (await asyncio.to_thread(parse_uri, uri, warn=True))["options"] if "://" in uri else {}
            tls_context = tls.for_upstream({name.lower(): value for name, value in options.items()})
        except (ConfigurationError, ValueError, OSError) as error:
            raise StartupError(
                f"{option} is not a usable MongoDB URI. Write it as mongodb://[USER:PASSWORD@]HOST:PORT, "
                "with any @ : / or % in the password percent-encoded, and check the files that it names."
            ) from error
        try:
            deployment = cls(client, await client.admin.command("hello"), tls_context)
            if not deployment.uncacheable:
                await deployment._check_regex_dialect()
        except PyMongoError as error:
            await client.close()
            own = option == "--upstream"
            if isinstance(error, OperationFailure):
                advice = f"Check the user, password and authSource in {option}."
            else:
                advice = f"Check that mongod is running and {option} names it{', or omit it to embed one' * own}."
            raise StartupError(
                f"Cannot use {'the upstream' if own else option} ({summary(error)}). {advice}"
            ) from error
        return deployment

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

    def primary(self) -> Address | None:
        """The server that clients are relayed to, if one is known just now."""
        topology = self.client.topology_description
        if topology is not self._primary[0]:
            direct = topology.topology_type == TOPOLOGY_TYPE.Single
            servers = [server.address for server in topology.known_servers if direct or server.is_writable]
            self._primary = topology, Address(*min((host, port or 0) for host, port in servers)) if servers else None
        return self._primary[1]

    def processes(self) -> dict[Address, Any]:
        """The running process behind each member that answers."""
        return {
            Address(server.address[0], server.address[1] or 0): (server.topology_version or {}).get("processId")
            for server in self.client.topology_description.known_servers
        }

    def members(self) -> set[Address]:
        """The members of the replica set that hold data and that drivers may see, whether up or not."""
        topology = self.client.topology_description
        if topology.topology_type != TOPOLOGY_TYPE.ReplicaSetWithPrimary:
            return set()
        servers = topology.server_descriptions().values()
        self._arbiters.update(server.address for server in servers if server.server_type == SERVER_TYPE.RSArbiter)
        return {Address(s.address[0], s.address[1] or 0) for s in servers if s.address not in self._arbiters}

    async def connect(self, protocol: asyncio.Protocol, member: Address | None) -> Address:
        """Open a connection to a member, or to the primary, waiting out an election. Raises OSError."""
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(_PRIMARY_WAIT_SECONDS):
            while not (address := member or self.primary()):
                with contextlib.suppress(PyMongoError):
                    await self.client.admin.command("ping")  # Makes the driver look again at once.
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
