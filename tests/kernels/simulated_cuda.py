"""Tests for Numba's CUDA simulator, which needs a process of its own. ``test_cuda.py`` runs them."""

import functools
import gc
import threading

import numpy as np
import pytest
from numba import cuda

from harness import analyses, graphs, keys, programs, scans
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.public_data import advogato, pcre_cases
from hotfield.cache.placement import Placement
from hotfield.kernels.buckets import Bucket, Values
from hotfield.kernels.cuda import resident, runtime, scan
from hotfield.kernels.cuda.device import CudaDevice
from hotfield.kernels.cuda.traversal import CudaTraversal
from hotfield.kernels.cuda.workspace import CudaWorkspace
from hotfield.kernels.devices.interface import DeviceError
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.graph import spread
from hotfield.kernels.graph.blocks import Pull, Push
from hotfield.kernels.regex.compiler import compile_pattern


@pytest.fixture(autouse=True)
def every_job_on_the_gpu(monkeypatch):
    monkeypatch.setattr("hotfield.cache.placement.SMALL_JOB_BYTES", 0)


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(resident, "_STAGE_BYTES", 256)  # So that transfers take several turns of the stages.
    device = CudaDevice(0, block_threads=2)
    yield device
    device.close()


@pytest.fixture
def two_gpus(monkeypatch):
    """The simulator has one GPU, which runs one kernel at a time. Let it stand for two."""
    turn = threading.Lock()

    def in_turn(real):
        def run(*arguments):
            with turn:
                return real(*arguments)

        return run

    launchers = [(CudaTraversal, "_start"), (CudaTraversal, "_open"), (CudaWorkspace, "_on_gpu")]
    for owner, name in [(CudaDevice, "_scan"), (CudaDevice, "_tally"), *launchers]:
        monkeypatch.setattr(owner, name, in_turn(getattr(owner, name)))
    monkeypatch.setattr(cuda.gpus, "lst", cuda.gpus.lst * 2)
    monkeypatch.setattr(cuda, "select_device", lambda ordinal: None)
    assert runtime.gpu_count() == 2


@pytest.mark.parametrize("check", scans.CHECKS)
def test_shared_cases(gpu, check):
    check(gpu, scale=1)


@pytest.mark.parametrize("check", [scans.check_every_alignment, scans.check_random_text, scans.check_limit])
def test_shared_cases_with_the_table_in_global_memory(gpu, check, monkeypatch):
    monkeypatch.setattr(scan, "MAX_SHARED_CELLS", 0)
    check(gpu, scale=1)


def test_pcre_cases_are_never_missed(gpu):
    assert scans.check_pcre_cases(gpu, pcre_cases()) > 650


def test_a_resident_bucket_receives_only_what_was_appended(gpu):
    values = Values.pack([b"value %03d" % n for n in range(101)])
    (program,) = compile_pattern("100", "").programs
    for spare in (0, 1):  # With and without the arrays having to grow.
        bucket = Bucket.empty().appended(values, np.arange(100), spare)
        assert scans.scan(gpu, [bucket], program) == set()
        before = gpu.resident.bytes_sent
        assert scans.scan(gpu, [bucket], program) == set()
        assert gpu.resident.bytes_sent == before
        assert scans.scan(gpu, [bucket.appended(values, np.array([100]), spare)], program) == {100}
        assert gpu.resident.bytes_sent - before == len(b"value 100\xff") + 4 + 4


def test_a_dropped_bucket_leaves_the_gpu(gpu):
    bucket = scans.bucket_of([b"a"])
    scans.scan(gpu, [bucket], compile_pattern("a", "").programs[0])
    assert len(gpu.resident._copies) == 1
    del bucket
    gc.collect()
    assert len(gpu.resident._copies) == 0


def test_auto_takes_the_gpu():
    assert [device.name for device in open_devices("auto")] == ["cuda:0"]


def test_a_missing_gpu_is_named():
    with pytest.raises(DeviceError, match="no cuda:5"):
        open_devices("cuda:5")


def test_buckets_spread_over_two_gpus(two_gpus):
    placement = Placement(open_devices("cuda:0,cuda:1"))
    values = Values.pack([b"%d" % n for n in range(40)])
    buckets = [Bucket.empty().appended(values, np.arange(n, 40, 4), 0) for n in range(4)]
    assert {device.name: len(share) for device, share in placement.shares(buckets).items()} == {
        "cuda:0": 2,
        "cuda:1": 2,
    }
    assert set(placement.scan(buckets, compile_pattern("7", "").programs[0], 100)) == {7, 17, 27, 37}


def test_buckets_that_do_not_fit_are_scanned_on_the_host_in_the_same_query(gpu):
    values, (program,) = Values.pack([b"%d" % n for n in range(400)]), compile_pattern("^39", "").programs
    buckets = [Bucket.empty().appended(values, np.arange(n, 40, 4), 0) for n in range(4)]
    gpu.capacity = sum(sorted(bucket.nbytes for bucket in buckets)[-2:])
    placement = Placement([gpu])
    placement.load(buckets)
    assert [(usage.name, usage.buckets) for usage in placement.usage(buckets)] == [("cuda:0", 2), ("host", 2)]
    assert set(placement.scan(buckets, program, 100)) == {39}

    resident_bucket = placement.shares(buckets)[gpu][0]
    buckets[buckets.index(resident_bucket)] = resident_bucket.appended(values, np.arange(40, 400), 0)
    placement.load(buckets)
    assert set(placement.scan(buckets, program, 100)) == {39, *range(390, 400)}
    assert len(gpu.resident._copies) == placement.usage(buckets)[0].buckets == 1


def test_a_small_job_stays_on_the_host(gpu, monkeypatch):
    monkeypatch.setattr("hotfield.cache.placement.SMALL_JOB_BYTES", 1000)
    (program,) = compile_pattern("a", "").programs
    assert set(Placement([gpu]).scan([scans.bucket_of([b"a"])], program, 10)) == {0}
    assert gpu.resident.bytes_sent == 0


def test_a_gpu_that_stays_in_use_is_not_opened_again():
    in_use = open_devices("cuda")
    assert open_devices("cpu,cuda:0", in_use)[1] is in_use[0]


@pytest.fixture
def large_frontiers(monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 25)


@pytest.mark.parametrize("capacity", [10**9, 5000], ids=["resident", "streamed"])
def test_graphs_under_random_writes(gpu, large_frontiers, capacity, monkeypatch):
    jobs, real = set(), CudaTraversal.start
    monkeypatch.setattr(CudaTraversal, "start", lambda *given: jobs.add((type(given[3]), given[2])) or real(*given))
    gpu.capacity, placement = capacity, Placement([gpu])
    graph = graphs.check_random_writes(placement, 0, 50, 700, steps=6)
    assert placement.devices == [gpu]
    assert {(Push, capacity > 5000), (Pull, capacity > 5000)} <= jobs
    assert gpu.lent.blocks or capacity == 5000
    del graph
    gc.collect()
    assert not gpu.lent.blocks


def test_a_graph_split_over_two_gpus(two_gpus, large_frontiers):
    placement = Placement([CudaDevice(n, block_threads=2) for n in range(2)])
    for device in placement.devices:
        device.capacity = 9000
    graph = graphs.check_random_writes(placement, 1, 50, 700, steps=3)
    assert len(placement.devices) == 2
    assert all(device.lent.blocks for device in placement.devices)
    graph.check(0, "out")


def test_a_graph_through_the_proxy(mongod, large_frontiers):
    with ThreadedProxy(mongod.uri, devices="cuda") as proxy, proxy.client() as client:
        graph = graphs.WireGraph(client, ({"a": 0, "b": n, "w": n} for n in range(1, 40))).create(weight="w")
        assert graph.distances(0) == {n: n for n in range(40)}
        assert proxy.parts.catalog.placement.devices[0].lent.blocks
        graph.discard()


@pytest.mark.parametrize("count", [1, 2])
def test_analyses_of_random_graphs(two_gpus, count, monkeypatch):
    analyses.make_everything_large(monkeypatch)
    placement = Placement([CudaDevice(n, block_threads=2) for n in range(count)])
    analyses.check_random_writes(placement, count, vertices=90, edges=150, steps=2)
    assert len(placement.devices) == count


@pytest.mark.parametrize("check", programs.CHECKS)
def test_vertex_programs_on_two_gpus(two_gpus, check):
    check([CudaDevice(n, block_threads=2) for n in range(2)], scale=1)


@pytest.fixture(scope="module")
def gpu_client(mongod):
    with ThreadedProxy(mongod.uri) as proxy, proxy.client() as client:
        placement = proxy.parts.catalog.placement
        placement.change_to([CudaDevice(0, block_threads=2)])
        yield client
        assert [device.name for device in placement.devices] == ["cuda:0"]


@pytest.mark.parametrize("case", analyses.GRAPHALYTICS, ids=lambda case: case[1])
def test_graphalytics_through_the_proxy(gpu_client, new_graph, case, monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 0)
    analyses.check_graphalytics(functools.partial(new_graph, client=gpu_client), *case)


def test_advogato_through_the_proxy(gpu_client, new_graph, large_frontiers):
    analyses.check_advogato(new_graph(advogato(), client=gpu_client), iterations=2, sources=70)


@pytest.mark.parametrize("capacities", [[10**9], [10**9, 560]], ids=["compared there", "and on the host"])
def test_keys_under_random_writes(two_gpus, capacities, monkeypatch):
    """The small device gets a random half of some 60 keys, and has room for their tree but not for their bytes."""
    keys.make_everything_large(monkeypatch)
    placement = Placement([CudaDevice(n, block_threads=2) for n in range(len(capacities))])
    for device, capacity in zip(placement.devices, capacities, strict=True):
        device.capacity = capacity
    stored = keys.check_random_writes(placement, 4, size=80, steps=12)
    assert [part.tree.compares for part in stored.values.trees.parts] == [True, False][: len(capacities)]
    assert all(device.lent.blocks for device in placement.devices)


def test_keys_through_the_proxy(gpu_client, direct, monkeypatch):
    keys.make_everything_large(monkeypatch)
    kv = keys.WireKeys(Pair(direct, gpu_client)).create({"k": keys.key_number(n)} for n in range(40))
    asked = [keys.key_number(n) for n in range(20, 60)]
    assert kv.get(*asked) == [kv.pair.direct.find_one({"k": key}) for key in asked]
    assert [(tree["device"], tree["keys"]) for tree in kv.status()["trees"]] == [("cuda:0", 40)]
    kv.discard()


def test_finds_through_the_proxy(mongod, direct):
    with ThreadedProxy(mongod.uri, devices="cuda") as proxy, proxy.client() as client:
        pair = Pair(direct, client).load(({"s": f"line {n}"} for n in range(50)), "s")
        pair.proxied.update_many({"_id": 3}, {"$set": {"s": "Line 47"}})
        assert pair.ids({"s": {"$regex": "e 47$", "$options": "i"}}) == [3, 47]
        assert pair.ids({"s": {"$in": ["line 3", "line 4"]}}) == [4]
