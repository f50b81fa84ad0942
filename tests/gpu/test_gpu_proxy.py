"""A whole proxy on every GPU, through a driver, with mongod and NetworkX as the oracles."""

import random

import networkx as nx
import pytest
from bson import Regex

from harness import analyses, gpus, graphs, keys
from harness.differential import Run
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.public_data import advogato
from harness.waiting import eventually
from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.keys import trees
from hotfield.kernels.cuda.rowsets import Sets
from hotfield.kernels.devices import probing


@pytest.fixture(scope="module")
def proxy(mongod):
    with ThreadedProxy(mongod.uri, devices="cuda", bucket_limits=BucketLimits(values=64)) as running:
        yield running


@pytest.fixture(scope="module")
def proxied(proxy):
    with proxy.client() as client:
        yield client


def in_use(client):
    return [device["name"] for device in client.admin.command("cacheStatus")["devices"] if device["name"] != "host"]


@pytest.fixture(autouse=True)
def no_gpu_is_lost(proxied):
    before = in_use(proxied)
    yield
    assert in_use(proxied) == before


def test_generated_reads_of_every_plan_under_writes(direct, proxied, faults, monkeypatch):
    gpus.keep_small_sets(monkeypatch)
    kept, real = [], Sets.united
    monkeypatch.setattr(Sets, "united", lambda *given: kept.append(len(given[1])) or real(*given))
    run = Run(direct, proxied, faults, explain_every=1, largest=400)
    assert [found for number in range(12) for found in run.round(7, number, steps=200)] == []
    assert {"fetch", "count", "page", "groups", "facets"} <= run.plans.keys(), run.summary()
    assert len(kept) > 200 and max(kept) == len(in_use(proxied)) and not run.reasons["fault"]


def test_mongod_reads_only_what_the_gpus_found(direct, proxied, driver):
    pair, filter_ = Pair(direct, proxied).load(({"s": f"line {n}"} for n in range(2000)), "s"), {"s": Regex("e 47.$")}
    assert pair.ids(filter_) == list(range(470, 480))
    counts, examined = driver.counted(
        lambda: pair.examined(lambda mark: list(pair.proxied.find(filter_, comment=mark)))
    )
    assert examined == 10 and all(one.launches for one in counts)
    pair.discard()


@pytest.mark.parametrize("case", analyses.GRAPHALYTICS, ids=lambda case: case[1])
def test_graphalytics(new_graph, case):
    analyses.check_graphalytics(new_graph, *case)


def test_advogato(new_graph):
    analyses.check_advogato(new_graph(advogato()), iterations=2, sources=70)


class Caches:
    """One of each kind, which ``check`` writes to and then reads."""

    def __init__(self, pair, kv, graph):
        self._rng, self._pair, self._kv, self._graph = random.Random(0), pair, kv, graph

    def check(self):
        rng, pair, graph, added = self._rng, self._pair, self._graph, 10_000 + self._rng.randrange(10**6)
        pair.proxied.update_one({"_id": rng.randrange(500)}, {"$set": {"s": f"Line {added}7"}})
        assert len(pair.ids({"s": Regex("e .*7$", "i")}, served=None)) >= 50
        pair.agree(lambda side: side.count_documents({"s": Regex("1")}), served=None)
        graph.edges.insert_one(graphs.random_edge(rng, added, 100))
        edges = graph.edges.find().to_list()
        assert graph.distances(0) == nx.single_source_dijkstra_path_length(graphs.oracle(edges), 0)
        assert graph.depths(0) == nx.single_source_shortest_path_length(graphs.oracle(edges), 0)
        analyses.check_all(graph, edges, rng, "out", paths=1)
        self._kv.pair.proxied.insert_one({"k": added})
        asked = [added, *map(keys.key_number, range(20, 60))]
        assert self._kv.get(*asked) == [self._kv.pair.direct.find_one({"k": key}) for key in asked]


@pytest.fixture
def caches(direct, proxied, kv, new_graph, monkeypatch):
    monkeypatch.setattr(trees, "LARGE_BATCH", 0)
    gpus.keep_small_sets(monkeypatch)
    rng, pair = random.Random(1), Pair(direct, proxied).load(({"s": f"line {n}"} for n in range(500)), "s")
    kv.create({"k": keys.key_number(n)} for n in range(40))
    graph = new_graph(graphs.random_edge(rng, n, 100) for n in range(600)).create(weight="w", label="t")
    yield Caches(pair, kv, graph)
    pair.discard()


def test_gpus_are_removed_and_added_while_serving(proxied, caches, kv):
    caches.check()
    for devices in ("cuda:0", "cpu", "cpu,cuda:0", "cuda"):
        proxied.admin.command("cacheDevices", devices)
        caches.check()
    eventually(lambda: caches.check() or sorted(tree["device"] for tree in kv.status()["trees"]) == in_use(proxied))


@pytest.mark.parametrize("lost", [[1], [0, 1]], ids=["one", "both"])
def test_gpus_are_lost_and_come_back(proxied, caches, driver, monkeypatch, caplog, lost):
    monkeypatch.setattr(probing, "FIRST_WAIT_SECONDS", 0.2)
    monkeypatch.setattr(probing, "_LONGEST_WAIT_SECONDS", 0.5)
    caches.check()
    for number in lost:
        driver.lose(number)
    eventually(lambda: caches.check() or len(in_use(proxied)) == 2 - len(lost))
    eventually(lambda: "It will be tried again" in caplog.text)
    for number in lost:
        driver.restore(number)
    eventually(lambda: len(in_use(proxied)) == 2, 60)
    assert all(counts.launches for counts in driver.counted(caches.check)[0])


def test_the_event_loop_never_calls_the_driver(proxy, caches, driver):
    driver.has_called(proxy._thread)
    assert all(counts.launches for counts in driver.counted(caches.check)[0])
    assert not driver.has_called(proxy._thread)
