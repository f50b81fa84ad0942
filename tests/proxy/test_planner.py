"""What mongod would answer sooner is forwarded before any search, and the rest is still served."""

from threading import current_thread

import pytest
from bson import Regex

from harness.oracle import Pair
from harness.proxy import ThreadedProxy, counted_searches
from hotfield.cache.queries import estimate, matching
from hotfield.proxy.reads import timings
from hotfield.proxy.reads.chooser import MIN_SCAN


@pytest.fixture(scope="module")
def clients(mongod, direct):
    with ThreadedProxy(mongod.uri, min_scan=MIN_SCAN) as proxy, proxy.client() as proxied:
        yield direct, proxied


@pytest.fixture(scope="module")
def logs(clients):
    pair = Pair(*clients)
    for field in ("state", "user", "shard"):
        pair.direct.create_index(field)
    documents = (
        {"s": f"{'early' if n < 200 else 'late' if n > 19_800 else 'GET'} /page/{n}", "code": 200 + n % 4}
        | {"state": "old" if n % 10 else "new", "user": n % 2000, "shard": n % 2, "other": n}
        for n in range(20_000)
    )
    pair.load(documents, "s", "code", "state", "user").await_exact({"code": 200})
    yield pair
    pair.discard()


@pytest.fixture
def searches(monkeypatch):
    monkeypatch.setattr(estimate, "SAMPLING_SECONDS", 10)
    return counted_searches(monkeypatch)


RARE = Regex("/777$")


@pytest.mark.parametrize(
    ("filter_", "options", "reason"),
    [
        ({"s": Regex("get", "i")}, {"limit": 1}, "mongodIsFaster"),
        ({"s": Regex(r"/\d*77$")}, {"limit": 10}, "mongodIsFaster"),
        ({"s": Regex("early")}, {"limit": 10}, "mongodIsFaster"),
        ({"s": Regex("^(?!drafts)")}, {"limit": 10}, "mongodIsFaster"),
        ({"s": Regex("(?=.*page)(?=.*1)"), "code": {"$gte": 202}}, {"limit": 5}, "mongodIsFaster"),
        ({"code": 201}, {"limit": 20, "sort": {"user": 1}}, "mongodIsFaster"),
        ({"s": Regex("page")}, {}, "tooManyCandidates"),
        ({"s": {"$not": Regex("^drafts")}}, {"projection": {"s": 1}}, "tooManyCandidates"),
        ({"code": {"$ne": 200}, "other": 5}, {"limit": 1}, "mongodIsFaster"),
        ({"user": 777, "s": RARE}, {}, "indexed"),
        ({"state": "old", "user": 777, "s": RARE}, {}, "indexed"),
        ({"state": "old", "shard": 1, "s": RARE}, {}, "indexed"),
    ],
    ids=repr,
)
def test_forwarded_with_no_search(logs, searches, filter_, options, reason):
    report = logs.report(filter_, **options)
    assert (report["served"], report["reason"], searches) == (False, reason, [])
    assert report["detail"]


@pytest.mark.parametrize(
    ("filter_", "options"),
    [
        ({"s": Regex("/17777$")}, {"limit": 1}),
        ({"s": Regex("late")}, {"limit": 10}),
        ({"s": Regex("early")}, {}),
        ({"s": Regex("late"), "other": {"$gt": 19_950}}, {"limit": 10}),
        ({"s": Regex("page")}, {"limit": 10, "sort": [("s", -1)], "projection": {"s": 1}}),
        ({"state": "old", "s": RARE}, {}),
    ],
    ids=repr,
)
def test_served(logs, searches, filter_, options):
    assert logs.same(filter_, served=True, **options)


@pytest.mark.parametrize("pattern", [".{501}", "(?:.?){900}Q", r"[a-z ]{400}\d"])
def test_a_pattern_that_could_be_slow_is_not_tried_on_the_event_loop(logs, searches, pattern):
    logs.report({"s": Regex(pattern)}, limit=1)
    assert [finder.most_bytes for finder in estimate.finders(pattern.encode(), b"")] == [0]
    assert searches


def test_a_count_of_most_rows_is_served(logs):
    assert logs.agree(lambda c: c.count_documents({"s": Regex("page")})) == 20_000


def test_a_small_collection_is_forwarded_unless_its_text_is_long(clients):
    for length, reason in ((10, "mongodIsFaster"), (20_000, "cached")):
        pair = Pair(*clients).load(({"s": f"{n} " + "x" * length} for n in range(100)), "s")
        assert pair.report({"s": Regex("77 ")})["reason"] == reason
        pair.discard()


def test_the_sample_follows_writes(clients, searches):
    pair = Pair(*clients).load([{"s": "old"}] * 3000, "s")
    assert pair.report({"s": Regex("new")}, limit=1)["served"]
    pair.proxied.update_many({}, {"$set": {"s": "new"}})
    pair.await_exact({"s": "new"})
    assert pair.report({"s": Regex("new")}, limit=1)["reason"] == "mongodIsFaster"
    pair.discard()


def test_an_index_that_proves_slow_is_passed_over(logs, direct):
    filter_ = {"shard": 1, "s": Regex("/17777$")}
    assert logs.report(filter_)["reason"] == "indexed"
    slowly = {"failCommands": ["find"], "blockConnection": True, "blockTimeMS": 50, "namespace": logs.direct.full_name}
    direct.admin.command("configureFailPoint", "failCommand", mode={"times": 2}, data=slowly)
    for _ in range(2):
        assert len(logs.proxied.find(filter_).to_list()) == 1
    assert logs.same(filter_, served=True)


def test_explain_shows_the_plan_and_the_costs_that_chose_it(logs):
    report = logs.report({"s": Regex("late")}, sort={"code": 1, "_id": 1}, limit=5)
    assert report["plan"] == min(report["costs"], key=report["costs"].get) == "page"
    assert report["costs"].keys() == {"forward", "fetch", "page"}
    lookup = logs.report({"user": 7}, projection={"user": 1})
    assert (lookup["served"], lookup["plan"], lookup["candidates"]) == (True, "lookup", 10)


def test_a_shape_that_is_always_served_briefly_is_not_planned_first(clients, monkeypatch):
    pair = Pair(*clients).load(({"s": f"GET /page/{n}/"} for n in range(30_000)), "s")
    sampled, real = [], estimate.finders
    monkeypatch.setattr(estimate, "finders", lambda *arguments: sampled.append(1) or real(*arguments))
    monkeypatch.setattr(estimate, "SAMPLING_SECONDS", 10)
    for n in range(20):
        assert pair.ids({"s": Regex(f"/{1234 + n}/")}) == [1234 + n]
    assert len(sampled) == 8
    assert len(pair.ids({"s": Regex("page")}, served=False)) == 30_000
    assert pair.ids({"s": Regex("/4321/")}) == [4321]
    assert len(sampled) == 10
    pair.discard()


@pytest.mark.parametrize(("pattern", "is_brief"), [("/777$", True), ("^GET.*/7{3}$", False)])
def test_only_a_plain_pattern_is_searched_on_the_event_loop(logs, monkeypatch, pattern, is_brief):
    threads, real = [], matching.compile_pattern
    monkeypatch.setattr(matching, "compile_pattern", lambda *given: threads.append(current_thread()) or real(*given))
    assert logs.ids({"s": Regex(pattern)}) == [777]
    assert [thread.name.startswith("search") for thread in threads] == [not is_brief]


@pytest.fixture
def profiled(clients):
    pair = Pair(*clients).load(({"s": f"GET /page/{n}/", "n": n} for n in range(100_000)), "s")
    database = pair.direct.database

    def limits():
        finds = database["system.profile"].find({"command.find": pair.direct.name, "command.filter.s": {"$exists": 1}})
        return [one["command"].get("maxTimeMS") for one in finds.sort("ts")]

    database.command("profile", 2)
    yield pair, limits
    database.command("profile", 0)
    database["system.profile"].drop()
    pair.discard()


def test_first_matches_that_are_always_early_go_to_mongod_unplanned_with_a_time_limit(profiled, monkeypatch):
    monkeypatch.setattr(timings, "_QUICK_SCANS", 1000)
    monkeypatch.setattr(estimate, "SAMPLING_SECONDS", 10)
    pair, limits = profiled
    for _ in range(12):
        assert pair.proxied.find_one({"s": Regex("page")}, {"_id": 0}) == {"s": "GET /page/0/", "n": 0}
    assert limits()[:8] == [None] * 8 and limits()[-1] == 5
    served = pair.status()["served"]
    assert pair.proxied.find_one({"s": Regex(r"[A-Z].*e.*/99998/")}, {"_id": 0})["n"] == 99_998
    assert pair.proxied.find_one({"s": Regex("/99999/")}, {"_id": 0})["n"] == 99_999
    assert pair.status()["served"] > served


@pytest.mark.parametrize("options", [{"limit": 2}, {"limit": 1, "max_time_ms": 60_000}], ids=repr)
def test_a_find_with_a_cursor_or_its_own_time_limit_is_given_none(profiled, monkeypatch, options):
    monkeypatch.setattr(timings, "_QUICK_SCANS", 1000)
    pair, limits = profiled
    for _ in range(12):
        assert len(pair.proxied.find({"s": Regex("page")}, **options).to_list()) == options["limit"]
    assert set(limits()) == {options.get("max_time_ms")}
