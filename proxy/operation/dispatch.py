"""The commands that the proxy adds to mongod's: who answers each, and the frame of every reply."""

import asyncio
import logging

from ...cache.rawbson.elements import document_of, elements_of
from ...kernels.devices.interface import DeviceError
from ...kernels.devices.select import open_devices
from ..catalog.catalog import Catalog
from ..catalog.kinds import Command, Reply
from ..commands.arguments import Arguments
from ..commands.call import Failed
from ..commands.rights import Denied, may_find, require_create_index, require_login, require_set_parameter
from ..mirror.definitions import STORED_IN, Namespace
from ..mirror.tally import share
from ..reads.executor import Executor
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message

_ANSWERED_AT_ONCE = (b"cacheStatus", b"cacheServe")

log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(self, catalog: Catalog, executor: Executor, ray_address: str | None) -> None:
        """Every kind of cache has been registered."""
        self._ray_address = ray_address
        self._catalog, self._executor = catalog, executor
        self._changing_devices = asyncio.Lock()
        self.handlers: dict[bytes, Command] = {
            b"cacheStatus": self._status,
            b"cacheDevices": self._devices,
            b"cacheServe": self._serve,
            **catalog.commands,
        }

    async def run(self, request: Message, link: Link) -> None:
        name = request.command()[0]
        try:
            if not link.unguarded and name != b"kvGet":  # Its own check is enough, and a second would slow it.
                await require_login(request, link)
            if name not in _ANSWERED_AT_ONCE:
                await self._catalog.started.wait()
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
        try:
            await require_create_index(request, link, STORED_IN)  # No user of Atlas has the other right.
        except Denied:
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

    async def _serve(self, request: Message, link: Link) -> Reply:
        wanted = Arguments(request, []).flag("cacheServe")
        if wanted is None:
            raise CommandError(Code.TypeMismatch, "cacheServe must be true or false")
        await require_create_index(request, link, STORED_IN)
        was, self._executor.is_serving = self._executor.is_serving, wanted
        if was != wanted:
            log.warning("cacheServe: reads are %s", "served again" if wanted else "all forwarded")
        return {"serving": wanted, "was": was}

    async def _status(self, request: Message, link: Link) -> Reply:
        """Tells of only the caches that the client may read."""
        Arguments(request, [])
        catalog = self._catalog
        lists = {name: await kind.described(request, link) for name, kind in catalog.kinds.items()}
        visible = {cache["ns"] for caches in lists.values() for cache in caches}
        usage = catalog.placement.usage(catalog.buckets(of=visible))
        state: Reply = {
            "serving": self._executor.is_serving,
            **({"problem": catalog.problem} if catalog.problem else {}),
        }
        state["reads"] = _reads([one for caches in lists.values() for one in caches], self._executor.uncached_reads)
        if catalog.automatic:
            decisions = list(catalog.automatic.decisions)
            names = {one["ns"] for one in decisions}
            allowed = {name for name in names if await may_find(request, link, Namespace.parse(name))}
            state["autoCache"] = {"decisions": [one for one in decisions if one["ns"] in allowed]}
        return {**lists, "devices": [one._asdict() for one in usage], "maxMemory": catalog.budget.limit, **state}


def _reads(caches: list[Reply], uncached: int) -> Reply:
    """Of those that stand in for mongod's reads."""
    served, forwarded, saved = (
        sum(one[name] for one in caches if "savedMillis" in one) for name in ("served", "forwarded", "savedMillis")
    )
    forwarded += uncached
    return {"served": served, "forwarded": forwarded, "servedShare": share(served, forwarded), "savedMillis": saved}
