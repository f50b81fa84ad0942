"""Concurrent random clients, with buckets so small that splits and compaction run all the time."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.soak import soak
from harness.waiting import eventually
from harness.workload import Client
from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.documents.rows import RowTable


@pytest.mark.parametrize("topology", ["mongod", "standalone"])
def test_concurrent_clients_get_mongods_answers(request, topology, monkeypatch):
    server, compactions, recycle = request.getfixturevalue(topology), [], RowTable.recycle
    monkeypatch.setattr(RowTable, "recycle", lambda *arguments: compactions.append(recycle(*arguments)))
    with (
        ThreadedProxy(server.uri, devices="cpu:2", bucket_limits=BucketLimits(values=16)) as proxy,
        proxy.client() as proxied,
        server.client() as direct,
    ):
        pair = Pair(direct, proxied).load([{"s": "first"}], "s")

        def work(seed):
            client = Client(seed, pair.proxied, pair.direct, concern=1 if seed % 2 else "majority")
            for _ in range(150):
                client.step()
            client.check_everything()

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
        eventually(lambda: pair.status()["documents"] == pair.direct.count_documents({}))
        status = pair.status()
        assert status["served"] > 540
        assert status["buckets"] > 20
        assert len(compactions) > 3
        pair.discard()


@pytest.mark.slow
def test_a_short_soak(tmp_path):
    assert "no wrong answer" in soak(tmp_path, operations=30_000, seconds=400)
