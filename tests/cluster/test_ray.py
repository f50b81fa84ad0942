"""Ray devices on a real local cluster. ``make test-cluster`` runs these."""

import contextlib
import gc
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from bson import Regex

from harness import analyses, graphs, keys, programs, scans
from harness.cluster import actor_processes, require_isolation
from harness.manual import commands
from harness.oracle import Pair
from harness.proxy import ProxyProcess, ThreadedProxy, hotfield
from harness.waiting import eventually
from harness.workload import Client
from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.placement import Placement
from hotfield.kernels.buckets import Bucket, Values
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.graph import spread
from hotfield.kernels.regex.compiler import compile_pattern
from hotfield.kernels.remote import device as remote
from hotfield.proxy.upstream.embedded import free_port

(PATTERN,) = compile_pattern("7$", "").programs


@pytest.fixture(autouse=True)
def every_job_on_the_actors(monkeypatch):
    require_isolation()
    monkeypatch.setattr("hotfield.cache.scans.SMALL_JOB_BYTES", 0)


@pytest.fixture(scope="module")
def devices():
    require_isolation()
    opened = open_devices("ray:2")
    yield opened
    for device in opened:
        device.close()


@pytest.fixture
def placement(devices):
    placement = Placement(devices)
    before = [device.channel.traffic for device in devices]
    yield placement
    assert placement.devices == devices
    assert all(device.channel.traffic > earlier for device, earlier in zip(devices, before, strict=True))


@pytest.mark.parametrize("check", scans.CHECKS)
def test_shared_scan_cases(devices, check, monkeypatch):
    monkeypatch.setattr(remote, "_MOST_UNSENT_BYTES", 2**40)
    check(devices[0], scale=2)


def test_graphs_under_random_writes(placement, monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 25)
    for device in placement.devices:
        monkeypatch.setattr(device, "capacity", 9000)  # So that it is cut among them.
    graphs.check_random_writes(placement, 1, 50, 700, steps=6)


def test_analyses_under_random_writes(placement, monkeypatch):
    analyses.make_everything_large(monkeypatch)
    analyses.check_random_writes(placement, 2, vertices=90, edges=400, steps=3)


@pytest.mark.parametrize("check", programs.CHECKS[1:])
def test_vertex_programs(devices, check):
    check(devices, scale=1)


def test_keys_under_random_writes(placement, monkeypatch):
    keys.make_everything_large(monkeypatch)
    stored = keys.check_random_writes(placement, 3, size=200, steps=30)
    assert [part.device.name for part in stored.values.trees.parts] == ["ray:0", "ray:1"]


def test_a_write_sends_the_change_and_a_scan_the_same_for_any_data(devices):
    device, values = devices[0], Values.pack([b"value %07d" % n for n in range(100_001)])

    def traffic_of(buckets):
        before = device.channel.traffic
        assert scans.scan(device, buckets, nothing) == set()
        return device.channel.traffic - before

    (nothing,) = compile_pattern("x", "").programs
    buckets = [Bucket.empty().appended(values, np.arange(n, 100_000, 50), 0.1) for n in range(50)]
    device.load(buckets)
    device.await_loads()
    few, many = (min(traffic_of(some) for _ in range(3)) for some in (buckets[:1], buckets))
    assert abs(many - few) < 10
    assert traffic_of([buckets[0].appended(values, np.array([100_000]), 0)]) < few + 1000


def test_a_scan_does_not_wait_for_a_large_bucket_to_arrive(devices, monkeypatch):
    monkeypatch.setattr(remote, "_MOST_UNSENT_BYTES", 10)
    bucket = scans.bucket_of([b"%d" % n for n in range(30)])
    with devices[0]._sending:
        assert scans.scan(devices[0], [bucket], PATTERN) == {7, 17, 27}
    devices[0].await_loads()
    assert len(devices[0].scan([bucket], PATTERN, 10)) == 1


def test_an_actor_frees_what_the_proxy_drops(devices):
    def resident():
        return sum(process.memory_info().rss for process in actor_processes())

    before, bucket = resident(), scans.bucket_of([bytes(1 << 20)] * 200, signed=False)
    devices[0].load([bucket])
    devices[0].await_loads()
    assert scans.scan(devices[0], [bucket], PATTERN) == set()
    held = resident()
    assert held > before + 150e6
    del bucket
    gc.collect()
    eventually(lambda: resident() < held - 150e6, 60)


def test_killing_actors_under_load_gives_no_wrong_answer(mongod, direct, devices, monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 25)
    keys.make_everything_large(monkeypatch)
    others = actor_processes()
    with (
        ThreadedProxy(mongod.uri, devices="ray:2", bucket_limits=BucketLimits(values=16)) as proxy,
        proxy.client() as client,
    ):
        pair, rng = Pair(direct, client).load([{"s": "first"}], "s"), random.Random(0)
        kv = keys.WireKeys(Pair(direct, client)).create(({"k": n} for n in range(100)), values=["k"])
        graph = graphs.WireGraph(client, [graphs.random_edge(rng, n, 50) for n in range(700)]).create(weight="w")
        distances, running = graph.distances(0), [True]

        def names():
            return [device["name"] for device in client.admin.command("cacheStatus")["devices"]]

        def search(seed):
            user = Client(seed, pair.proxied, pair.direct, concern="majority")
            while running:
                user.step()
            user.check_everything()

        def ask():
            while running:
                assert kv.get(*range(90, 110)) == [{"k": n} for n in range(90, 100)] + [None] * 10
                assert graph.distances(0) == distances

        def await_service():
            served = pair.status()["served"]
            eventually(lambda: pair.status()["served"] > served + 30 or any(job.done() for job in jobs), 120)

        with ThreadPoolExecutor(3) as pool:
            jobs = [pool.submit(search, 0), pool.submit(search, 1), pool.submit(ask)]
            try:
                for left in (1, 0):
                    await_service()
                    next(one for one in actor_processes() if one not in others).kill()
                    eventually(lambda left=left: sum(name != "host" for name in names()) == left, 120)
                await_service()
                assert (
                    client.admin.command("cacheDevices", "ray:3")["devices"] == names() == ["ray:0", "ray:1", "ray:2"]
                )
                await_service()
                assert client.admin.command("cacheDevices", "ray:1")["moved"] > 0
                await_service()
                eventually(lambda: len(actor_processes()) == len(others) + 1)
            finally:
                running.clear()
            for job in jobs:
                job.result()
        for cache in (pair, kv, graph):
            cache.discard()


@contextlib.contextmanager
def ray_node(arguments, log_path):
    """On loopback, and with ports that another node of this machine does not want."""
    start = [Path(sys.executable).with_name("ray"), *arguments, "--block", "--node-ip-address=127.0.0.1"]
    start += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
    with log_path.open("w") as log, subprocess.Popen(start, stdout=log, stderr=log) as node:
        try:
            eventually(lambda: "Ray runtime started" in log_path.read_text() or node.poll() is not None, 120)
            assert node.poll() is None, log_path.read_text()
            yield node
        finally:
            node.terminate()


def test_a_cache_larger_than_the_proxys_memory_on_the_manuals_cluster(mongod, direct, tmp_path):
    ours = {"6379": str(free_port()), "proxy-host": "127.0.0.1", "mongodb://localhost:27017": mongod.uri}
    (head, other), (serve, *_) = (commands("clusters", program, ours) for program in ("ray", "hotfield"))
    with ray_node(head, tmp_path / "head.log"), ray_node(other, tmp_path / "other.log") as node:
        assert "ray:0, ray:1" in hotfield("doctor", *serve[1:]).stdout
        serve += ["--max-memory", "30MB", "--spill-dir", tmp_path]
        with ProxyProcess(tmp_path / "log", *serve) as proxy, type(direct)(proxy.uri) as client:
            eventually(lambda: len(actor_processes(node.pid)) == 2)
            rng = random.Random(0)
            pair = Pair(direct, client).load(({"s": rng.randbytes(1000).hex()} for _ in range(50_000)), "s")
            assert all(device["bytes"] > 30e6 for device in client.admin.command("cacheStatus")["devices"])
            pair.proxied.update_one({"_id": 5}, {"$set": {"s": "abcdef"}})
            assert 5 in pair.ids({"s": Regex("abcdef")})
            pair.discard()
        assert "error" not in proxy.output()
