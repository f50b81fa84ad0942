import threading

import pytest
from bson import DBRef, Regex
from pymongo.errors import OperationFailure

from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from hotfield.cache.documents.partition import BucketLimits
from hotfield.proxy.reads import advice


@pytest.fixture
def own_pair(mongod, direct):
    with ThreadedProxy(mongod.uri, bucket_limits=BucketLimits(values=64)) as proxy, proxy.client() as client:
        pair = Pair(direct, client)
        yield pair
        pair.discard()


def test_devices_change_while_serving_and_only_some_buckets_move(own_pair):
    pair = own_pair.load(({"s": f"line {n}"} for n in range(4000)), "s")
    admin, total, answers, stop = pair.proxied.database.client.admin, pair.status()["buckets"], [], threading.Event()

    def read():
        while not stop.is_set():
            answers.append(len(pair.proxied.find({"s": Regex("e 12.4")}).to_list()))

    def held():
        return [device["buckets"] for device in admin.command("cacheStatus")["devices"]]

    reader = threading.Thread(target=read)
    reader.start()
    try:
        grown = admin.command("cacheDevices", "cpu:3")
        assert grown["devices"] == ["cpu:0", "cpu:1", "cpu:2"]
        first, second, third = held()
        assert grown["moved"] == second + third == total - first
        assert min(first, second, third) > total / 5
        assert admin.command("cacheDevices", "cpu:3")["moved"] == 0
        assert admin.command("cacheDevices", "cpu:2")["moved"] == third
        with pytest.raises(OperationFailure, match="Unknown device 'tpu'"):
            admin.command("cacheDevices", "tpu")
        assert sum(held()) == total
    finally:
        stop.set()
        reader.join()
    assert set(answers) == {10}
    assert pair.status()["forwarded"] == 0


def test_advice_names_shapes_without_values_and_its_fix_works(own_pair, monkeypatch):
    monkeypatch.setattr(advice, "SLOW_SECONDS", 0)
    pair, database = own_pair, own_pair.proxied.database
    pair.direct.insert_one({"name": "secret", "email": "x", "level": 1})

    def search(word):
        return {"level": {"$ne": {word: 1}}, "$or": [{"name": Regex(word)}, {"email": {"$in": [word, word]}}]}

    for word in ("secret", "hidden"):
        pair.proxied.find_one(search(word))
    pair.proxied.count_documents({"name": {"$not": Regex("secret")}, "owner": DBRef("c", 1, secret=1)})
    reply = database.command("cacheAdvise")
    assert "secret" not in str(reply)
    shapes = {shape["command"]: shape for shape in reply["shapes"]}
    assert (
        shapes["find"]["filter"]
        == '{"level": {"$ne": "?"}, "$or": [{"name": {"$regex": "?"}}, {"email": {"$in": "?"}}]}'
    )
    assert (shapes["find"]["count"], shapes["find"]["reason"], shapes["aggregate"]["fix"]) == (2, "noCache", None)
    database.command(shapes["find"]["fix"])
    assert pair.same(search("secret"), served=True)
    assert [shape["command"] for shape in database.command("cacheAdvise")["shapes"]] == ["aggregate"]


def test_quick_reads_give_no_advice(own_pair, monkeypatch):
    monkeypatch.setattr(advice, "SLOW_SECONDS", 60)
    own_pair.proxied.find_one({"s": "x"})
    assert own_pair.proxied.database.command("cacheAdvise")["shapes"] == []
