"""In an election, a client sees no error that it would not see direct."""

import contextlib
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo import MongoClient, ReadPreference, WriteConcern
from pymongo.errors import AutoReconnect, CursorNotFound, NotPrimaryError, OperationFailure

from harness.mongod import PASSWORD, guarded_replica_set, login, step_down
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.proxy.commands import former_links
from hotfield.proxy.reads import fetched
from hotfield.proxy.relay.listener import ListenOptions

X = {"s": "x"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with guarded_replica_set(tmp_path_factory.mktemp("elections"), size=3) as (members, root):
        root.admin.command("createUser", "other", pwd=PASSWORD, roles=["root"])
        yield members, root


@pytest.fixture(scope="module")
def cluster(guarded):
    members, root = guarded
    with ThreadedProxy(login(members[0].port, "root")) as proxy:
        yield root, proxy


def elect(root):
    """A member that has just stepped down cannot stand for a while."""

    def attempt():
        with contextlib.suppress(OperationFailure):
            step_down(root)
            return True

    eventually(attempt, 60)


@pytest.mark.parametrize("options", ["", "serverMonitoringMode=poll", "directConnection=true"])
def test_no_write_is_cut_off(cluster, options):
    root, proxy = cluster
    stopping, written = [], []
    with MongoClient(f"{login(proxy.port, 'root')}/?{options}") as client, ThreadPoolExecutor() as pool:
        pair = Pair(root, client).load([X] * 20, "s")

        def write():
            while not stopping:
                try:
                    written.append(pair.proxied.update_many({}, {"$inc": {"n": 1}}))
                except (NotPrimaryError, OperationFailure):  # mongod's own.
                    pass
                except AutoReconnect as error:  # A client of one address may be taking a connection as its pool ends.
                    if "directConnection" not in options or "pool paused" not in str(error):
                        raise
                time.sleep(0.002)

        writers = [pool.submit(write) for _ in range(3)]
        try:
            for _ in range(2):
                elect(root)
                before = len(written)
                eventually(lambda before=before: len(written) > before + 20 or any(one.done() for one in writers), 30)
        finally:
            stopping.append(True)
        assert [writer.exception() for writer in writers] == [None] * 3
        assert client.admin.command("hello")["isWritablePrimary"]
        assert client.address == ("127.0.0.1", proxy.port)
        assert pair.status()["loads"] == 1
        pair.discard()


def test_a_cursor_outlives_a_step_down_for_its_own_user_only(cluster, monkeypatch):
    root, proxy = cluster
    monkeypatch.setattr(former_links, "_WAIT_SECONDS", 0.5)
    with MongoClient(login(proxy.port, "root")) as client, MongoClient(login(proxy.port, "other")) as other:
        numbers = client.test.get_collection("numbers", write_concern=WriteConcern(3))
        numbers.insert_many({"_id": n} for n in range(30))
        eventually(lambda: len(client.secondaries) == 2)
        preferences = [ReadPreference.PRIMARY, *[ReadPreference.SECONDARY] * 6]
        cursors = [numbers.with_options(read_preference=one).find(batch_size=2).sort("_id") for one in preferences]
        assert [next(cursor) for cursor in cursors] == [{"_id": 0}] * len(cursors)
        abandoned, changes = numbers.find(batch_size=2, no_cursor_timeout=True), numbers.watch(max_await_time_ms=60_000)
        next(abandoned)
        old = MongoClient(login(root.primary[1], "root"), directConnection=True)
        elect(root)
        eventually(lambda: client.admin.command("hello").get("electionId") == root.admin.command("hello")["electionId"])
        with pytest.raises(CursorNotFound):
            other.test.command("getMore", cursors[0].cursor_id, collection="numbers")
        for cursor in cursors:
            assert [document["_id"] for document in cursor] == list(range(1, 30))
        numbers.insert_one({"_id": 30})
        assert changes.next()["documentKey"] == {"_id": 30}
        abandoned.close()
        with old, changes:
            assert old.admin.command("serverStatus")["metrics"]["cursor"]["open"]["noTimeout"] == 0


def test_a_result_that_is_fetched_in_parts_outlives_a_step_down(cluster, monkeypatch):
    root, proxy = cluster
    monkeypatch.setattr(fetched, "MAX_IDS", 100)
    with MongoClient(login(proxy.port, "root")) as client:
        pair = Pair(root, client).load([{"_id": n, **X} for n in range(150)], "s")
        pair.await_serving(X)
        served, cursor = pair.status()["served"], pair.proxied.find(X, batch_size=2)
        assert next(cursor)["_id"] == 0
        assert pair.status()["served"] == served + 1
        elect(root)
        eventually(lambda: client.admin.command("hello").get("electionId") == root.admin.command("hello")["electionId"])
        assert [document["_id"] for document in cursor] == list(range(1, 150))
        pair.discard()


def test_with_fixed_ports_no_connection_is_replaced(guarded):
    members, root = guarded
    with (
        ThreadedProxy(login(members[0].port, "root"), listening=ListenOptions(fixed_ports=True)) as proxy,
        MongoClient(login(proxy.port, "root"), maxPoolSize=1) as client,
    ):
        pair = Pair(root, client).load([X] * 10, "s")
        cursor, old = pair.proxied.find(X, batch_size=2), client.primary
        next(cursor)
        links = {connection.link for connection in list(proxy.parts.listener.clients.open)}
        elect(root)
        eventually(lambda: client.primary not in (None, old))
        assert len(cursor.to_list()) == 9
        assert links <= {connection.link for connection in list(proxy.parts.listener.clients.open)}
        pair.proxied.update_many({}, {"$set": {"s": "y"}})
        pair.await_serving(X)
        assert len(pair.ids({"s": "y"})) == 10
        pair.discard()


def test_a_request_to_a_primary_that_has_gone_silent_ends(guarded, cluster):
    (members, root), (_, proxy) = guarded, cluster
    root.test.get_collection("silent", write_concern=WriteConcern(3)).insert_one({"_id": 1})
    primary = next(member for member in members if member.is_primary())
    with MongoClient(login(proxy.port, "root")) as client, ThreadPoolExecutor() as pool:
        client.test.silent.find_one()
        primary.process.send_signal(signal.SIGSTOP)
        try:
            assert pool.submit(client.test.silent.find_one).result(60) == {"_id": 1}
        finally:
            primary.process.send_signal(signal.SIGCONT)

    def has_settled():
        """The member that was silent may be elected again."""
        primaries = [("127.0.0.1", member.port) for member in members if member.is_primary()]
        return primaries == [root.primary] and len(root.secondaries) == 2

    eventually(has_settled, 60)


def test_secondaries_can_be_read_while_there_is_no_primary(cluster):
    root, proxy = cluster
    root.test.get_collection("kept", write_concern=WriteConcern(3)).insert_one({"_id": 1})
    with contextlib.ExitStack() as stack:
        members = [
            stack.enter_context(MongoClient(login(port, "root"), directConnection=True)) for _, port in root.nodes
        ]
        for member in sorted(members, key=lambda one: one.is_primary):
            stepping_down = {"replSetStepDown": 60, "force": True}
            member.admin.command(stepping_down if member.is_primary else {"replSetFreeze": 60})
            stack.callback(member.admin.command, "replSetFreeze", 0)
        eventually(lambda: not proxy.parts.catalog.deployment.primary_for_clients())
        with MongoClient(
            login(proxy.port, "root"), readPreference="secondary", serverSelectionTimeoutMS=5000
        ) as client:
            assert client.test.kept.find_one() == {"_id": 1}
