"""Prometheus metrics. Most are read from the caches when scraped, so serving pays nothing for them."""

from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..catalog import Catalog
from ..graphs.graph_cache import GraphCache
from ..keys.key_cache import KeyCache
from ..mirror.mirror import State
from ..relay.listener import Listener

_LATENCY_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

Samples = Iterable[tuple[list[str], float]]


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        latency = Histogram(
            "hotfield_find_seconds",
            "From a read of a cached collection to its reply.",
            ["outcome"],
            registry=self.registry,
            buckets=_LATENCY_BOUNDS,
        )
        self.served_seconds = latency.labels("served")
        self.forwarded_seconds = latency.labels("forwarded")

    def watch(self, catalog: Catalog, listener: Listener) -> None:
        self.registry.register(_State(catalog, listener))


def _family(name: str, help_: str, labels: list[str], samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"hotfield_{name}", help_, labels=labels)
    for values, value in samples:
        family.add_metric(values, value)
    return family


def _of_commands(kind: str, caches: Sequence[GraphCache | KeyCache]) -> Iterator[Metric]:
    ready = (([cache.name], int(cache.state is State.READY)) for cache in caches)
    yield _family(f"{kind}_ready", "1 while it can answer.", ["ns"], ready)
    yield _family(f"{kind}_bytes", "Host memory held.", ["ns"], (([one.name], one.usage()["bytes"]) for one in caches))
    yield _family(f"{kind}_served_total", "Queries answered.", ["ns"], (([one.name], one.served) for one in caches))


class _State(Collector):
    """Collect on the event loop."""

    def __init__(self, catalog: Catalog, listener: Listener) -> None:
        self._catalog = catalog
        self._listener = listener

    def collect(self) -> Iterator[Metric]:
        catalog, listener = self._catalog, self._listener
        subscriptions = list(catalog.documents.caches.values())
        mirrors = [subscription.mirror for subscription in subscriptions]
        snapshots = {mirror.name: mirror.store.snapshot for mirror in mirrors if mirror.store}
        for name, help_, attribute in (
            ("served_total", "Reads answered with a cache's help.", "served"),
            ("cache_loads_total", "Finished loads of a cache.", "loads"),
            ("verified_total", "Served finds repeated on mongod.", "verified"),
            ("verify_mismatches_total", "Of those, the ones for which the cache was wrong.", "mismatches"),
        ):
            yield _family(name, help_, ["ns"], (([mirror.name], getattr(mirror, attribute)) for mirror in mirrors))
        forwarded = (([m.name, reason.value], count) for m in mirrors for reason, count in m.forwarded.items())
        yield _family("forwarded_total", "Reads of a cached collection left to mongod.", ["ns", "reason"], forwarded)
        states = (([m.name, s.value], int(m.state is s)) for m in mirrors for s in State if s is not State.DROPPED)
        yield _family("cache_state", "1 for the state that a cache is in.", ["ns", "state"], states)
        yield _family("cache_documents", "Documents held.", ["ns"], (([n], s.documents) for n, s in snapshots.items()))
        sizes = (
            ([subscription.mirror.name], catalog.shared.usage(subscription)["bytes"])
            for subscription in subscriptions
            if subscription.mirror.store
        )
        yield _family("cache_bytes", "Host memory held.", ["ns"], sizes)
        graphs, keys = list(catalog.graphs.caches.values()), list(catalog.keys.caches.values())
        yield from _of_commands("graph", graphs)
        yield from _of_commands("kv", keys)
        usage = catalog.placement.usage(catalog.buckets())
        yield _family("device_bytes", "Bytes of buckets on a device.", ["device"], (([u.name], u.bytes) for u in usage))
        yield _family("device_buckets", "Buckets on a device.", ["device"], (([u.name], u.buckets) for u in usage))
        for name, help_, value in (
            (
                "lag_seconds",
                "How far the caches may be behind mongod.",
                catalog.feed.lag() if snapshots or graphs or keys else 0,
            ),
            ("memory_used_bytes", "Counted against --max-memory.", catalog.budget.used),
            ("memory_limit_bytes", "--max-memory.", catalog.budget.limit),
            ("connections", "Open client connections.", len(listener.clients.open)),
            ("connections_refused_total", "Refused for --max-connections.", listener.refused),
        ):
            yield _family(name, help_, [], [([], value)])
