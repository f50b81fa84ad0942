"""Real drivers, each with a plain URI."""

import asyncio
import re

import mongoengine
import pytest
from motor.motor_asyncio import AsyncIOMotorClient
from pymongo import AsyncMongoClient, MongoClient
from pymongo.server_api import ServerApi

QUERY = {"s": re.compile("LINE 4.$", re.IGNORECASE)}


@pytest.fixture
def pair(pair):
    return pair.load(({"s": f"line {n}"} for n in range(500)), "s")


@pytest.mark.parametrize(
    "template",
    [
        "mongodb://127.0.0.1:{}",
        "mongodb://localhost:{}",
        "mongodb://127.0.0.1:{}/?replicaSet=rs",
        "mongodb://127.0.0.1:{}/?directConnection=true",
        "mongodb://127.0.0.1:{}/?compressors=zlib&readPreference=secondaryPreferred",
    ],
)
def test_pymongo_stays_on_the_proxy(pair, proxy, template):
    with MongoClient(template.format(proxy.port)) as client:
        client.test[pair.name].insert_one({"s": "line 4x"})
        assert len(list(client.test[pair.name].find(QUERY))) == 11
        assert {port for _, port in client.topology_description.server_descriptions()} == {proxy.port}
    assert pair.status()["served"] == 1


def test_the_stable_api(pair, proxy):
    with proxy.client(server_api=ServerApi("1", strict=True)) as client:
        assert len(list(client.test[pair.name].find(QUERY, batch_size=3))) == 10
        assert client.test.command("cacheCreate", pair.name, fields=["s"])["served"] == 1


@pytest.mark.parametrize("driver", [AsyncMongoClient, AsyncIOMotorClient])
async def test_async_drivers_read_their_own_writes_concurrently(pair, proxy, driver):
    client = driver(proxy.uri)
    collection = client.test[pair.name]

    async def write_then_read(n):
        await collection.update_one({"s": f"line {n}"}, {"$set": {"s": f"task {n}."}})
        return [document["_id"] async for document in collection.find({"s": re.compile(rf"task {n}\.")})]

    assert await asyncio.gather(*map(write_then_read, range(20))) == [[n] for n in range(20)]
    assert pair.status()["served"] == 20
    if closing := client.close():
        await closing


def test_the_largest_messages(pair):
    pair.proxied.insert_many({"s": f"big {n}", "load": "x" * 1_000_000} for n in range(40))
    assert len(pair.same({"s": re.compile("big")}, served=True)) == 40
    assert len(pair.same({"load": {"$exists": True}}, served=False)) == 40


def test_half_read_cursors_block_nothing_and_move_between_sockets(pair, proxy):
    with proxy.client() as client:
        collection = client.test[pair.name]
        cursors = [collection.find(QUERY, batch_size=2) for _ in range(200)]
        assert {next(cursor)["_id"] for cursor in cursors} == {40}
        assert client.admin.command("ping")["ok"] == 1
        client._topology.select_server(
            lambda servers: servers, "test"
        ).pool.reset_without_pause()  # Closes every socket.
        assert [len(list(cursor)) for cursor in cursors] == [9] * 200


def test_mongoengine(pair, proxy):
    class Line(mongoengine.Document):
        s = mongoengine.StringField()
        meta = {"collection": pair.name}  # noqa: RUF012

    mongoengine.connect(host=f"{proxy.uri}/test", uuidRepresentation="standard")
    try:
        line = Line(s="a.b@Example.test").save()
        assert [found.id for found in Line.objects(s__iexact="A.B@example.test")] == [line.id]
        line.update(s="red running shoe")
        assert Line.objects(s__icontains="RUNNING").first().id == line.id
    finally:
        mongoengine.disconnect()
    assert pair.status()["served"] == 2
