"""A replica set of three behind the proxy."""

import time

import gridfs
import pytest
from pymongo import MongoClient, ReadPreference, WriteConcern
from pymongo.read_concern import ReadConcern
from pymongo.read_preferences import Secondary

from harness.cable import Cable
from harness.mongod import replica_set
from harness.oracle import Pair
from harness.proxy import ThreadedProxy, hotfield
from harness.waiting import eventually
from harness.workload import persistently
from harness.writes import NEW, fast, old_documents
from hotfield.proxy.mirror.definitions import Definition, Namespace
from hotfield.proxy.relay.listener import ListenOptions
from hotfield.proxy.upstream.topology import Address


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    with replica_set(tmp_path_factory.mktemp("three"), size=3) as started:
        with MongoClient(started[0].uri) as client:
            configuration = client.admin.command("replSetGetConfig")["config"]
            for member in configuration["members"]:
                member["tags"] = {"port": member["host"].partition(":")[2]}
            client.admin.command("replSetReconfig", {**configuration, "version": configuration["version"] + 1})
        yield started


@pytest.fixture(scope="module")
def direct(members):
    with MongoClient([member.address for member in members]) as client:
        yield client


@pytest.fixture(scope="module")
def proxy(members):
    with ThreadedProxy(members[1].uri) as running:  # The URI names a secondary.
        yield running


@pytest.fixture(scope="module")
def proxied(proxy):
    with MongoClient(proxy.uri) as client:
        yield client


@pytest.fixture
def pair(pair):
    return pair.load(old_documents(), "s")


def primary_of(members):
    running = [member for member in members if member.process.poll() is None]
    return eventually(lambda: next((member for member in running if member.is_primary()), None), 60)


def wait_for_all(pair):
    everywhere = pair.direct.database.get_collection("sync", write_concern=WriteConcern(3))
    persistently(lambda: everywhere.insert_one({}))


def test_the_driver_sees_three_members_and_all_are_the_proxy(proxied, proxy, members):
    eventually(lambda: len(proxied.secondaries) == 2)
    assert proxied.primary == ("127.0.0.1", proxy.port)
    assert {port for _, port in proxied.nodes}.isdisjoint(member.port for member in members)


def test_read_preferences_and_tags_reach_secondaries(pair, proxied, members):
    pair.proxied.update_one({"_id": 1}, {"$set": {"s": "new"}})
    wait_for_all(pair)
    for member in set(members) - {primary_of(members)}:
        preference = Secondary([{"port": str(member.port)}])
        assert (
            proxied.admin.command("getCmdLineOpts", read_preference=preference)["parsed"]["net"]["port"] == member.port
        )
    for preference in (ReadPreference.SECONDARY, ReadPreference.SECONDARY_PREFERRED, ReadPreference.PRIMARY_PREFERRED):
        assert len(pair.proxied.with_options(read_preference=preference).find(NEW).to_list()) == 1
    assert (pair.status()["served"], pair.status()["forwardedBy"]) == (3, {})


def test_a_cursor_that_the_proxy_holds_can_be_read_on_a_secondary(pair):
    pair.proxied.insert_many({"s": "new"} for _ in range(300))
    wait_for_all(pair)
    pair.await_exact(NEW)
    there = pair.proxied.with_options(read_preference=ReadPreference.SECONDARY)

    def is_served():
        before = pair.status()["served"]
        assert len(there.find(NEW, {"s": 1}).to_list()) == 300
        assert len(there.find(NEW).sort("_id").limit(200).to_list()) == 200
        return pair.status()["served"] == before + 2

    eventually(is_served)


def test_a_read_with_no_level_may_be_a_majority_read_on_a_secondary(pair, members, direct):
    pair.proxied.update_one({"_id": 1}, {"$set": {"s": "new"}})
    wait_for_all(pair)
    late = next(member for member in members if member is not primary_of(members))
    there = pair.proxied.with_options(read_preference=Secondary([{"port": str(late.port)}]))
    direct.admin.command("setDefaultRWConcern", defaultReadConcern={"level": "majority"}, writeConcern={"w": 3})
    try:
        with late.client() as client:
            eventually(lambda: client.test[pair.name].find_one(NEW))
            client.admin.command("configureFailPoint", "disableSnapshotting", mode="alwaysOn")
            try:
                everywhere = pair.proxied.with_options(write_concern=WriteConcern(3))
                everywhere.update_many({}, [{"$set": {"s": {"$cond": [{"$eq": ["$_id", 2]}, "new", ""]}}}])
                assert pair.ids(NEW) == [2]
                assert there.find(NEW).to_list() == client.test[pair.name].find(NEW).to_list() != []
            finally:
                client.admin.command("configureFailPoint", "disableSnapshotting", mode="off")
    finally:
        direct.admin.command("setDefaultRWConcern", defaultReadConcern={"level": "local"})


@pytest.mark.parametrize("level", ["local", "majority"])
def test_a_secondary_that_lacks_a_change_answers_by_itself(pair, members, level):
    """The cache would rule out the document that still matches there."""
    pair.proxied.update_one({"_id": 1}, {"$set": {"s": "new"}})
    wait_for_all(pair)
    late = next(member for member in members if member is not primary_of(members))
    options = {"read_preference": Secondary([{"port": str(late.port)}]), "read_concern": ReadConcern(level)}
    there = pair.proxied.with_options(**options)

    def served_ids():
        before = pair.status()["served"]
        ids = [document["_id"] for document in there.find(NEW)]
        return pair.status()["served"] > before and ids

    eventually(lambda: served_ids() == [1])
    with late.client() as client:
        client.admin.command("configureFailPoint", "rsSyncApplyStop", mode="alwaysOn")
        try:
            pair.direct.database.sync.insert_one({})  # One more batch may get through.
            time.sleep(0.3)
            pair.proxied.update_many(
                {"k": {"$in": [1, 2]}}, [{"$set": {"s": {"$cond": [{"$eq": ["$k", 2]}, "new", ""]}}}]
            )
            assert pair.ids(NEW) == [2]
            assert [document["_id"] for document in there.find(NEW)] == [1]
            assert there.count_documents({"s": ""}) == 0
        finally:
            client.admin.command("configureFailPoint", "rsSyncApplyStop", mode="off")
    assert pair.status()["forwardedBy"]["secondary"] >= 2
    eventually(lambda: served_ids() == [2])


def test_an_upstream_with_direct_connection_to_a_secondary(members, direct):
    secondary = next(member for member in members if member is not primary_of(members))
    uri = f"{secondary.uri}/?directConnection=true"
    direct.test.get_collection("followed", write_concern=WriteConcern(3)).insert_many(old_documents())
    wanted = (Definition(Namespace("test", "followed"), ("s",)),)
    with ThreadedProxy(uri, caches=wanted) as proxy, proxy.client(directConnection=True) as client:
        eventually(lambda: client.test.followed.find(NEW).explain()["hotfield"]["served"])
        direct.test.followed.update_one({"k": 1}, {"$set": {"s": "new"}})
        eventually(lambda: client.test.followed.count_documents(NEW) == 1)
        assert client.test.followed.find(NEW).explain()["hotfield"]["served"]
    assert "no election is followed" in hotfield("doctor", "--upstream", uri).stdout


def test_one_port_under_another_name(members):
    options = ListenOptions(advertise=Address("db.example.test", 443), secondaries=False)
    with ThreadedProxy(members[0].uri, listening=options) as proxy, proxy.client(directConnection=True) as client:
        assert client.admin.command("hello")["hosts"] == ["db.example.test:443"]


def test_transactions_commit_and_abort(pair, proxied):
    with proxied.start_session() as session:
        with session.start_transaction(ReadConcern("snapshot")):
            pair.proxied.insert_one({"s": "new"}, session=session)
            session.abort_transaction()
        assert pair.ids(NEW) == []
        session.with_transaction(
            lambda s: pair.proxied.update_many({"k": {"$lt": 2}}, {"$set": {"s": "new"}}, session=s)
        )
    assert pair.ids(NEW) == [0, 1]


def test_a_causal_session_reads_its_writes_anywhere(pair, proxied):
    majority = pair.proxied.with_options(read_concern=ReadConcern("majority"))
    with proxied.start_session() as session:
        for n, preference in enumerate([ReadPreference.PRIMARY, ReadPreference.SECONDARY] * 2):
            fast(pair.proxied).update_one({"k": n}, {"$set": {"s": "new"}}, session=session)
            assert len(majority.with_options(read_preference=preference).find(NEW, session=session).to_list()) == n + 1


def test_a_clients_own_change_stream(pair):
    with pair.proxied.watch() as changes:
        pair.proxied.insert_one({"_id": "z", "s": "new"})
        assert changes.next()["documentKey"] == {"_id": "z"}


def test_gridfs_with_cached_file_names(proxied):
    files, content = gridfs.GridFSBucket(proxied.files), bytes(range(256)) * 8000
    proxied.files.command("cacheCreate", "fs.files", fields=["filename"])
    files.upload_from_stream("report 2026.pdf", content)
    assert [file.read() for file in files.find({"filename": {"$regex": r"\d+\.pdf$"}})] == [content]
    assert proxied.files.command("cacheCreate", "fs.files", fields=["filename"])["served"] == 1
    proxied.files.command("cacheDrop", "fs.files")


@pytest.mark.parametrize("side", ["client", "upstream"])
def test_a_retried_insert_is_found_once(members, direct, side):
    """The reply is lost on one side of the proxy or the other, and the driver sends the insert again."""
    with Cable(primary_of(members).port) as behind, ThreadedProxy(behind.uri) as proxy, Cable(proxy.port) as before:
        cable = before if side == "client" else behind
        with MongoClient(before.uri) as client:
            pair = Pair(direct, client).load(old_documents(), "s")
            cable.lose_reply_to = b"documents\0"
            pair.proxied.insert_one({"_id": "z", "s": "new"})
            assert cable.lose_reply_to is None
            assert pair.ids(NEW) == ["z"]
            pair.discard()


@pytest.mark.parametrize("how", ["step down", "kill"])
def test_an_election_costs_no_write_and_no_reload(pair, members, how):
    wait_for_all(pair)
    old = primary_of(members)
    if how == "kill":
        old.kill()
    else:
        with old.client() as client:
            client.admin.command("replSetStepDown", 10, secondaryCatchUpPeriodSecs=5)
    for n in range(5):
        persistently(lambda n=n: pair.proxied.update_one({"k": n}, {"$set": {"s": "new"}}))
        assert len(persistently(lambda: pair.proxied.find(NEW).to_list())) == n + 1
    assert primary_of(members) is not old
    if how == "kill":
        old.start()
    pair.await_serving(NEW)
    assert pair.ids(NEW) == [0, 1, 2, 3, 4]
    assert pair.status()["loads"] == 1
    eventually(lambda: len(pair.proxied.database.client.secondaries) == 2, 60)


def test_a_rolled_back_write_leaves_no_trace(pair, members):
    wait_for_all(pair)
    old = primary_of(members)
    others = [member for member in members if member is not old]

    def replicate(mode):
        for member in others:
            with member.client() as client:
                client.admin.command("configureFailPoint", "stopReplProducer", mode=mode)

    replicate("alwaysOn")
    time.sleep(0.5)
    fast(pair.proxied).update_one({"_id": 1}, {"$set": {"s": "new"}})
    assert pair.ids(NEW, served=None) == [1]
    time.sleep(0.3)  # Time enough for a cache that did not wait for a majority to take the write in.
    old.kill()
    replicate("off")
    primary_of(members)
    old.start()
    eventually(lambda: persistently(lambda: pair.report({"s": "old 1"}))["served"], 60)
    assert persistently(lambda: pair.ids({"s": "old 1"})) == [1]
    assert pair.ids(NEW) == []
