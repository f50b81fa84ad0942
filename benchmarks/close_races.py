"""Where mongod is quick: a query that an index answers, and the worst queries that we can find for the proxy."""

import random
from string import ascii_lowercase

import datasets
from datasets import random_word, regex
from measure import Result, compare_reads, fill, fill_with

_RUNS = 200


def indexed(bench):
    """Both sides have the index, and the proxy serves all the same."""
    count, pair = bench.options.documents // 2, bench.pair()
    fill_with(pair.direct, map(datasets.user, range(count)))
    for key in ("email", "team", [("login", 1), ("name", 1)]):
        pair.direct.create_index(key)
    pair.cache("email", "team", "login", "name", "age")
    pair.direct.database.client.admin.command("fsync")
    for work, field, projection in (
        ("one document", "email", {"name": 1, "age": 1}),
        ("one document, covering index", "login", {"name": 1, "_id": 0}),
        (f"{datasets.TEAM_SIZE} documents", "team", {"name": 1, "age": 1}),
    ):

        def make_read(field=field, projection=projection):
            filter_ = {field: datasets.user(random.randrange(count))[field]}
            return lambda collection: sorted(bytes(found.raw) for found in collection.find(filter_, projection))

        times = compare_reads(pair, make_read, 15 * _RUNS)
        yield Result(f"equality projecting cached fields, against an index: {work}", *times, at_least=1)
    assert pair.status()["forwarded"] == 0
    pair.discard()


def _all(make_filter):
    return _page(make_filter, 0)


def _page(make_filter, limit):
    def make_read():
        filter_ = make_filter()
        return lambda collection: len(collection.find(filter_, limit=limit).to_list())

    return make_read


def _first_batch(make_filter):
    def make_read():
        filter_ = make_filter()

        def read(collection):
            with collection.find(filter_) as cursor:
                return next(cursor) is not None

        return read

    return make_read


def _word(length):
    return lambda: regex(random_word(length))


def _intricate():
    return regex(rf"\b(?:{random_word(5)}|{random_word(3)}\w{{2,6}}{random_word(2)})[^\d]", "i")


_SMALL = {"six letters": _all(_word(6)), "an intricate pattern": _all(_intricate), "two letters": _all(_word(2))}
_LARGE = {
    **{f"first match of {length} letters": _page(_word(length), 1) for length in (2, 3, 4)},
    "first ten matches of 3 letters": _page(_word(3), 10),
    "first match of a class pattern": _page(lambda: regex(rf"[{random_word(3)}]{{2}}\w{random_word(1)}", "i"), 1),
    "first match of a negative lookahead": _page(lambda: regex(f"^(?!{random_word(6)})"), 1),
    "first match of a backreference": _page(lambda: regex(rf"{random_word(1)}(.)\1|{random_word(6)}"), 1),
    "first match of $not": _page(lambda: {"s": {"$not": _word(6)()["s"]}}, 1),
    "all of a filter that matches a fifteenth": _all(
        lambda: regex(f"^[{''.join(random.sample(ascii_lowercase, 2))}][a-w]")
    ),
    "first batch of a filter that matches most": _first_batch(_word(1)),
    "first batch of a filter that matches a sixth": _first_batch(_word(2)),
}


def worst(bench):
    for count, letters, cases in (*((count, 20, _SMALL) for count in (100, 2000, 5000)), (100_000, 128, _LARGE)):
        pair = bench.pair()
        fill(pair.direct, datasets.random_letters(count, letters))
        pair.cache("s")
        for work, make_read in cases.items():
            yield Result(
                f"{count:,} x {letters}: {work}",
                *compare_reads(pair, make_read, _RUNS // 10 if work.startswith("all") else _RUNS),
                at_least=0.6,
            )
        pair.discard()
