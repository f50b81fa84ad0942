"""The proxy's two clients of a deployment.

The *scout* has no login, and only finds the servers for the relay. So nothing that befalls the proxy's own login,
which the caches use, can keep a client from mongod.
"""

import asyncio
import contextlib
import logging
import re
import ssl
import time
from collections.abc import AsyncIterator, Coroutine, Mapping
from typing import Any, Self

from pymongo import AsyncMongoClient, ReadPreference
from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from ..startup import StartupError
from ..waiting import cancel
from . import uris
from .topology import Address, Topology

NEEDS_ONLY_A_LOGIN = {"listDatabases": 1, "filter": {"name": ""}, "nameOnly": True, "authorizedDatabases": True}

_AUTHENTICATION_FAILED = 18
_FORBIDDEN = (13, 8000)  # Unauthorized, and what Atlas gives for that.
_CONNECT_SECONDS = 5
_OLDEST_CACHED_WIRE_VERSION = 17  # MongoDB 6.0, the first whose change streams report DDL.
_RETRY_SECONDS = 0.5
_LOGIN_AGAIN_SECONDS = 5
_CLEAN_UP_SECONDS, _LAST_CLEAN_UP_SECONDS = 5, 1  # The second applies when a client closes.
_RETIRE_SECONDS = 60  # Longer than any one command of a replaced client may take.

Client = AsyncMongoClient[dict[str, Any]]

log = logging.getLogger(__name__)


def summary(error: BaseException) -> str:
    """A driver's error without its dump of the topology, the command or the reply."""
    text = (error.details or {}).get("errmsg") if isinstance(error, OperationFailure) else None
    cut = r" \(configured timeouts|, Timeout: |, full error| to execute command"
    return re.split(cut, text or str(error))[0] or repr(error)


class LoginRefused(ConnectionFailure):
    """Like a broken connection, it says nothing of the data, and what it stopped can go on later."""


def is_forbidden(error: BaseException | None) -> bool:
    """Whether the proxy is logged in, and lacks a right."""
    return isinstance(error, OperationFailure) and error.code in _FORBIDDEN and not is_refused_login(error)


def is_refused_login(error: BaseException | None) -> bool:
    """mongod says "requires authentication" if there is no login, or its user has been dropped."""
    if not isinstance(error, OperationFailure):
        return isinstance(error, LoginRefused)
    return error.code == _AUTHENTICATION_FAILED or (
        error.code in _FORBIDDEN and "authentication" in summary(error).lower()
    )


class Driver:
    """A client, and what it knows of the servers."""

    def __init__(self, uri: str, name: str) -> None:
        self.client: Client = AsyncMongoClient(
            uri,
            appname=name,
            serverSelectionTimeoutMS=_CONNECT_SECONDS * 1000,
            connectTimeoutMS=_CONNECT_SECONDS * 1000,
            socketTimeoutMS=_RETIRE_SECONDS * 1000,
            readPreference="primary",
        )
        self.cursors = 0  # Those that are open.
        self.is_refused = False  # Its connections may have lost their login, which it would never notice.
        self._topology = Topology(self.client.topology_description)
        self._cleaning: set[asyncio.Task[None]] = set()

    @property
    def topology(self) -> Topology:
        if (description := self.client.topology_description) is not self._topology.description:
            self._topology = Topology(description)
        return self._topology

    async def log_in(self) -> None:
        """Raises PyMongoError."""
        try:
            await self.client.admin.command(NEEDS_ONLY_A_LOGIN)
        except ValueError as error:
            raise LoginRefused("the password has a character that SCRAM does not allow") from error

    def clean_up(self, work: Coroutine[object, object, None]) -> None:
        """In the background, so that it neither holds up the caller nor ends when the caller is cancelled."""
        self._cleaning.add(task := asyncio.create_task(work))
        task.add_done_callback(self._cleaning.discard)
        task.get_loop().call_later(_CLEAN_UP_SECONDS, cancel, task)

    async def close(self) -> None:
        if self._cleaning:
            _, late = await asyncio.wait(self._cleaning, timeout=_LAST_CLEAN_UP_SECONDS)
            for task in late:
                cancel(task)
            await asyncio.gather(*late, return_exceptions=True)
        await self.client.close()

    async def retire(self) -> None:
        try:
            await asyncio.sleep(_RETIRE_SECONDS)
            while self.cursors:
                await asyncio.sleep(_RETIRE_SECONDS)
        finally:
            await self.close()


def _drivers(uri: str) -> tuple[Driver, Driver]:
    return Driver(uri, "hotfield"), Driver(uris.without_login(uri), "hotfield-scout")


class Deployment:
    def __init__(self, uri: str, option: str, tls_context: ssl.SSLContext | None) -> None:
        self._uri, self._option, self._tls = uri, option, tls_context
        self.own, self._scout = _drivers(uri)
        self.replica_set: str | None = None
        self.unfit: str | None = None  # Why no cache can ever be kept here.
        self.unchecked: str | None = "the proxy has not logged in to mongod yet"  # Why that is not known.
        self.is_direct = uris.is_direct(uri)
        self._arbiters: set[Address] = set()
        self._renewing = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    @classmethod
    @contextlib.asynccontextmanager
    async def of(cls, uri: str, option: str = "--upstream") -> AsyncIterator[Self]:
        """No server is asked yet. Raises StartupError, which never holds the URI."""
        deployment = cls(uri, option, await asyncio.to_thread(uris.checked, uri, option))
        try:
            yield deployment
        finally:
            await deployment._close()

    async def greet(self, waits: bool = False) -> None:
        """Enough for relaying. It ``waits`` for mongod to come up. Raises StartupError."""
        hello = await self._first_hello(waits)
        self.replica_set = hello.get("setName")
        if hello.get("msg") == "isdbgrid":
            self.unfit = "the upstream is a mongos, and a sharded cluster can only be relayed"
        elif hello["maxWireVersion"] < _OLDEST_CACHED_WIRE_VERSION:
            self.unfit = "the upstream is older than MongoDB 6.0. Upgrade it"
        if not self._tasks:
            self._tasks.add(asyncio.create_task(self._watch()))

    async def check(self) -> None:
        """Log in, and learn whether caches can be kept here. Raises PyMongoError."""
        try:
            await self.own.log_in()
            hello = await self.client.admin.command("hello")
            self.unfit = self.unfit or await self._sharding(hello) or await self._regex_dialect()
        except PyMongoError as error:
            self.unchecked = self.cause_of(error)
            raise
        self.unchecked = None

    async def log_in_with(self, uri: str) -> None:
        """Take a new login, and read the URI's certificates again. On StartupError nothing has changed."""
        tls_context = await asyncio.to_thread(uris.checked, uri, self._option)
        if uris.servers_of(uri) != uris.servers_of(self._uri) or uris.is_direct(uri) != self.is_direct:
            raise StartupError(f"{self._option} now names other servers, which takes a restart.")
        async with self._renewing:
            await self._renew(uri, must_work=True)
            self._uri, self._tls = uri, tls_context

    async def _close(self) -> None:
        for task in self._tasks:
            cancel(task)
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.own.close()
        await self._scout.close()

    @property
    def client(self) -> Client:
        """Do not keep it: a new login replaces it."""
        return self.own.client

    @property
    def uncacheable(self) -> str | None:
        return self.unfit or self.unchecked

    def cause_of(self, error: Exception) -> str:
        """Why a command of the proxy's own failed, for an operator."""
        if is_refused_login(error) or isinstance(error, OperationFailure):
            what = "login" if is_refused_login(error) else "commands"
            return f"mongod refuses the proxy's own {what} ({summary(error)})"
        if not self.primary_for_clients():
            return "mongod cannot be reached, or has no primary"
        return "mongod is up, but the proxy's own login or connection is slow or broken"

    def primary(self) -> Address | None:
        """The server that the proxy itself reads from, if one is known just now."""
        return self.own.topology.primary

    def primary_for_clients(self) -> Address | None:
        return self._scout.topology.primary

    def any_server(self) -> Address | None:
        topology = self._scout.topology
        return topology.primary or min(topology.readable, default=None)

    def answers(self, member: Address | None) -> bool:
        return member in self._scout.topology.answering

    def processes(self) -> set[Any]:
        """The running process behind each member that answers."""
        return self.own.topology.processes | self._scout.topology.processes

    def members(self) -> set[Address]:
        """The members of the replica set that hold data and that drivers may see, whether up or not."""
        self._arbiters |= self._scout.topology.arbiters
        return self._scout.topology.members - self._arbiters

    async def connect(self, protocol: asyncio.Protocol, address: Address) -> None:
        """Raises OSError."""
        loop = asyncio.get_running_loop()
        if address.host.endswith(".sock"):
            await loop.create_unix_connection(lambda: protocol, address.host)
        else:
            await loop.create_connection(lambda: protocol, *address, ssl=self._tls)

    @property
    def _name(self) -> str:
        return "the upstream" if self._option == "--upstream" else self._option

    async def _first_hello(self, waits: bool) -> Mapping[str, Any]:
        has_warned = False
        while True:
            try:
                return await self._scout.client.admin.command("hello", read_preference=ReadPreference.PRIMARY_PREFERRED)
            except OperationFailure as error:
                raise StartupError(f"Cannot use {self._name} ({summary(error)}).") from error
            except PyMongoError as error:
                if self._scout.topology.lacks_primary:
                    cause = "it has no primary). Run rs.initiate() if the replica set is new"
                else:
                    embed = ", or omit it to embed one" * (self._option == "--upstream")
                    cause = f"{summary(error)}). Check that mongod is running and {self._option} names it{embed}"
                # No wait cures a bad certificate or option.
                if not waits or "[SSL" in str(error) or not isinstance(error, ConnectionFailure):
                    raise StartupError(f"Cannot use {self._name} ({cause}.") from error
                if not has_warned:
                    log.warning("Waiting for %s (%s", self._name, cause)
                has_warned = True
                await asyncio.sleep(_RETRY_SECONDS)

    async def _watch(self) -> None:
        next_login = 0.0
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            is_outdated = self._scout.topology.is_outdated and not self.is_direct
            if is_outdated or (self.own.is_refused and time.monotonic() > next_login):
                self.own.is_refused, next_login = False, time.monotonic() + _LOGIN_AGAIN_SECONDS
                with contextlib.suppress(StartupError):
                    async with self._renewing:
                        await self._renew(self._uri, must_work=not is_outdated)
            if not self.primary_for_clients():
                with contextlib.suppress(PyMongoError):
                    await self._scout.client.admin.command("ping")  # Or it would look only every ten seconds.

    async def _renew(self, uri: str, must_work: bool) -> None:
        """Replace both clients with ones that have found the servers. Raises StartupError."""
        async with contextlib.AsyncExitStack() as unless_kept:
            try:
                own, scout = await asyncio.to_thread(_drivers, uri)
                unless_kept.push_async_callback(own.client.close)
                unless_kept.push_async_callback(scout.client.close)
                await scout.client.admin.command("ping")
                if must_work:
                    await own.log_in()
            except (PyMongoError, OSError) as error:
                raise StartupError(f"Cannot use {self._name} ({summary(error)}).") from error
            unless_kept.pop_all()
        for old in (self.own, self._scout):
            self._tasks.add(retiring := asyncio.create_task(old.retire()))
            retiring.add_done_callback(self._tasks.discard)
        self.own, self._scout = own, scout

    async def _sharding(self, hello: Mapping[str, Any]) -> str | None:
        """MongoDB 6.0 gives a shard away in every reply. 8.0 tells only those who may monitor the cluster."""
        is_sharded = "lastCommittedOpTime" in hello
        with contextlib.suppress(OperationFailure):
            is_sharded = is_sharded or (await self.client.admin.command("shardingState"))["enabled"]
        if is_sharded:
            return "the upstream is part of a sharded cluster, whose documents move with no change event"
        return None

    async def _regex_dialect(self) -> str | None:
        """PCRE's newline and its idea of a word are set when it is built. The compiler assumes LF and ASCII."""
        subjects = {"$documents": [{"s": "a\r"}, {"s": "a\rb"}, {"s": "\xe9"}, {"s": "a\n"}]}
        probe = {"$match": {"s": {"$regex": r"a$|^b|^\w\z", "$options": "m"}}}
        with contextlib.suppress(OperationFailure):  # A user with no rights at all is reported elsewhere.
            if await (await self.client.admin.aggregate([subjects, probe])).to_list() != [{"s": "a\n"}]:
                return "its regex library was built with other line endings or word characters than usual"
        return None
