"""``hotfield serve``, and running a command until a signal ends it."""

import asyncio
import contextlib
import gc
import ipaddress
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any

import uvloop

from ..app import Proxy, Settings, running
from ..catalog.catalog import Catalog
from ..waiting import cancel, stop_if_cancelled
from .terminal import err, printable, progress_bar

_BAR_REFRESH_SECONDS = 0.25
_LOG_REFRESH_SECONDS = 5

log = logging.getLogger(__name__)


def run(command: Coroutine[Any, Any, None]) -> None:
    """SIGINT, SIGTERM and SIGHUP cancel ``command``, which then cleans up. A second signal cuts draining short."""

    async def until_signalled() -> None:
        task = asyncio.create_task(command)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN or number != signal.SIGHUP:  # Respect nohup.
                asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() > 1 or task.cancel())
        with contextlib.suppress(asyncio.CancelledError):
            await task

    sys.setswitchinterval(0.0005)  # The longest that a worker thread in Python can keep the event loop waiting.
    uvloop.run(until_signalled())


async def serve(settings: Settings, announce: Callable[[str], None]) -> None:
    hangups = _hangups()
    async with running(settings) as proxy:
        deployment = proxy.catalog.deployment
        if settings.upstream is None:
            log.info("Embedded mongod at %s, with its data in %s", proxy.upstream, settings.data_dir)
            if not ipaddress.ip_address(proxy.address.host).is_loopback:
                log.warning("The embedded mongod has no passwords, and --listen opens it to other hosts")
        if deployment.unfit:
            log.warning("Every query will be forwarded: %s", deployment.unfit)
        elif not deployment.replica_set:
            log.warning("The upstream is a standalone mongod: writes sent straight to mongod are not seen")
        if proxy.metrics_address:
            log.info("Metrics at http://%s/metrics", proxy.metrics_address)
        announce(f"Serving at {uri(proxy)} on {device_names(proxy)}")
        reloading = asyncio.create_task(_reload_on(hangups, proxy))
        try:
            await keep_serving(proxy)
        finally:
            cancel(reloading)
            log.info("Stopping, once requests under way have their replies")


def _hangups() -> asyncio.Event:
    """Set by SIGHUP from now on. One that comes because the terminal has closed still ends the present task."""
    event, task = asyncio.Event(), asyncio.current_task()
    terminals = [] if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN else list(filter(os.isatty, range(3)))

    def hung_up() -> None:
        if all(map(os.isatty, terminals)):
            event.set()
        elif task and not task.cancelling():
            task.cancel()

    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up)
    return event


async def _reload_on(hangups: asyncio.Event, proxy: Proxy) -> None:
    while await hangups.wait():
        hangups.clear()
        await proxy.reload()


def uri(proxy: Proxy) -> str:
    return f"mongodb://{proxy.address}{'/?tls=true' if proxy.listener.options.tls else ''}"


def device_names(proxy: Proxy) -> str:
    return ", ".join(device.name for device in proxy.catalog.placement.devices)


async def keep_serving(proxy: Proxy) -> None:
    gc.freeze()  # The compiler leaves so many objects that a full collection would stall every client.
    while True:
        stop_if_cancelled()
        await asyncio.sleep(2 * _BAR_REFRESH_SECONDS)
        await show_loads(proxy.catalog)


async def show_loads(catalog: Catalog) -> None:
    """Until none is under way: bars on a terminal, and elsewhere a line now and then."""
    if not catalog.loading():
        return
    loop = asyncio.get_running_loop()
    next_line = loop.time() + 1
    with progress_bar() as bar:
        tasks = {}
        while loading := catalog.loading():
            for mirror in loading:
                if mirror not in tasks:
                    tasks[mirror] = bar.add_task(f"Loading {printable(mirror.name)}")
                bar.update(tasks[mirror], completed=mirror.loaded, total=max(mirror.expected, mirror.loaded))
            for mirror in tasks.keys() - loading:
                bar.remove_task(tasks.pop(mirror))
            if not err.is_terminal and loop.time() >= next_line:
                next_line = loop.time() + _LOG_REFRESH_SECONDS
                for mirror in loading:
                    log.info(
                        "Loading %r: %s of %s documents",
                        mirror.name,
                        f"{mirror.loaded:,}",
                        f"{mirror.expected:,}",
                    )
            await asyncio.sleep(_BAR_REFRESH_SECONDS)
