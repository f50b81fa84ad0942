"""The proxy's own commands: who answers each, and the frame of every reply."""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from typing import Any

from ...cache.rawbson.elements import document_of, elements_of
from ...kernels.devices.interface import DeviceError
from ...kernels.devices.select import open_devices
from ..catalog import Catalog
from ..graphs.commands import GraphCommands
from ..keys import commands as kv
from ..operation.advice import Adviser, Shape
from ..reads.batches import Failed
from ..reads.cursors import Cursors
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from . import caches
from .arguments import Arguments
from .caches import Reply
from .rights import Denied, may_find, require_login, require_set_parameter


class OwnCommands:
    def __init__(self, catalog: Catalog, adviser: Adviser, cursors: Cursors, ray_address: str | None) -> None:
        self._ray_address = ray_address
        self._catalog = catalog
        self._adviser = adviser
        self._changing_devices = asyncio.Lock()
        self.handlers: dict[bytes, Callable[[Message, Link], Awaitable[Reply | bytes]]] = {
            b"cacheCreate": functools.partial(caches.create, catalog=catalog),
            b"cacheDrop": functools.partial(caches.drop, catalog=catalog),
            b"cacheStatus": functools.partial(caches.status, catalog=catalog),
            b"cacheDevices": self._devices,
            b"cacheAdvise": self._advise,
            b"kvCreate": functools.partial(kv.create, caches=catalog.keys),
            b"kvGet": functools.partial(kv.get, caches=catalog.keys),
            b"kvDrop": functools.partial(kv.drop, caches=catalog.keys),
            **GraphCommands(catalog.graphs, cursors, catalog.writes).handlers,
        }

    async def run(self, request: Message, link: Link) -> None:
        name = request.command()[0]
        try:
            if not link.unguarded and name != b"kvGet":  # Its own check is enough, and a second would slow it.
                await require_login(request, link)
            result = await self.handlers[name](request, link)
            if isinstance(result, bytes):
                await link.reply(result, request)
                return
            reply = {**result, "ok": 1.0}
        except Denied as denial:
            link.answer(denial.reply_to(request))
            return
        except Failed as failure:
            link.answer(failure.reply.wire)
            return
        except CommandError as error:
            reply = error.reply()
        # Asked last, so that a causal session's clock covers all that the command read or wrote.
        now = (await link.probe(elements_of({"ping": 1}), request)).fields
        times = [now[field] for field in (b"$clusterTime", b"operationTime") if field in now]
        await link.reply(document_of([*elements_of(reply), *times]), request)

    async def _devices(self, request: Message, link: Link) -> Reply:
        names, placement = Arguments(request, []).text('a list of devices, such as "cpu:3"'), self._catalog.placement
        await require_set_parameter(request, link)

        def change() -> int:
            moved = placement.change_to(open_devices(names, placement.devices, self._ray_address))
            placement.load(buckets)
            return moved

        async with self._changing_devices:
            buckets = self._catalog.buckets()
            try:
                moved = await asyncio.to_thread(change)
            except DeviceError as error:
                raise CommandError(Code.BadValue, str(error)) from error
        return {"devices": [device.name for device in placement.devices], "moved": moved}

    async def _advise(self, request: Message, link: Link) -> Reply:
        """Tells of only the collections that the client may read."""
        Arguments(request, [])
        shapes = sorted(self._adviser.shapes.values(), key=lambda shape: -shape.seconds)
        readable = {name for name in {shape.namespace for shape in shapes} if await may_find(request, link, name)}
        return {"shapes": [self._described(shape) for shape in shapes if shape.namespace in readable]}

    def _described(self, shape: Shape) -> dict[str, Any]:
        cache = self._catalog.documents.caches.get(shape.namespace)
        lacking = [field for field in shape.fields if not cache or field not in cache.definition.fields]
        return {
            "ns": str(shape.namespace),
            "command": shape.command,
            "filter": shape.filter,
            "reason": shape.reason.value,
            "count": shape.count,
            "totalMillis": round(shape.seconds * 1000),
            "fix": {"cacheCreate": shape.namespace.collection, "fields": lacking} if lacking else None,
        }
