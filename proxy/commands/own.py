"""The proxy's own commands: who answers each, and the frame of every reply."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable
from typing import Any

from ...cache.rawbson.elements import document_of, elements_of
from ...kernels.devices.interface import DeviceError
from ...kernels.devices.select import open_devices
from ..catalog import Catalog
from ..graphs.commands import GraphCommands
from ..operation.advice import Adviser, Shape
from ..reads.batches import Failed
from ..reads.cursors import Cursors
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from . import caches
from .arguments import Arguments
from .caches import Reply
from .rights import Denied, require_find, require_login, require_set_parameter


class OwnCommands:
    def __init__(self, catalog: Catalog, adviser: Adviser, cursors: Cursors) -> None:
        self._catalog = catalog
        self._adviser = adviser
        self._changing_devices = asyncio.Lock()
        self.handlers: dict[bytes, Callable[[Message, Link], Awaitable[Reply]]] = {
            b"cacheCreate": functools.partial(caches.create, catalog=catalog),
            b"cacheDrop": functools.partial(caches.drop, catalog=catalog),
            b"cacheStatus": functools.partial(caches.status, catalog=catalog),
            b"cacheDevices": self._devices,
            b"cacheAdvise": self._advise,
            **GraphCommands(catalog.graphs, cursors, catalog.writes).handlers,
        }

    async def run(self, request: Message, link: Link) -> None:
        try:
            if not link.unguarded:
                await require_login(request, link)
            reply = {**await self.handlers[request.command()[0]](request, link), "ok": 1.0}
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
        times = [now[name] for name in (b"$clusterTime", b"operationTime") if name in now]
        await link.reply(document_of([*elements_of(reply), *times]), request)

    async def _devices(self, request: Message, link: Link) -> Reply:
        names, placement = Arguments(request, []).text('a list of devices, such as "cpu:3"'), self._catalog.placement
        await require_set_parameter(request, link)

        def change() -> int:
            moved = placement.change_to(open_devices(names, placement.devices))
            placement.load(buckets)
            return moved

        async with self._changing_devices:
            stores = [mirror.store for mirror in self._catalog.mirrors.values() if mirror.store]
            buckets = [bucket for store in stores for bucket in store.snapshot.buckets()]
            try:
                moved = await asyncio.to_thread(change)
            except DeviceError as error:
                raise CommandError(Code.BadValue, str(error)) from error
        return {"devices": [device.name for device in placement.devices], "moved": moved}

    async def _advise(self, request: Message, link: Link) -> Reply:
        """Tells of only the collections that the client may read."""
        Arguments(request, [])
        shapes, readable = sorted(self._adviser.shapes.values(), key=lambda shape: -shape.seconds), set()
        for namespace in {shape.namespace for shape in shapes}:
            with contextlib.suppress(Denied):
                await require_find(request, link, namespace)
                readable.add(namespace)
        return {"shapes": [self._described(shape) for shape in shapes if shape.namespace in readable]}

    def _described(self, shape: Shape) -> dict[str, Any]:
        mirror = self._catalog.mirrors.get(shape.namespace)
        lacking = [field for field in shape.fields if not mirror or field not in mirror.definition.fields]
        return {
            "ns": str(shape.namespace),
            "command": shape.command,
            "filter": shape.filter,
            "reason": shape.reason.value,
            "count": shape.count,
            "totalMillis": round(shape.seconds * 1000),
            "fix": {"cacheCreate": shape.namespace.collection, "fields": lacking} if lacking else None,
        }
