"""The parts of a proxy, put together and taken apart in order."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..cache.documents.partition import BucketLimits
from ..cache.placement import Placement
from ..cache.queries.warmup import warm_up
from ..kernels.devices.interface import DeviceError
from ..kernels.devices.select import open_devices
from ..kernels.devices.selftest import self_test
from ..kernels.memory import Budget
from . import machine, tls
from .advice import kind as advice
from .cache_start import starting_caches
from .catalog.catalog import Catalog
from .documents import kind as documents
from .graphs import kind as graphs
from .keys import kind as keys
from .mirror.definitions import Definition
from .mirror.folder import StateFolder
from .mirror.scan_cursor import DEFAULT_CURSORS
from .operation.dispatch import Dispatcher
from .operation.http import serving_http
from .operation.metrics import metrics_of
from .reads.chooser import MIN_SCAN, Chooser
from .reads.executor import Executor
from .reads.verify import Verifier
from .relay.connection import Clients
from .relay.listener import Listener, ListenOptions, bind
from .router import Router
from .startup import StartupError
from .upstream import uris
from .upstream.deployment import Deployment
from .upstream.embedded import embedded_mongod, find_mongod
from .upstream.topology import Address

_SLOW_START_SECONDS = 4

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    listen: Address
    upstream: str | None = field(default=None, repr=False)  # None for an embedded mongod.
    upstream_file: Path | None = None  # Where that was read from.
    sources: Mapping[str, str] = field(default_factory=dict, repr=False)  # Other deployments' URIs, by name.
    data_dir: Path = Path()
    mongod: Path | None = None
    listening: ListenOptions = field(default_factory=ListenOptions)
    tls_files: tls.Files | None = None  # What the context in ``listening`` was made of.
    devices: str = "auto"
    ray_address: str | None = None
    spill_dir: Path | None = None
    state_dir: Path | None = None
    load_cursors: int = DEFAULT_CURSORS
    auto_cache: bool = False
    auto_idle_seconds: float = 3600
    caches: tuple[Definition, ...] = ()
    max_memory: int = field(default_factory=lambda: machine.memory() // 2)
    metrics: Address | None = None
    min_scan: int = MIN_SCAN
    verify: float = 0
    log_queries: bool = False
    drain_seconds: float = 30
    bucket_limits: BucketLimits = field(default_factory=BucketLimits)


@dataclass(frozen=True)
class Proxy:
    address: Address
    metrics_address: Address | None
    upstream: str = field(repr=False)
    catalog: Catalog
    listener: Listener
    settings: Settings

    async def reload(self) -> None:
        """Read the certificates and the upstream's login again. What cannot be used stays as it was."""
        settings, sources = self.settings, self.catalog.resources.sources
        with _reloading("the certificates"):
            if settings.tls_files and (context := await asyncio.to_thread(tls.for_clients, *settings.tls_files)):
                await self.listener.change_tls(context)
                log.info("Reloaded the certificates")
        with _reloading("the upstream's login"):
            uri = (
                await asyncio.to_thread(uris.read, settings.upstream_file) if settings.upstream_file else self.upstream
            )
            await self.catalog.deployment.log_in_with(uri)
            log.info("Reloaded the upstream's login")
        for name, uri in settings.sources.items():
            with _reloading(f"the login of --source {name}"):
                await sources[name].deployment.log_in_with(uri)


@contextlib.contextmanager
def _reloading(what: str) -> Iterator[None]:
    try:
        yield
    except StartupError as error:
        log.error("Keeping %s as before. %s", what, error)
    except Exception:
        log.exception("Keeping %s as before, after a fault", what)


@contextlib.asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Proxy]:
    """A proxy whose caches may still be loading. It relays even before this gives it. Raises StartupError."""
    asyncio.get_running_loop().set_exception_handler(tls.report_unless_abandoned)
    async with contextlib.AsyncExitStack() as stack:
        bound = stack.enter_context(bind(settings.listen, "--listen"))
        http_socket = settings.metrics and stack.enter_context(bind(settings.metrics, "--metrics"))
        address = Address(*bound.getsockname()[:2])
        metrics_address = Address(*http_socket.getsockname()[:2]) if http_socket else None
        upstream = settings.upstream or await stack.enter_async_context(
            embedded_mongod(find_mongod(settings.mongod), settings.data_dir)
        )
        deployment = await stack.enter_async_context(Deployment.of(upstream))
        others = {
            name: await stack.enter_async_context(Deployment.of(uri, f"--source {name}"))
            for name, uri in settings.sources.items()
        }
        await deployment.greet(waits=True)
        placement = Placement([], is_spilled=bool(settings.spill_dir))
        stack.callback(placement.close)
        budget = Budget(settings.max_memory, settings.spill_dir)
        folder = StateFolder(settings.state_dir, budget) if settings.state_dir else None
        catalog = Catalog(deployment, others, placement, settings.bucket_limits, budget, folder, settings.load_cursors)
        stack.push_async_callback(catalog.close)
        executor = Executor(
            catalog.freshness,
            catalog.resources.memory,
            Chooser(settings.min_scan),
            Verifier(settings.verify, settings.log_queries),
        )
        stack.callback(executor.close)
        document_caches, graph_caches = documents.register(catalog, executor), graphs.register(catalog, executor)
        idle_seconds = settings.auto_idle_seconds if settings.auto_cache else None
        advice.register(catalog, executor, document_caches, graph_caches, idle_seconds)
        keys.register(catalog)
        former_links = executor.cursors.former_links
        stack.callback(former_links.close)
        router = Router(executor, Dispatcher(catalog, executor, settings.ray_address), catalog.writes)
        listener = Listener(deployment, Clients(router.route, former_links), settings.listening)
        if http_socket:
            metrics = metrics_of(catalog, executor, listener)
            await stack.enter_async_context(serving_http(http_socket, metrics, lambda: _readiness(listener, catalog)))
        await listener.start(bound)
        stack.callback(listener.close)
        stack.push_async_callback(listener.drain, settings.drain_seconds)

        await _prepare_devices(settings, placement)
        catalog.has_kernels = True
        await stack.enter_async_context(starting_caches(catalog, document_caches, settings.caches))
        yield Proxy(address, metrics_address, upstream, catalog, listener, settings)


def _readiness(listener: Listener, catalog: Catalog) -> tuple[bool, str]:
    """Caches need not be ready: until they are, reads are forwarded."""
    if listener.clients.draining:
        return False, "the proxy is draining"
    if not listener.deployment.primary_for_clients():
        return False, "the upstream has no primary"
    return True, f"ok, but every read is forwarded: {catalog.problem}" if catalog.problem else "ok"


async def _prepare_devices(settings: Settings, placement: Placement) -> None:
    def prepare() -> None:
        placement.change_to(open_devices(settings.devices, ray_address=settings.ray_address))
        self_test(placement.host)
        warm_up(placement)

    notice = asyncio.get_running_loop().call_later(
        _SLOW_START_SECONDS,
        log.info,
        "Compiling kernels, and forwarding every read meanwhile. Later starts will reuse them",
    )
    try:
        await asyncio.to_thread(prepare)
    except DeviceError as error:
        raise StartupError(str(error)) from error
    finally:
        notice.cancel()
