"""``hotfield doctor``: what would stop or slow a proxy started with the same options. It changes nothing."""

import asyncio
import contextlib
import subprocess
from collections.abc import AsyncIterator, Awaitable
from pathlib import Path
from typing import Literal, NamedTuple

from pymongo import WriteConcern
from pymongo.errors import PyMongoError

from ...cache.rawbson.elements import document_of
from ...kernels.devices.interface import DeviceError
from ...kernels.devices.select import open_devices
from .. import machine
from ..feeds.events import opening
from ..feeds.heartbeats import Heartbeat
from ..mirror.definitions import STORED_IN, Definition
from ..mirror.source import Source
from ..mirror.stored import PRIVILEGES, StoredDefinitions
from ..relay.listener import ListenOptions
from ..startup import StartupError
from ..upstream.cursor import raw_cursor
from ..upstream.deployment import Deployment, is_refused_login, summary
from ..upstream.embedded import find_mongod
from ..wire.errors import CommandError
from .terminal import out, printable

_STALL_SECONDS = 3
_STYLES = {"ok": "green", "note": "yellow", "FIX": "bold red"}


class Finding(NamedTuple):
    verdict: Literal["ok", "note", "FIX"]
    text: str


async def run_doctor(upstream: str | None, mongod: Path | None, devices: str, ray_address: str | None) -> None:
    problems = 0
    async for verdict, text in _findings(upstream, mongod, devices, ray_address):
        problems += verdict == "FIX"
        out.print(f"{verdict:<5}", style=_STYLES[verdict], end="")
        out.print(printable(text))
    if problems:
        raise StartupError(f"{problems} to fix.")


async def _findings(
    upstream: str | None, mongod: Path | None, devices: str, ray_address: str | None
) -> AsyncIterator[Finding]:
    try:
        if upstream is None:
            yield _embedded(find_mongod(mongod))
        else:
            async with Deployment.of(upstream) as deployment:
                async for finding in _upstream(deployment):
                    yield finding
    except StartupError as error:
        yield Finding("FIX", str(error))
    try:
        opened = await asyncio.to_thread(open_devices, devices, (), ray_address, (unused := list[str]()).append)
    except DeviceError as error:
        yield Finding("FIX", str(error))
    else:
        for reason in unused:
            yield Finding("note", reason)
        yield Finding("ok", f"Devices that passed the self-test: {', '.join(device.name for device in opened)}")
    wanted = ListenOptions().max_connections
    if (allowed := machine.allow_connections(wanted)) < wanted:
        yield Finding("note", f"The limit on open files allows {allowed:,} clients. Raise it with ulimit -Hn for more.")


def _embedded(program: Path) -> Finding:
    run = subprocess.run([program, "--version"], capture_output=True, text=True, errors="replace", check=False)
    first_line = (run.stdout or run.stderr).partition("\n")[0]
    if run.returncode:
        return Finding("FIX", f"{program} does not run ({first_line}). Install what it lacks, or use --mongod.")
    return Finding("ok", f"With no --upstream, {program} would be embedded ({first_line})")


async def _upstream(deployment: Deployment) -> AsyncIterator[Finding]:
    await deployment.greet()
    try:
        await deployment.check()
    except PyMongoError as error:
        advice = " Check the user, password and authSource in --upstream." * is_refused_login(error)
        raise StartupError(f"Cannot use the upstream: {deployment.unchecked}.{advice}") from error
    version = (await deployment.client.server_info())["version"]
    if deployment.uncacheable:
        yield Finding("FIX", f"MongoDB {version} can be relayed but not cached: {deployment.uncacheable}.")
        return
    kind = f"replica set {deployment.replica_set!r}" if deployment.replica_set else "a standalone"
    yield Finding("ok", f"Reached MongoDB {version}, {kind}, at {deployment.primary()}")
    if deployment.replica_set and deployment.is_direct:
        yield Finding("note", "With directConnection, clients reach only this member, and no election is followed.")
    definitions = deployment.client[STORED_IN.database][STORED_IN.collection].with_options(
        write_concern=WriteConcern(1)
    )
    storing = await _allowed("store cache definitions", definitions.delete_one({"_id": {"$in": []}}))
    yield (
        storing
        if storing.verdict == "ok"
        else Finding("note", f"{storing.text} Until then, caches end with the proxy.")
    )
    if deployment.replica_set:
        yield await _streams(deployment)
        if await _is_majority_stalled(deployment):
            yield Finding("FIX", "Writes are not reaching a majority of the members. Until they do, nothing is served.")
    else:
        yield Finding("note", "Writes sent straight to mongod will not be seen, as they are in a replica set.")
    try:
        stored = await StoredDefinitions(deployment, "documents").read(Definition.of)
    except PyMongoError:
        return
    for definition in stored:
        yield await _allowed(f"cache {str(definition.namespace)!r}", _read(Source(deployment, definition)))


async def _streams(deployment: Deployment) -> Finding:
    whole = await _allowed("follow the change stream", _open_stream(deployment, None))
    if whole.verdict == "ok":
        return whole
    with contextlib.suppress(PyMongoError):
        listing = await deployment.client.admin.command("listDatabases", nameOnly=True, authorizedDatabases=True)
        names = [one["name"] for one in listing["databases"] if one["name"] != STORED_IN.database]
        if allowed := [name for name in names if (await _allowed("", _open_stream(deployment, name))).verdict == "ok"]:
            return Finding("ok", f"The proxy can follow the change streams of {', '.join(map(repr, allowed))} only")
    return whole


async def _open_stream(deployment: Deployment, database: str | None) -> None:
    now = await Heartbeat.of(deployment)
    async with raw_cursor(deployment, database or "admin") as cursor:
        await cursor.run(opening([STORED_IN], now.latest.time, whole_cluster=not database))


async def _is_majority_stalled(deployment: Deployment) -> bool:
    with contextlib.suppress(PyMongoError):
        first = await Heartbeat.of(deployment)
        while (now := await Heartbeat.of(deployment)).committed.time < first.latest.time:
            if now.sent > first.sent + _STALL_SECONDS:
                return True
            await asyncio.sleep(0.1)
    return False


async def _read(source: Source) -> None:
    await source.describe()
    await source.matching(document_of([]), among=[])


async def _allowed(what: str, attempt: Awaitable[object]) -> Finding:
    try:
        await attempt
    except CommandError as error:
        return Finding("FIX", f"Cannot {what}: {error}.")
    except PyMongoError as error:
        return Finding("FIX", f"Cannot {what} ({summary(error)}). The user in --upstream needs {PRIVILEGES}.")
    return Finding("ok", f"The proxy can {what}")
