"""The queries that search pages and ORMs send, over a help desk's tickets, and some that an index already answers."""

import contextlib
import functools
import random
import statistics
import uuid
from collections.abc import Callable
from dataclasses import dataclass

import bson
import tickets
from measure import Result, timed

from harness.oracle import RAW

SLOW_MILLISECONDS = 50
SLOW_TARGET, QUICK_TARGET, MEAN_TARGET = 10, 0.7, 30
PAGE = 20
NEWEST = {"createdAt": -1}
LAST_UPDATED = {"updatedAt": -1, "_id": -1}
_INDEXED_RUNS = 40  # For each run of another shape, since these take under a millisecond.
_FEWEST_RUNS, _ENOUGH_MILLISECONDS = 3, 1500  # A shape stops early once mongod has spent this long on it.


def _in_order(documents):
    return [bytes(document.raw) for document in documents]


def _in_any_order(documents):
    return sorted(_in_order(documents))


def _titles(documents):
    """For a sort by title alone, where mongod may pick any of the documents that tie."""
    return [document["title"] for document in documents]


def _by_count(groups):
    """``$sortByCount`` leaves the order of equal counts open."""
    return [group["count"] for group in groups], sorted(map(bson.encode, groups))


def _facets(documents):
    (facets,) = documents
    return [(name, (_in_order if name in ("rows", "total") else _by_count)(facets[name])) for name in facets]


@dataclass
class Query:
    send: Callable  # Takes a collection, and returns the whole answer.
    command: str
    arguments: dict  # Of the command that PyMongo sends, for explain.
    comparable: Callable = lambda answer: answer  # The part of an answer that mongod guarantees.

    def plan(self, collection):
        explained = {self.command: collection.name, **self.arguments}
        return collection.database.command("explain", explained, verbosity="queryPlanner")["hotfield"].get("plan", "")


def find(filter_, comparable=None, **options):
    comparable = comparable or (_in_order if "sort" in options or "limit" in options else _in_any_order)
    return Query(lambda c: c.find(filter_, **options).to_list(), "find", {"filter": filter_, **options}, comparable)


def page(filter_, sort, number=0, **options):
    return find(filter_, sort=sort, limit=PAGE, **({"skip": number * PAGE} if number else {}), **options)


def aggregate(*pipeline, comparable=_in_order):
    pipeline = list(pipeline)
    return Query(
        lambda c: c.aggregate(pipeline).to_list(), "aggregate", {"pipeline": pipeline, "cursor": {}}, comparable
    )


def count(filter_, **options):
    pipeline = [{"$match": filter_}, {"$group": {"_id": 1, "n": {"$sum": 1}}}]
    arguments = {"pipeline": pipeline, "cursor": {}, **options}
    return Query(lambda c: c.count_documents(filter_, **options), "aggregate", arguments)


def distinct(key, filter_):
    return Query(lambda c: c.distinct(key, filter_), "distinct", {"key": key, "query": filter_}, sorted)


class Values:
    """Draws a shape's values. None comes twice until all of its kind have been used."""

    def __init__(self, vocabulary, seed=None):
        self._vocabulary, self._rng, self._unused = vocabulary, random.Random(seed), {}

    def _draw(self, kind, choices):
        if not self._unused.get(kind):
            self._unused[kind] = self._rng.sample(choices, len(choices))
        return self._unused[kind].pop()

    def rare(self):
        return self._draw("rare", self._vocabulary.rare)

    def common(self):
        return self._draw("common", self._vocabulary.common)

    def everyday(self):
        return self._draw("everyday", self._vocabulary.everyday)

    def phrase(self):
        return self._draw("phrase", self._vocabulary.phrases)

    def tag(self):
        return self._draw("tag", self._vocabulary.tags)

    def ticket(self):
        return self._draw("ticket", self._vocabulary.samples)

    def number(self, start, stop):
        return self._draw((start, stop), range(start, stop))

    def status(self):
        return self._draw("status", list(tickets.STATUSES))

    def agent(self):
        return tickets.user_id(self.number(0, tickets.AGENTS))

    def large_tenant(self):
        return self.number(0, 5)

    def moment(self, earliest=0.0, latest=1.0):
        return tickets.created_at(self._rng.uniform(earliest, latest))


def contains(word):
    return {"$regex": word, "$options": "i"}


def _all_words(values):
    return contains("".join(f"(?=.*{word})" for word in values.phrase()))


def _search_box(word, *fields):
    return {"$or": [{name: contains(word)} for name in fields]}


def _prisma(condition, path):
    """Prisma guards each condition against a missing field."""
    return {"$and": [condition, {"$ne": [path, "$$REMOVE"]}]}


def _prisma_contains(path, word, options=""):
    return _prisma({"$regexMatch": {"input": path, "regex": f".*{word}.*", "options": options}}, path)


def _prisma_equals(path, value):
    return _prisma({"$eq": [path, {"$literal": value}]}, path)


def _prisma_find(expression, *stages):
    selected = {"$project": dict.fromkeys(("_id", "title", "slug", "status", "author", "createdAt"), 1)}
    comparable = _in_order if stages else _in_any_order
    return aggregate({"$match": {"$expr": expression}}, *stages, selected, comparable=comparable)


def _paging(sort, number=0):
    return [{"$sort": sort}, {"$skip": number * PAGE}, {"$limit": PAGE}]


def _page_and_total(filter_, number=0, **more):
    facets = {"rows": _paging(LAST_UPDATED, number), "total": [{"$count": "n"}], **more}
    return aggregate({"$match": filter_}, {"$facet": facets}, comparable=_facets)


def _top(path, limit=10):
    return [{"$group": {"_id": path, "count": {"$sum": 1}}}, {"$sort": {"count": -1, "_id": 1}}, {"$limit": limit}]


def _initial_range(values):
    start = values.ticket()["author"]["name"][:2]
    return {"$gte": start, "$lt": start + "\uffff"}


def _after_last_page(values):
    last = values.ticket()
    later = [{"updatedAt": {"$lt": last["updatedAt"]}}, {"updatedAt": last["updatedAt"], "_id": {"$lt": last["_id"]}}]
    return page({"title": contains(values.common()), "$or": later}, LAST_UPDATED)


def _date_range(values):
    return {"$gte": values.moment(0.2, 0.4), "$lt": values.moment(0.6, 0.8)}


_SEARCHES = {
    "rare_word": lambda v: find({"title": contains(v.rare())}),
    "search_box": lambda v: page(_search_box(v.rare(), "title", "body", "author.name"), LAST_UPDATED),
    "count_common_word": lambda v: count({"title": contains(v.common())}),
    "count_all_words": lambda v: count({"title": _all_words(v)}),
    "page_all_words": lambda v: page({"title": _all_words(v)}, LAST_UPDATED),
}
_CLAUSES = {
    "null_equality": lambda v: count({"deletedAt": None, "assignee": None, "tags": v.tag()}),
    "null_in_list": lambda v: page({"assignee": {"$in": [None, v.agent()]}, "status": "open"}, LAST_UPDATED),
    "exists": lambda v: count({"deletedAt": {"$exists": False}, "title": contains(v.common())}),
    "type": lambda v: count({"reference": {"$type": "number"}, "country": v.ticket()["country"]}),
    "size": lambda v: page({"tags": {"$size": 0}, "assignee": v.agent()}, LAST_UPDATED),
    "string_range": lambda v: page({"author.name": _initial_range(v)}, {"author.name": 1, "_id": 1}),
    "object_id_range": lambda v: count(
        {"_id": {"$gte": bson.ObjectId.from_datetime(v.moment(0.3, 0.7))}, "tags": v.tag()}
    ),
    "empty_pattern": lambda v: count({"title": contains(""), "status": v.status()}),
    "dbref": lambda v: find({"owner.$id": v.ticket()["owner"].id}),
}
_EXPRESSIONS = {
    "prisma_contains": lambda v: _prisma_find(_prisma_contains("$title", v.rare())),
    "prisma_or_page": lambda v: _prisma_find(
        {"$or": [_prisma_contains(path, word, "i") for word in [v.common()] for path in ("$title", "$author.name")]},
        *_paging(LAST_UPDATED),
    ),
    "prisma_in": lambda v: _prisma_find({"$in": ["$slug", [{"$literal": v.ticket()["slug"]} for _ in range(5)]]}),
    "prisma_equals_not": lambda v: _prisma_find(
        {"$and": [_prisma_equals("$assignee", v.agent()), {"$not": [_prisma_equals("$status", "closed")]}]},
        *_paging(LAST_UPDATED),
    ),
    "expr_to_lower": lambda v: find(
        {"$expr": {"$eq": [{"$toLower": "$author.name"}, v.ticket()["author"]["name"].lower()]}}
    ),
    "expr_index_of": lambda v: count(
        {"$expr": {"$gte": [{"$indexOfCP": [{"$toUpper": {"$ifNull": ["$title", ""]}}, v.common().upper()]}, 0]}}
    ),
}
_PAGES = {
    "page_common_word": lambda v: page({"title": contains(v.common())}, LAST_UPDATED),
    "page_everyday_word": lambda v: page({"body": contains(v.everyday())}, {"title": 1, "_id": 1}, v.number(0, 10)),
    "page_empty_filter": lambda v: page({}, LAST_UPDATED, v.number(0, 20)),
    "page_several_keys": lambda v: page(
        {"status": v.status()}, {"priority": -1, "votes": -1, "_id": 1}, v.number(0, 10)
    ),
    "page_deep": lambda v: page({"deletedAt": None}, {"votes": -1, "_id": 1}, v.number(200, 300)),
    "page_after_last": _after_last_page,
    "page_after_id": lambda v: page(
        {"title": contains(v.rare()), "_id": {"$gt": bson.ObjectId.from_datetime(v.moment(0, 0.3))}}, {"_id": 1}
    ),
    "page_unsorted": lambda v: find({"title": contains(v.rare())}, limit=PAGE),
}
_GROUPS = {
    "facet_rare_word": lambda v: _page_and_total({"title": contains(v.rare())}),
    "facet_everyday_word": lambda v: _page_and_total({"body": contains(v.everyday())}, v.number(0, 5)),
    "facet_sidebar": lambda v: _page_and_total(
        {"title": contains(v.common()), "deletedAt": None},
        statuses=[{"$sortByCount": "$status"}],
        tags=[{"$unwind": "$tags"}, *_top("$tags")],
    ),
    "group_by_field": lambda v: aggregate(
        {"$match": {"updatedAt": {"$gte": v.moment(0.3, 0.7)}}},
        {"$group": {"_id": "$status", "count": {"$sum": 1}}},
        comparable=_in_any_order,
    ),
    "sort_by_count": lambda v: aggregate(
        {"$match": {"title": contains(v.common())}}, {"$sortByCount": "$country"}, comparable=_by_count
    ),
    "unwind_and_group": lambda v: aggregate(
        {"$match": {"status": v.status()}}, {"$unwind": "$tags"}, *_top("$tags", 20)
    ),
    "distinct": lambda v: distinct("country", {"tags": v.tag()}),
}
_LATE_MATCHES = {
    "match_after_sort": lambda v: aggregate(
        {"$sort": NEWEST}, {"$match": {"title": contains(v.rare())}}, {"$limit": PAGE}
    ),
    "match_after_project": lambda v: aggregate(
        {"$project": {"title": 1, "status": 1, "updatedAt": 1}},
        {"$match": {"title": contains(v.rare())}},
        comparable=_in_any_order,
    ),
    "match_after_add_fields": lambda v: aggregate(
        {"$addFields": {"id": {"$toString": "$_id"}}},
        {"$match": {"title": contains(v.common())}},
        *_paging(LAST_UPDATED),
    ),
    "match_after_match": lambda v: aggregate(
        {"$match": {"deletedAt": None}}, {"$match": _search_box(v.common(), "title", "city")}, {"$count": "total"}
    ),
}
_OPTIONS = {
    "collated_sort": lambda v: find(
        {"title": contains(v.rare())}, _titles, sort={"title": 1}, limit=10, collation={"locale": "en"}
    ),
    "collated_page": lambda v: page({"tags": v.tag()}, {"city": 1, "_id": 1}, collation={"locale": "en"}),
    "collated_equality": lambda v: find(
        {"author.name": v.ticket()["author"]["name"].upper()}, collation=tickets.IGNORING_CASE
    ),
    "prefix_of_collated_index": lambda v: find(
        {"author.email": {"$regex": rf"^\Q{v.ticket()['author']['email'][:8]}\E"}}
    ),
    "hinted_count": lambda v: count({"title": contains(v.rare())}, hint={"_id": 1}),
    "hinted_count_of_or": lambda v: count(
        {"$or": [{"assignee": v.agent()}, {"city": v.ticket()["city"]}]}, hint={"_id": 1}
    ),
}
_WITH_AN_INDEXED_CLAUSE = {
    "active_and_word": lambda v: find({"active": True, "title": contains(v.rare())}),
    "active_or_null_and_word": lambda v: count({"active": {"$in": [None, True]}, "title": contains(v.common())}),
    "indexed_exists_and_word": lambda v: find({"lastSeen": {"$exists": True}, "title": contains(v.rare())}),
    "tenant_and_word": lambda v: page({"tenant": v.large_tenant(), "title": contains(v.rare())}, NEWEST),
    "date_range_and_word": lambda v: count({"createdAt": _date_range(v), "title": contains(v.common())}),
    "access_list_and_word": lambda v: page(
        {"readers": {"$in": [f"team:{v.number(0, tickets.TEAMS)}" for _ in range(3)]}, "title": contains(v.common())},
        LAST_UPDATED,
    ),
}
# These have no value to vary, so a write changes each answer.
_WITHOUT_VALUES = {
    "count_everything": lambda _: count({}),
    "group_everything": lambda _: aggregate({"$sortByCount": "$status"}, comparable=_by_count),
}
INDEXED = {
    "indexed_id": lambda v: find({"_id": v.ticket()["_id"]}, limit=1),
    "indexed_slugs": lambda v: find({"slug": {"$in": [v.ticket()["slug"] for _ in range(10)]}}),
    "indexed_email": lambda v: find(
        {"author.email": v.ticket()["author"]["email"].upper()}, collation=tickets.IGNORING_CASE
    ),
    "indexed_tenant_page": lambda v: page({"tenant": v.number(0, tickets.TENANTS)}, NEWEST, v.number(0, 7)),
    "indexed_next_page": lambda v: page({"createdAt": {"$lt": v.moment()}, "deletedAt": None}, NEWEST),
    "indexed_project_and_word": lambda v: find({"project": v.ticket()["project"], "body": contains(v.everyday())}),
    "indexed_count": lambda v: count({"project": v.ticket()["project"]}),
}
SHAPES = {
    **_SEARCHES,
    **_CLAUSES,
    **_EXPRESSIONS,
    **_PAGES,
    **_GROUPS,
    **_LATE_MATCHES,
    **_OPTIONS,
    **_WITH_AN_INDEXED_CLAUSE,
    **INDEXED,
    **_WITHOUT_VALUES,
}


@contextlib.contextmanager
def new_query(name, values, collection):
    """A query of the shape, which no remembered result could answer."""
    copies = []
    if name in _WITHOUT_VALUES:
        originals = (values.ticket() for _ in range(values.number(1, 50)))
        copies = [{**ticket, "_id": bson.ObjectId(), "slug": uuid.uuid4().hex} for ticket in originals]
        collection.insert_many(copies)
    try:
        yield SHAPES[name](values)
    finally:
        if copies:
            collection.delete_many({"_id": {"$in": [ticket["_id"] for ticket in copies]}})


def runs_of(name, runs):
    return runs * _INDEXED_RUNS if name in INDEXED else runs


def judged(name, direct, proxied, plan):
    is_slow = direct > SLOW_MILLISECONDS and name not in INDEXED
    return Result(name, direct, proxied, at_least=SLOW_TARGET if is_slow else QUICK_TARGET, plan=plan)


def geometric_mean(results):
    """Leaves out the shapes that an index answers, and yields nothing if there are no others."""
    if times := [(result.peer, result.hotfield) for result in results if result.work not in INDEXED]:
        means = map(statistics.geometric_mean, zip(*times, strict=True))
        yield Result(f"geometric mean of {len(times)} application queries", *means, at_least=MEAN_TARGET, charted=True)


def _compare(name, pair, values, runs):
    sides = {"direct": pair.direct.with_options(RAW), "proxied": pair.proxied.with_options(RAW)}
    times = {side: [] for side in sides}
    for run in range(runs):
        with new_query(name, values, pair.proxied) as query:
            answers = {}
            # Each side goes first in turn, because the first warms mongod for the second.
            for side in sorted(sides, reverse=run % 2 == 1):
                elapsed, answer = timed(functools.partial(query.send, sides[side]))
                times[side].append(elapsed)
                answers[side] = query.comparable(answer)
        assert answers["direct"] == answers["proxied"], f"{name}: the answers differ for {query.arguments}"
        if run + 1 >= _FEWEST_RUNS and sum(times["direct"]) > _ENOUGH_MILLISECONDS:
            break
    return judged(name, *map(statistics.median, times.values()), query.plan(pair.proxied))


def applications(bench):
    options, pair = bench.options, bench.pair()
    data = tickets.Tickets(options.tickets or options.documents // 4)
    data.load(pair.direct)
    pair.cache(*tickets.FIELDS)
    vocabulary, results = data.vocabulary(), []
    for name in options.shape or SHAPES:
        results.append(_compare(name, pair, Values(vocabulary), runs_of(name, options.runs)))
        yield results[-1]
    yield from geometric_mean(results)
    pair.discard()
