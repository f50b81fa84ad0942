"""Adding or dropping one cache leaves a collection's others serving, and loads use several cursors."""

import contextlib
import re
import threading

import pytest
from bson import Regex
from pymongo.errors import OperationFailure

from harness.differential import Run
from harness.graphs import WireGraph
from harness.keys import WireKeys
from harness.mongod import failing_for_proxy
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.cache.documents.store import DocumentStore
from hotfield.proxy.mirror import room, source, stripes
from hotfield.proxy.mirror.source import Source
from hotfield.proxy.upstream.cursor import RawCursor

SEVENS = {"s": Regex("t 7+$")}


def documents(count, big=0):
    return ({"s": f"text {n}", "k": n, "t": f"more {n}", "big": "x" * big} for n in range(count))


@contextlib.contextmanager
def own(server, direct, **settings):
    with ThreadedProxy(server.uri, **settings) as proxy, proxy.client() as client:
        kv = WireKeys(Pair(direct, client))
        try:
            yield kv.pair, kv
        finally:
            kv.discard()


@contextlib.contextmanager
def store_patched(go_on, **methods):
    """At the end, ``go_on`` frees a writer that one of the methods holds."""
    with pytest.MonkeyPatch.context() as patch:
        for name, method in methods.items():
            patch.setattr(DocumentStore, name, method)
        try:
            yield
        finally:
            go_on.set()


@contextlib.contextmanager
def paused_filling():
    """The scan has ended, and its values are not yet shown."""
    reached, go_on, real = threading.Event(), threading.Event(), DocumentStore.finishing

    def finishing(store):
        reached.set()
        while not go_on.is_set():
            yield True
        yield from real(store)

    with store_patched(go_on, finishing=finishing):
        yield reached


def test_a_field_is_added_and_dropped_while_the_others_serve(kv):
    pair = kv.pair.load(documents(500), "s")
    kv.create(values=["s"])
    with paused_filling() as reached:
        assert pair.cache("t", wait=False)["state"] == "loading"
        assert reached.wait(20)
        pair.proxied.update_one({"_id": 1}, {"$set": {"s": "text 777", "t": "changed"}})
        assert (pair.ids(SEVENS), kv.get(1)) == ([1, 7, 77], [{"s": "text 777"}])
        assert pair.ids({"t": "changed"}, served=False) == [1]
    with_both = pair.cache("t")
    assert (pair.ids({"t": Regex("^(changed|more 9)$")}), with_both["loads"]) == ([1, 9], 2)

    assert kv.command("cacheDrop", fields=["t"])["fields"] == ["s"]
    status = pair.status()
    assert (status["state"], status["loads"], status["bytes"] < with_both["bytes"]) == ("ready", 2, True)
    assert (pair.ids(SEVENS), pair.ids({"t": "changed"}, served=False), kv.status()["loads"]) == ([1, 7, 77], [1], 1)
    assert pair.direct.database.client.hotfield.definitions.find_one({"_id": f"documents:test.{pair.name}"})[
        "fields"
    ] == ["s"]
    assert "has no field 't'. It has ['s']" in kv.refusal("cacheDrop", fields=["s", "t"])
    assert "fields is empty" in kv.refusal("cacheDrop", fields=[])
    assert kv.command("cacheDrop", fields=["s"])["fields"] == []
    assert (pair.status(), kv.get(1)) == (None, [{"s": "text 777"}])
    assert "NamespaceNotFound" in kv.refusal("cacheDrop", fields=["s"])


def test_no_read_is_forwarded_while_other_caches_come_and_go(kv, new_graph):
    pair, stop, answers = kv.pair.load(documents(2000), "s"), threading.Event(), set()

    def read():
        while not stop.is_set():
            answers.add(len(pair.proxied.find(SEVENS).to_list()))

    (reader := threading.Thread(target=read)).start()
    try:
        graph = new_graph([{"a": 1, "b": 2}]).create(vertices=pair.name, attributes=["t"])
        kv.create()
        pair.cache("k", ngrams=False)
        kv.command("kvDrop")
        graph.command("graphDrop")
        kv.command("cacheDrop", fields=["k"])
        pair.cache("s", ngrams=True, devices=["cpu:1"])
    finally:
        stop.set()
        reader.join()
    assert (answers, pair.status()["forwarded"]) == ({3}, 0)
    page = {"skip": 5, "limit": 3}  # It needs the record ids, which whole documents had kept from being read.
    eventually(lambda: pair.report({"s": Regex("t 1")}, **page)["plan"] == "page")
    assert pair.same({"s": Regex("t 1")}, served=True, ordered=True, **page)


def test_a_dropped_cache_costs_mongod_no_read(kv):
    pair = kv.pair.load(documents(300), "s", "t")
    kv.create(values=["k"])
    with failing_for_proxy(pair.direct.database.client, ["find"], errorCode=8, namespace=pair.direct.full_name):
        kv.command("kvDrop")
        kv.command("cacheDrop", fields=["t"])
        assert (pair.ids(SEVENS), pair.status()["state"]) == ([7, 77], "ready")
        assert "It will keep trying" in kv.refusal("cacheCreate", fields=["k"])
        assert (pair.ids(SEVENS), pair.status()["state"]) == ([7, 77], "suspended")
    assert pair.cache("k")["state"] == "ready"


def test_one_that_does_not_fit_fails_alone_and_says_what_it_needs(mongod, direct):
    with own(mongod, direct, max_memory=3_000_000) as (pair, kv):
        pair.load(documents(2000, big=2000), "s")
        graph = WireGraph(pair.proxied.database.client, [{"a": 1, "b": 2}], vertices=pair.name, attributes=["big"])
        for refusal, real in (
            (kv.refusal("cacheCreate", fields=["big"]), 7e6),
            (kv.refusal("kvCreate", key="k"), 4.2e6),
            (graph.refusal("graphCreate", **graph.options), 7e6),
        ):
            assert int(re.search(r"needs about ([\d,]+) bytes", refusal)[1].replace(",", "")) == pytest.approx(
                real, rel=0.1
            )
        kv.create(wait=False)
        pair.cache("big", "t", wait=False)
        eventually(lambda: kv.status()["state"] == pair.status()["state"] == "suspended")
        pair.await_serving({"t": Regex("e 7$")})
        assert (pair.ids(SEVENS), pair.status()["forwardedBy"]) == ([7, 77, 777], {})

        with ThreadedProxy(mongod.uri, max_memory=3_000_000) as restarted, restarted.client() as client:
            again = Pair(direct, client)
            again.name, again.proxied = pair.name, client.test[pair.name]
            again.await_serving(SEVENS)
            assert "--max-memory" in eventually(lambda: WireKeys(again).status().get("problem"))
        graph.discard()


def test_one_that_outgrows_the_memory_is_suspended_alone_and_comes_back(mongod, direct, monkeypatch):
    monkeypatch.setattr(room, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(room, "_RETRY_SECONDS", 1)
    with own(mongod, direct, max_memory=3_000_000) as (pair, kv):
        pair.load(documents(100), "s")
        kv.create(values=["big"])
        pair.proxied.insert_many({"_id": n, "k": n, "big": "x" * 100_000} for n in range(100, 140))
        eventually(lambda: kv.status()["state"] == "suspended")
        assert (pair.ids(SEVENS), pair.status()["loads"], pair.status()["forwarded"]) == ([7, 77], 1, 0)
        pair.proxied.delete_many({"_id": {"$gt": 100}})
        eventually(lambda: kv.status()["state"] == "ready")
        assert [value and len(value["big"]) for value in kv.get(5, 100, 101)] == [0, 100_000, None]


def test_memory_follows_the_live_data(mongod, direct):
    with own(mongod, direct) as (pair, kv):
        pair.load(documents(20_000), "s")
        kv.create(values=["s"])
        graph = WireGraph(pair.proxied.database.client, [{"a": 0, "b": 70}]).create(
            vertices=pair.name, attributes=["s"]
        )
        before = pair.status()["bytes"] + kv.status()["bytes"]
        pair.proxied.delete_many({"k": {"$not": {"$mod": [10, 0]}}})
        eventually(lambda: pair.status()["bytes"] + kv.status()["bytes"] < 0.2 * before)
        assert (pair.ids({"s": Regex("t 70+$")}), kv.get(7, 70)) == ([70, 700, 7000], [None, {"s": "text 70"}])
        assert graph.run("graphVertices", ids=[70]) == [{"vertex": 70, "s": "text 70"}]
        graph.discard()


def test_on_a_standalone_a_new_field_has_a_write_that_was_under_way(standalone):
    with standalone.client() as direct, own(standalone, direct) as (pair, _):
        pair.load(documents(50), "s")
        pair.direct.delete_one({"_id": 7})  # The proxy cannot see this, so the scan leaves a row unfilled.
        data = {"failCommands": ["update"], "blockConnection": True, "blockTimeMS": 700}
        direct.admin.command("configureFailPoint", "failCommand", mode={"times": 1}, data=data)
        writer = threading.Thread(target=pair.proxied.update_one, args=[{"_id": 1}, {"$set": {"t": "late"}}])
        writer.start()
        eventually(lambda: direct.admin.command("currentOp", **{"command.update": pair.name})["inprog"])
        assert pair.cache("t")["documents"] == 49
        writer.join()
        assert pair.ids({"t": "late"}) == [1]


def test_on_a_standalone_a_new_cache_takes_in_writes_that_were_sent_straight_to_mongod(standalone):
    with standalone.client() as direct, own(standalone, direct) as (pair, kv):
        pair.load(documents(50), "s")
        for id_, text in ((1, "a far longer text than before"), (2, "TEXT 2"), (3, 7), (4, "short")):
            pair.direct.update_one({"_id": id_}, {"$set": {"s": text}})
        pair.direct.insert_one({"k": 99, "s": "text 777"})
        expected = pair.direct.find({"k": {"$in": [1, 2, 3, 4, 5, 99]}}, {"_id": 0, "s": 1}).to_list()
        assert kv.create(values=["s"]).get(1, 2, 3, 4, 5, 99) == expected
        assert len(pair.same(SEVENS, served=True)) == 2


@contextlib.contextmanager
def paused_before_publishing(step):
    """The writer has taken this step, and has not published it."""
    stepped, reached, go_on = (threading.Event() for _ in range(3))
    real_step, real_publish = getattr(DocumentStore, step), DocumentStore.publish

    def publish(*arguments):
        if stepped.is_set():
            reached.set()
            go_on.wait(20)
        real_publish(*arguments)

    with store_patched(go_on, publish=publish, **{step: lambda *arguments: (real_step(*arguments), stepped.set())}):
        yield reached


def test_a_part_shows_only_once_it_is_published(kv):
    pair = kv.pair.load(documents(50), "s")
    with paused_before_publishing("end_filling") as reached:
        kv.create(values=["t"], wait=False)
        assert reached.wait(20)
        pair.cache("k", wait=False)
        assert kv.status()["state"] == "loading"
    assert kv.get(5) == [{"t": "more 5"}]


def test_a_write_to_a_field_that_is_being_dropped_is_seen(kv):
    pair = kv.pair.load(documents(50), "s", "t")
    with paused_before_publishing("keep_only") as reached:
        kv.command("cacheDrop", fields=["t"])
        assert reached.wait(20)
        pair.proxied.update_one({"_id": 7}, {"$set": {"t": "new"}})
        assert pair.ids({**SEVENS, "t": "new"}) == [7]


@pytest.mark.slow
def test_generated_reads_get_mongods_answers_while_fields_come_and_go(direct, proxied, faults):
    run = Run(direct, proxied, faults, largest=1000, reshapes=True)
    for number in range(4):
        list(run.round(21, number, steps=150))
    assert not run.differences, "\n\n".join([run.summary(), *run.differences[:5]])
    assert run.served > run.reads / 5, run.summary()


@pytest.fixture
def small_stripes(monkeypatch):
    monkeypatch.setattr(source, "STRIPED_DOCUMENTS", 0)
    monkeypatch.setattr(stripes, "STRIPE_BYTES", 20_000)


@pytest.mark.usefixtures("small_stripes")
@pytest.mark.parametrize("cursors", [1, 3])
def test_a_load_through_several_cursors_is_in_the_order_of_a_scan(mongod, direct, cursors, monkeypatch):
    real_bounds, loaded, real_put = Source._bounds, [], DocumentStore.put

    async def some_deleted(*arguments):
        bounds = await real_bounds(*arguments)
        doomed = [one["_id"] for one in pair.direct.find(show_record_id=True) if one["$recordId"] in bounds[1::3]]
        pair.direct.delete_many({"_id": {"$in": doomed}})
        return bounds

    with own(mongod, direct, load_cursors=cursors) as (pair, _):
        pair.direct.insert_many({"_id": [n, str(n), n + 0.5][n % 3], "s": f"text {n}"} for n in range(8000, 0, -1))
        pair.direct.delete_many({"s": Regex("t [23]")})
        monkeypatch.setattr(Source, "_bounds", some_deleted)
        monkeypatch.setattr(DocumentStore, "put", lambda store, batch: loaded.append(batch) or real_put(store, batch))
        direct.test.command("profile", 2)
        pair.cache("s", consistency="strict")
        direct.test.command("profile", 0)
        scans = direct.test.system.profile.count_documents({"command.find": pair.name, "planSummary": "COLLSCAN"})
        assert scans == 1 if cursors == 1 else scans > 5
        expected = [one["s"].encode() for one in pair.direct.find()]
        assert [
            text for text in dict.fromkeys(re.findall(rb"text \d+", b"".join(loaded))) if text in set(expected)
        ] == expected
        assert pair.agree(lambda collection: collection.count_documents({"s": Regex("text")})) == len(expected)


@pytest.mark.usefixtures("small_stripes")
def test_load_cursors_bounds_the_commands_at_mongod(mongod, direct, monkeypatch):
    running, most, real = set(), [0], RawCursor._batch

    async def counted(cursor, command):
        if "$_requestResumeToken" in command or command.get("collection", "").startswith("c"):
            running.add(cursor)
        most[0] = max(most[0], len(running))
        try:
            return await real(cursor, command)
        finally:
            running.discard(cursor)

    monkeypatch.setattr(RawCursor, "_batch", counted)
    with own(mongod, direct, load_cursors=2) as (pair, _):
        other = Pair(direct, pair.proxied.database.client)
        for one in (pair, other):
            one.direct.insert_many(documents(6000))
        pair.cache("s", wait=False)
        assert [one.cache("s")["documents"] for one in (other, pair)] == [6000, 6000]
        other.discard()
    assert most == [2]


@pytest.mark.usefixtures("small_stripes")
def test_a_server_that_refuses_stripes_is_read_through_one_cursor(pair, monkeypatch):
    async def refusing(cursor, command, real=RawCursor.run):
        if "$_requestResumeToken" in command:
            raise OperationFailure("not allowed in this tier", 8000)
        return await real(cursor, command)

    monkeypatch.setattr(RawCursor, "run", refusing)
    assert pair.load(documents(3000), "s").ids(SEVENS) == [7, 77, 777]
