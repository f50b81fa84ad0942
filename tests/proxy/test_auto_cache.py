"""``--auto-cache``, and the advice that it shares with ``hotfield advise`` and ``hotfield explain``."""

import contextlib
import datetime
import json
import time

import pytest
from bson import Int64, ObjectId, Regex
from pymongo import MongoClient
from pymongo.errors import OperationFailure
from typer.testing import CliRunner

from harness.mongod import guarded_replica_set, login
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.cache.documents.partition import BucketLimits
from hotfield.proxy.advice import auto
from hotfield.proxy.cli.main import app
from hotfield.proxy.cli.shell_syntax import document
from hotfield.proxy.reads import advice
from hotfield.proxy.startup import StartupError

SEARCH = {"title": Regex("SECRET 7", "i"), "open": True}
FACETS = {
    "rows": [{"$sort": {"date": -1}}, {"$limit": 5}],
    "kinds": [{"$sortByCount": "$kind"}, {"$sort": {"_id": 1}}],
}
TIGHT = {"max_memory": 5_000_000, "bucket_limits": BucketLimits(bytes=100_000)}
ENOUGH = auto.SLOW_READS + 2


@pytest.fixture(autouse=True)
def every_read_is_slow(monkeypatch):
    monkeypatch.setattr(advice, "SLOW_SECONDS", 0)
    monkeypatch.setattr(auto, "CHECK_SECONDS", 0.03)


def tickets(count=2000, body=0):
    return (
        {"_id": n, "title": f"secret {n}", "open": n % 3 > 0, "date": n, "kind": n % 4, "body": f"{n} " + "x" * body}
        for n in range(count)
    )


@contextlib.contextmanager
def own(mongod, direct, pair=None, **settings):
    with ThreadedProxy(mongod.uri, **{"auto_cache": True, **settings}) as proxy, proxy.client() as client:
        made = pair or Pair(direct, client)
        made.proxied, made.uri = client.test[made.name], proxy.uri
        try:
            yield made
        finally:
            if not pair:
                made.discard()


def ask(pair, filter_, times=ENOUGH):
    for _ in range(times):
        pair.proxied.find(filter_).to_list()


def decisions(pair):
    made = pair.proxied.database.command("cacheStatus")["autoCache"]["decisions"]
    return [(one["action"], one["fields"], one["reason"]) for one in made if one["ns"] == pair.proxied.full_name]


def await_decision(pair, action, fields, because):
    eventually(lambda: any(one[:2] == (action, fields) and because in one[2] for one in decisions(pair)))


def settle():
    time.sleep(10 * auto.CHECK_SECONDS)


def test_a_slow_search_page_comes_to_be_served_with_its_sort_and_groups(mongod, direct, caplog):
    def page(collection):
        return collection.aggregate([{"$match": SEARCH}, {"$facet": FACETS}]).to_list()

    caplog.set_level("INFO")
    with own(mongod, direct) as pair:
        pair.direct.insert_many(tickets())
        ask(pair, {"body": Regex("once")}, times=1)
        page(pair.proxied)
        settle()
        assert (pair.status(), decisions(pair)) == (None, [])
        for _ in range(ENOUGH):
            page(pair.proxied)
        eventually(lambda: pair.status() and pair.status()["state"] == "ready")
        status, fields = pair.status(), ["date", "kind", "open", "title"]
        assert (status["fields"], status["autoFields"], status["auto"]) == (fields, fields, True)
        assert pair.agree(page)
        await_decision(pair, "create", fields, "slow reads took")
        assert f"--auto-cache: create {fields}" in caplog.text
        assert "SECRET" not in caplog.text
        assert direct.hotfield.definitions.count_documents({"ns": pair.direct.full_name}) == 0
        assert [shape["fix"]["fields"] for shape in pair.proxied.database.command("cacheAdvise")["shapes"]] == [
            ["body"]
        ]


def test_an_unused_field_goes_and_a_declared_one_never_does(mongod, direct):
    with own(mongod, direct, auto_idle_seconds=1) as pair:
        pair.load(tickets(), "kind")
        ask(pair, {"title": Regex("t 7$")})
        pair.await_serving({"title": Regex("t 7$")})
        assert [pair.status()[name] for name in ("fields", "autoFields", "auto")] == [
            ["kind", "title"],
            ["title"],
            False,
        ]
        for _ in range(15):
            assert pair.ids({"title": Regex("t 7$")}) == [7]
            time.sleep(0.1)
        await_decision(pair, "drop", ["title"], "no read has used it")
        assert (pair.status()["fields"], pair.status()["loads"], len(pair.ids({"kind": 1}))) == (["kind"], 1, 500)


def test_a_field_that_did_not_help_or_was_dropped_by_hand_does_not_come_straight_back(mongod, direct):
    with own(mongod, direct, auto_idle_seconds=1) as pair:
        pair.direct.insert_many(tickets())
        ask(pair, {"title": Regex("")})
        await_decision(pair, "drop", ["title"], "it has served no read")
        ask(pair, {"body": Regex("^7 ")})
        await_decision(pair, "create", ["body"], "")
        pair.proxied.database.command("cacheDrop", pair.name)
        for filter_ in ({"title": Regex("")}, {"body": Regex("^7 ")}):
            ask(pair, filter_, times=2 * ENOUGH)
        settle()
        assert (pair.status(), [one[0] for one in decisions(pair)]) == (None, ["create", "drop"] * 2)


def test_it_keeps_within_the_memory_and_gives_way_to_a_declared_cache(mongod, direct):
    with own(mongod, direct, **TIGHT) as pair:
        pair.direct.insert_many({**one, "huge": "y" * 3000, "text": "z" * 800} for one in tickets(body=700))
        ask(pair, {"huge": Regex("z")})
        await_decision(pair, "skip", ["huge"], "--max-memory leaves no room for about")
        ask(pair, {"body": Regex("^7 ")})
        pair.await_serving({"body": Regex("^7 ")})
        assert pair.cache("text")["state"] == "ready"
        await_decision(pair, "drop", ["body"], "")
        assert pair.status()["fields"] == ["text"]


def test_a_better_field_pushes_out_a_worse_one_only_after_a_while(mongod, direct, monkeypatch):
    monkeypatch.setattr(auto, "_RECONSIDER_SECONDS", 0)
    with own(mongod, direct, **TIGHT) as pair:
        pair.direct.insert_many({**one, "text": "z" * 700} for one in tickets(body=700))
        ask(pair, {"body": Regex("q")})
        pair.await_serving({"body": Regex("q")})
        ask(pair, {"text": Regex("q")}, times=10 * ENOUGH)
        await_decision(pair, "skip", ["text"], "no room")
        monkeypatch.setattr(auto, "HOLD_SECONDS", 0)
        await_decision(pair, "drop", ["body"], "would gain more")
        pair.await_serving({"text": Regex("q")})


def test_a_small_collection_or_a_view_gets_no_cache(mongod, direct):
    with own(mongod, direct, min_scan=2000) as pair:
        pair.direct.insert_many(tickets(50))
        ask(pair, SEARCH)
        await_decision(pair, "skip", ["open", "title"], "so small")
        view = Pair(direct, pair.proxied.database.client)
        direct.test.create_collection(view.name, viewOn=pair.name)
        ask(view, SEARCH)
        await_decision(view, "skip", ["open", "title"], "is a view")
        view.direct.drop()


def test_its_fields_come_back_with_the_saved_state(mongod, direct, tmp_path):
    pair = Pair(direct, direct)
    pair.direct.insert_many(tickets())
    with own(mongod, direct, pair, state_dir=tmp_path):
        ask(pair, SEARCH)
        pair.await_serving(SEARCH)
    with own(mongod, direct, pair, state_dir=tmp_path):
        pair.await_serving(SEARCH)
        assert (pair.status()["auto"], pair.status()["restored"]) == (True, True)
    with own(mongod, direct, pair, state_dir=tmp_path, auto_cache=False):
        assert (pair.status(), list(tmp_path.glob("*.*"))) == (None, [])
    pair.direct.drop()


@pytest.mark.parametrize("compressors", [[], ["zlib"]])
def test_it_acts_only_on_reads_that_mongod_allowed(tmp_path, compressors):
    with guarded_replica_set(tmp_path) as ((member,), root):
        root.admin.command("createUser", "stranger", pwd="hunter2", roles=[])
        root.test.c.insert_many(tickets())
        with (
            ThreadedProxy(login(member.port, "root"), auto_cache=True) as proxy,
            MongoClient(login(proxy.port, "stranger"), compressors=compressors) as stranger,
            MongoClient(login(proxy.port, "root"), compressors=compressors) as owner,
        ):
            for client, filter_ in [(stranger, SEARCH), (owner, {"body": Regex("(")})] * 2 * ENOUGH:
                with pytest.raises(OperationFailure):
                    client.test.c.find_one(filter_)
            settle()
            assert owner.admin.command("cacheAdvise")["shapes"] == owner.admin.command("cacheStatus")["caches"] == []
            for _ in range(ENOUGH):
                owner.test.c.find_one(SEARCH)
            eventually(lambda: owner.admin.command("cacheStatus")["autoCache"]["decisions"])
            assert stranger.admin.command("cacheStatus")["autoCache"]["decisions"] == []


WALK = {"startWith": "$_id", "connectFromField": "_id", "connectToField": "parents.id", "as": "below"}


def below(collection):
    lookup = {"from": collection.name, **WALK, "restrictSearchWithMatch": {"open": True}}
    return collection.aggregate(
        [{"$match": {"_id": 1}}, {"$graphLookup": lookup}, {"$project": {"latest": {"$max": "$below.date"}}}]
    ).to_list()


def graphs(pair):
    status = pair.proxied.database.command("cacheStatus")["graphs"]
    return [graph for graph in status if graph["definition"]["edges"] == [pair.name]]


def test_a_slow_graph_lookup_is_advised_its_graph(mongod, direct):
    with own(mongod, direct, auto_cache=False) as pair:
        pair.direct.insert_many(
            {**one, "parents": [{"id": one["_id"] // 3}, {"id": one["_id"] // 4}]} for one in tickets()
        )
        expected = below(pair.proxied)
        (shape,) = json.loads(run(pair, "advise", "--json"))["shapes"]
        assert [shape["fix"][name] for name in ("from", "to", "attributes")] == ["_id", "parents.id", ["date", "open"]]
        assert "Cached a graph from _id to parents.id, date, open" in run(pair, "advise", "--apply")
        assert (below(pair.proxied), graphs(pair)[0]["served"]) == (expected, 1)
        assert shape["bytes"] == pytest.approx(graphs(pair)[0]["bytes"], rel=0.35)
        assert "No slow read" in run(pair, "advise")
        pair.proxied.database.command("graphDrop", shape["fix"]["graphCreate"])


def test_a_slow_graph_lookup_gets_its_graph_until_it_goes_unused(mongod, direct):
    with own(mongod, direct, auto_idle_seconds=2) as pair:
        pair.direct.insert_many({**one, "parents": [{"id": one["_id"] // 3}]} for one in tickets(300))
        expected = below(pair.direct)
        eventually(lambda: below(pair.proxied) == expected and any(graph["served"] for graph in graphs(pair)))
        assert (graphs(pair)[0]["auto"], pair.status()["autoFields"]) == (True, ["date", "open"])
        eventually(lambda: not graphs(pair) and not pair.status())


def run(pair, *arguments):
    result = CliRunner().invoke(app, [*arguments, "--uri", pair.uri], catch_exceptions=False)
    return " ".join(result.output.split())


def test_advise_gives_a_table_and_applies_it(mongod, direct):
    with own(mongod, direct, auto_cache=False) as pair:
        assert "No slow read" in run(pair, "advise")
        pair.direct.insert_many(tickets())
        pair.proxied.find(SEARCH, sort={"date": -1}, limit=5).to_list()
        table = run(pair, "advise")
        assert all(word in table for word in ("Time", "Memory", "gain", "title", "date", "kB", "--apply"))
        assert "secret" not in table.lower()
        (shape,) = json.loads(run(pair, "advise", "--json"))["shapes"]
        assert "Cached date, open, title" in run(pair, "advise", "--apply")
        assert shape["bytes"] == pytest.approx(pair.status()["bytes"], rel=0.15)
        assert pair.same(SEARCH, served=True, sort={"date": -1}, limit=5)
        assert "No slow read" in run(pair, "advise")

        status = pair.proxied.database.command("cacheStatus")
        assert [status["reads"][name] for name in ("served", "forwarded", "servedShare")] == [1, 1, 0.5]
        assert status["reads"]["savedMillis"] == pair.status()["savedMillis"] > 0
        assert "50% of 2 reads were served" in run(pair, "status")


def test_a_read_that_is_left_to_an_index_has_a_fix(mongod, direct):
    filter_ = {"kind": 1, "title": Regex("t 77$")}
    with own(mongod, direct, auto_cache=False) as pair:
        pair.direct.create_index("kind")
        pair.load(tickets(), "title")
        assert pair.ids(filter_, served=False) == [77]
        (shape,) = pair.proxied.database.command("cacheAdvise")["shapes"]
        assert (shape["reason"], shape["fix"]["fields"]) == ("indexed", ["kind"])
        assert "mongod would use the index 'kind_1'" in run(
            pair, "explain", pair.proxied.full_name, "{kind: 1, title: /t 77$/}"
        )
        pair.proxied.database.command(shape["fix"])
        assert pair.ids(filter_) == [77]


def test_explain_says_what_would_happen_and_shows_no_value(mongod, direct):
    with own(mongod, direct, auto_cache=False) as pair:
        pair.direct.insert_many(tickets())
        name, filter_ = pair.proxied.full_name, "{title: /secret 7/i, open: true}"
        before = run(pair, "explain", name, filter_)
        assert all(words in before for words in ("forwarded", "has no cache", "scan", '"fields": ["open", "title"]'))
        pair.cache("title", "open", "date")
        served = run(pair, "explain", name, filter_, "--sort", "{date: -1}", "--limit", "5")
        assert all(words in served for words in ("served", "'page'", "75 candidates")), served
        assert "secret" not in before + served + run(
            pair, "explain", name, r"{title: /(secret)\1(?<secret>.)\k<secret>/}"
        )
        for arguments, message in (
            ([name, "{title: /secret(/}"], "mongod refuses this find"),
            ([name, "{title: secret}"], "FILTER is not a document"),
            (["nodot", "{}"], "Name a database and a collection"),
        ):
            with pytest.raises(StartupError, match=message) as failure:
                run(pair, "explain", *arguments)
            assert "secret" not in str(failure.value)
        pair.uri = mongod.uri
        with pytest.raises(StartupError, match="names a mongod"):
            run(pair, "explain", name, "{}")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            '{"a": {"$regex": "x/y", "$options": "i", "$ne": "b: c"}}',
            {"a": {"$regex": "x/y", "$options": "i", "$ne": "b: c"}},
        ),
        (
            r"""{ user.name: 'O\'Neil "é"', $or: [{a: /[/]\/x/im},], }""",
            {"user.name": 'O\'Neil "é"', "$or": [{"a": Regex(r"[/]\/x", "im")}]},
        ),
        (
            "{_id: ObjectId('0123456789abcdef01234567'), n: NumberLong(5)}",
            {"_id": ObjectId("0123456789abcdef01234567"), "n": Int64(5)},
        ),
        (
            '{d: {$gt: ISODate("2020-01-02"), $lt: {"$date": "2021-01-01T00:00:00Z"}}}',
            {"d": {"$gt": datetime.datetime(2020, 1, 2), "$lt": datetime.datetime(2021, 1, 1)}},
        ),
    ],
)
def test_a_filter_may_be_json_or_as_in_mongosh(text, expected):
    assert document(text, "FILTER") == expected
